"""Slips in a model or its rates that are legal, but seldom meant."""

import re
from collections.abc import Iterator, Mapping
from difflib import SequenceMatcher

import numpy as np

from epikoop.data.observations import Stream
from epikoop.errors import listed
from epikoop.model.system import System
from epikoop.parameters.first_guess import FirstGuess
from epikoop.parameters.options import Rate

_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|chi|psi|omega"
)
_ALIKE = 0.8  # of difflib's ratio: a letter in five
_ROUGHLY = 100  # times or over
_OF_THE_DEAD = ("d", "dead", "deceased", "died", "death", "deaths", "extinct")


def slips(system: System, given: Mapping[str, Rate], in_days: bool) -> list[str]:
    """`given` is `model.rates`. `in_days` says whether the data's time is known to be in days."""
    return [
        *_misspellings(system, given),
        *_days_for_rates(system, given, in_days),
        *_undeclared_dead(system),
        *_bare_networks(system),
    ]


@np.errstate(all="ignore")
def unit_slips(system: System, level: Stream, guess: FirstGuess, population: float | None) -> list[str]:
    """A formula is in the data's own units, yet these data look like people, and are out of its reach."""
    if not population or system.is_people(level.name) or max(level.values) > population:
        return []
    all_in_one = np.where(system.is_compartment, np.eye(len(system.states)), guess.states.max(axis=0))
    values = system.readable(system.equations, all_in_one, guess.rates[0], 0.0) @ system.readouts[level.name]
    reach = np.nan_to_num(values, nan=np.inf).max()
    if not max(level.values) > _ROUGHLY * reach > 0:
        return []
    return [
        f"The data's {level.name} reaches {max(level.values):,.0f}, but its formula only {reach:.2g}, "
        f"since compartments are fractions. If it counts people, multiply the formula by {population:.10g}."
    ]


def _misspellings(system: System, given: Mapping[str, Rate]) -> Iterator[str]:
    """Any unknown name in a formula is a parameter, so a slip of the keyboard makes one."""
    model = system.model
    names = [
        *model.states,
        *model.define,
        *system.networks,
        *given,
        *filter(_GREEK.fullmatch, system.parameters),
    ]
    names += ["living"] * bool(model.compartments)
    for name in (name for name in system.parameters if name not in given and name not in system.inner):
        if meant := next((other for other in names if _is_slip(name, other)), None):
            yield (
                f"{name} is learned as a parameter of its own, but looks like {meant}. Correct it, or if it "
                "is meant, give it a guess under model.rates."
            )
        names.append(name)


def _is_slip(name: str, other: str) -> bool:
    if name == other or _GREEK.fullmatch(name):
        return False
    if name.casefold() == other.casefold():
        return True
    is_swap = sorted(name) == sorted(other)
    is_alike = len(name) > 2 and (is_swap or SequenceMatcher(None, name, other).ratio() >= _ALIKE)
    return is_alike and _stem(name) != _stem(other)


def _stem(name: str) -> str:
    """Without a subscript, as in `beta1`, `beta_h`, `betaH` and `betah`. A doubled letter is none."""
    greek = _GREEK.match(name)
    if greek and not name.startswith(greek[0] + greek[0][-1]):
        return greek[0]
    return re.split(r"[_\d]|(?<=[a-z])[A-Z]", name)[0]


def _days_for_rates(system: System, given: Mapping[str, Rate], in_days: bool) -> Iterator[str]:
    periods = {
        name: 24 / rate.fixed
        for name, rate in given.items()
        if rate.fixed and rate.fixed > 1 and system.is_per_person(name) and name not in system.transmission
    }
    if periods and in_days:
        hours = listed(f"{name} {24 / period:g} is {period:.2g} hours" for name, period in periods.items())
        rates = listed(f"{name} {period / 24:.3g}" for name, period in periods.items())
        yield f"A rate is one over a period in days, so {hours}. If days were meant, give {rates}."


def _bare_networks(system: System) -> Iterator[str]:
    for flow, law in zip(system.model.all_flows, system.laws, strict=True):
        if law.function:
            yield (
                f"The flow {flow.label} has {flow.law} alone, which is 1 at its reference. Unless that is "
                f"meant, multiply it by a parameter, as in k * {flow.law}."
            )


def _undeclared_dead(system: System) -> Iterator[str]:
    model = system.model
    final = set(model.compartments) - {flow.source for flow in model.flows} - set(model.dead)
    for name in sorted(name for name in final if name.casefold() in _OF_THE_DEAD and name != "d"):
        yield f"{name} counts as living. If it holds the dead, set --model.dynamics.dead '[{name}]'."
