"""The settings of every parameter, from those that the user gives."""

from collections.abc import Mapping

import numpy as np

from epikoop.dynamics.model import Model
from epikoop.rates.initial_state import state_for_r
from epikoop.rates.options import Rate

_LARGEST_SHARE = 0.99  # of a flow that another may divert
_SHARES = ("reporting", "population_share")


def with_defaults(model: Model, given: Mapping[str, Rate], known: dict[str, float]) -> dict[str, Rate]:
    """The model's rates in its order, then the shares between it and the data.

    `known` is what is given of the initial state.
    """
    rates = {name: given.get(name, Rate()) for name in model.rate_names}
    for flow in model.flows:
        if flow.out_of and (whole := rates[flow.out_of].fixed):
            part = rates[flow.rate]
            upper = max(min(part.upper, _LARGEST_SHARE * whole), 2 * part.lower)
            rates[flow.rate] = part.model_copy(update={"upper": upper})
    for name, rate in rates.items():
        if rate.guess:
            rates[name] = rate.model_copy(update={"reproduction": None})
        elif rate.reproduction:
            guess = np.clip(
                rate.reproduction / _r_per_unit(model, name, rates, known), rate.lower, rate.upper
            )
            rates[name] = rate.model_copy(update={"guess": float(guess)})
    return rates | {name: given.get(name, Rate(fixed=1)).at_most_one(name) for name in _SHARES}


def _r_per_unit(model: Model, transmission: str, rates: dict[str, Rate], known: dict[str, float]) -> float:
    """Effective R at the start, if that rate were 1."""
    values = [1.0 if name == transmission else rate.centre(name) for name, rate in rates.items()]
    return float(model.r_eff(state_for_r(model, known), np.array(values))) + 1e-300
