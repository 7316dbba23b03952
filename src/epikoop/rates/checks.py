"""Whether what is said of the rates fits the model. Each check raises a `ValueError`, as a validator does."""

from collections.abc import Mapping

from epikoop.dynamics.checks import FASTEST_RATE, RESERVED_NAMES
from epikoop.dynamics.model import Model
from epikoop.dynamics.turnover import BIRTHS
from epikoop.rates.known import IMPORTATION
from epikoop.rates.options import Rate

_NO_EFFECT_NAMES = {*RESERVED_NAMES, BIRTHS, IMPORTATION, "population", "contacts", "susceptibility"}


def check_rates(model: Model, rates: Mapping[str, Rate]) -> None:
    """`rates` has every parameter."""
    for name, rate in rates.items():
        _check_rate(model, name, rate)
    for flow in model.flows:
        if flow.out_of and rates[flow.rate].centre(flow.rate) > rates[flow.out_of].centre(flow.out_of):
            raise ValueError(f"rates.{flow.rate} comes out of {flow.out_of}, so cannot exceed it. Lower it.")
    if sum(bool(rate.drift and rate.drift.alternatives) for rate in rates.values()) > 1:
        raise ValueError("only one rate's drift can have alternatives. Remove the others.")
    _check_effect_names(model, rates)


def _check_rate(model: Model, name: str, rate: Rate) -> None:
    if rate.reproduction and model.transmission != (name,):
        raise ValueError(
            f"rates.{name}.reproduction: {name} is not the only rate of transmission. Give its guess."
        )
    if name not in model.sizes and max(rate.fixed or 0, rate.guess or 0) > FASTEST_RATE:
        raise ValueError(
            f"rates.{name} is a rate per person and day, so must be at most {FASTEST_RATE}. "
            "If it counts people, give its flow drawn_from."
        )
    if name in ("population_share", "alpha") and (rate.drift or rate.effects or rate.column):
        raise ValueError(f"rates.{name} cannot change with time. Remove its drift, effects or column.")


def _check_effect_names(model: Model, rates: Mapping[str, Rate]) -> None:
    taken = {*_NO_EFFECT_NAMES, *model.compartments, *rates}
    for name, rate in rates.items():
        for effect in rate.effects:
            if effect in taken:
                raise ValueError(f"rates.{name}.effects: the name {effect!r} is taken. Choose another.")
            taken.add(effect)
