"""Whether what is said of the rates fits the model. Each check raises a `ValueError`, as a validator does."""

from collections.abc import Mapping

from epikoop.model.checks import FASTEST_RATE, RESERVED_NAMES, USUAL_COUNTS, only_in_steps
from epikoop.model.system import System
from epikoop.model.turnover import BIRTHS
from epikoop.options import FaultAt
from epikoop.parameters.known import IMPORTATION
from epikoop.parameters.options import MOST_PEOPLE, Rate

_NO_EFFECT_NAMES = {*RESERVED_NAMES, *USUAL_COUNTS, BIRTHS, IMPORTATION}
_NO_EFFECT_NAMES |= {"population", "contacts", "susceptibility"}


def check_rates(system: System, rates: Mapping[str, Rate]) -> None:
    """`rates` has every parameter."""
    for name, rate in rates.items():
        _check_rate(system, name, rate)
    for flow in system.model.flows:
        part, whole = flow.law, flow.out_of or ""
        if {part, whole} <= rates.keys() and rates[part].centre(part) > rates[whole].centre(whole):
            raise ValueError(f"rates.{part} comes out of {whole}, so cannot exceed it. Lower it.")
    for name in sorted(only_in_steps(system)):
        if rates[name].fixed is None and not rates[name].column:
            raise ValueError(
                f"{name} acts only through step, which has no slope to learn it by. Give its value under "
                "rates, or write a smooth step, such as (1 + tanh(x)) / 2 for step(x)."
            )
    if sum(bool(rate.drift and rate.drift.alternatives) for rate in rates.values()) > 1:
        raise ValueError("only one rate's drift can have alternatives. Remove the others.")
    _check_effect_names(system, rates)


def check_beside_networks(system: System, given: Mapping[str, Rate]) -> None:
    """`given` is `model.rates`."""
    if both := [name for name in system.networks if name in given]:
        raise ValueError(f"{both[0]} is under both networks and rates. Keep one.")
    for column in system.network_columns.values():
        if column in system.parameters and given.get(column, Rate()).column != column:
            raise ValueError(
                f"networks: the input {column!r} is a parameter. Give a state, a definition, t, or the "
                "heading of a column."
            )


def _check_rate(system: System, name: str, rate: Rate) -> None:
    try:
        rate.check_guess(rate.lower, rate.upper)
    except ValueError as problem:
        raise FaultAt(f"rates.{name}", str(problem)) from None
    if rate.reproduction and system.transmission != (name,):
        raise ValueError(
            f"rates.{name}.reproduction: {name} is not the only rate of transmission. Give its guess."
        )
    largest = max(rate.fixed or 0, rate.guess or 0)
    flows = system.plain_rates.get(name, [])
    if flows and rate.signed:
        raise FaultAt(
            f"rates.{name}.{'lower' if rate.fixed is None else 'fixed'}",
            f"must be greater than or equal to 0, since it is the rate of the flow {flows[0].label}.",
        )
    if name in system.sizes and largest > MOST_PEOPLE:
        raise ValueError(f"rates.{name} is people a day, so must be at most {MOST_PEOPLE:g}. Lower it.")
    if system.is_per_person(name) and largest > FASTEST_RATE:
        raise ValueError(
            f"rates.{name} is a rate per person and day, so must be at most {FASTEST_RATE}. "
            "If it counts people, give its flow drawn_from."
        )
    if name == "population_share" and (rate.drift or rate.effects or rate.column):
        raise ValueError(f"rates.{name} cannot change with time. Remove its drift, effects or column.")


def _check_effect_names(system: System, rates: Mapping[str, Rate]) -> None:
    taken = {*_NO_EFFECT_NAMES, *system.readouts, *system.networks, *rates}
    for name, rate in rates.items():
        for effect in rate.effects:
            if effect in taken:
                raise ValueError(f"rates.{name}.effects: the name {effect!r} is taken. Choose another.")
            taken.add(effect)
