"""The compartments, effective R and the changing rates on each day, with 95% bands."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from epikoop.dynamics.groups import member, plain_name, shares_of
from epikoop.dynamics.model import Model
from epikoop.inference.effects import effects_of
from epikoop.inference.estimates import daily_values, interval, reproduction_with_sd
from epikoop.inference.laplace import Z95, Posterior, sd
from epikoop.inference.quantities import SUSCEPTIBILITY, quantities
from epikoop.methods.method import Method
from epikoop.rates.known import GROWTH


def state_columns(model: Model) -> dict[str, np.ndarray]:
    """The masks of the trajectory's levels, and of any compartments that are none, such as stages."""
    return model.levels | dict(zip(model.compartments, np.eye(len(model.compartments)), strict=True))


def trajectory(method: Method, posterior: Posterior | None) -> pd.DataFrame:
    """A row a day: compartments, effective R and drifting rates, and then their bands.

    With groups, a plain name is the total, and `i[80+]` is that group's part of it.
    """
    model, observations = method.model, method.observations
    states, values = daily_values(method)
    table: dict[str, Any] = {"t": observations.days.astype(int)}
    if observations.first_date:
        table["date"] = pd.date_range(observations.first_date, periods=len(states))
    levels = state_columns(model)
    table |= {name: states[:, mask > 0].sum(axis=1) for name, mask in levels.items()}
    if not method.infers_rates:
        return pd.DataFrame({**table, "r_eff": np.nan})
    r_names = ["r_eff", *(member("r_eff", group) for group in observations.groups)]
    r_eff, r_sd = reproduction_with_sd(method, states, values, posterior)
    table |= dict(zip(r_names, r_eff, strict=True))
    if GROWTH in values:
        table["population"] = values[GROWTH] * observations.population
    with_effect = [curve.name for curve in effects_of(method)]
    drifting = {
        name: quantity
        for name, quantity in quantities(method.curves).items()
        if (quantity.drifts and plain_name(name) != SUSCEPTIBILITY) or name in with_effect
    }
    table |= {name: quantity.value(values) for name, quantity in drifting.items()}
    if posterior:
        bands = {name: _level_band(method, states, mask, posterior) for name, mask in levels.items()}
        bands |= {name: interval(table[name], spread) for name, spread in zip(r_names, r_sd, strict=True)}
        for name, quantity in drifting.items():
            if quantity.learned:
                bands[name] = interval(table[name], sd(quantity.response(posterior)), quantity.bounds)
        for name, band in bands.items():
            table[f"{name}_lower"], table[f"{name}_upper"] = band
    return pd.DataFrame(table)


def _level_band(
    method: Method, states: np.ndarray, mask: np.ndarray, posterior: Posterior
) -> tuple[np.ndarray, np.ndarray]:
    """By the delta method on the log-odds, so that it stays between 0 and the size of the level's groups."""
    parts = np.flatnonzero(mask)
    shares = shares_of(method.model)
    sizes = (states + method.floor.numpy())[:, parts].clip(min=1e-300)
    # The responses of the parts are summed before they are squared, which allows for their correlation.
    weights = sizes / sizes.sum(axis=1, keepdims=True)
    log_sd = sd(np.einsum("dc,dcn->dn", weights, posterior.states[:, parts]))

    in_group = mask.reshape(len(shares), -1).any(axis=1)
    most = min(float(np.dot(shares, in_group)), 1)
    filled = (sizes.sum(axis=1) / most).clip(max=1 - 1e-16)
    margin = Z95 * log_sd / (1 - filled)
    level = states[:, parts].sum(axis=1)
    lower, upper = (level + most * (expit(logit(filled) + side * margin) - filled) for side in (-1, 1))
    return lower.clip(0, most), upper.clip(0, most)
