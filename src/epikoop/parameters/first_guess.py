"""A rough trajectory from the data and the guessed rates: where every method starts."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from epikoop.data.observations import Observations, Stream
from epikoop.errors import InputError
from epikoop.model import guards
from epikoop.model.system import System
from epikoop.parameters import from_counts
from epikoop.parameters.curve import RateCurve
from epikoop.parameters.floors import floors_of_one
from epikoop.parameters.search import Search
from epikoop.simulate import nsfd, reference
from epikoop.simulate.stepping import transfer

_LARGEST = 1e100
_NEGATIVE = 0.2  # of its largest size: a level this far below 0 is no noise
_REMEDY = "Change the guesses under model.rates, model.initial_state, or the formula."


class FirstGuess(NamedTuple):
    times: np.ndarray
    states: np.ndarray
    rates: np.ndarray  # the guesses, or at each time what the counts call for


def first_guess(
    system: System,
    observations: Observations,
    curves: dict[str, RateCurve],
    lags: dict[str, float],
    times: np.ndarray,
    search: bool,
) -> FirstGuess:
    """`lags` are the streams' mean delays. With `search`, rates that are far off the levels may give way."""
    guesses = {name: curve.guess for name, curve in curves.items()}
    rates = np.array([guesses[name] for name in system.parameters])
    seen = _seen_levels(system, observations, guards.start_at(system, rates, _REMEDY), guesses, times)
    guards.check_start(system, _start(system, rates, seen[0]), rates, _REMEDY)
    if counted := from_counts.guess(system, observations, curves, lags, times, seen[0]):
        states = np.where(np.isnan(seen), counted.states, seen)
        if not system.is_compartment.all():
            states = _following_levels(system, counted.rates, times, states)
        course = np.where(system.is_compartment, counted.states, states)
        return FirstGuess(times, states, counted.rates_along(course))

    states = _following_levels(system, rates, times, seen)
    if search and observations.levels and (found := Search(system, observations, curves, states[0]).better()):
        rates = found.rates
        seen[0] = np.where(np.isnan(seen[0]), found.start, seen[0])
        seen[0] = np.where(system.known_start.is_known, system.known_start(rates), seen[0])
        solved = _solved(system, found.start, rates, times) if found.is_close else states * np.nan
        states = solved if np.isfinite(solved).all() else _following_levels(system, rates, times, seen)
    is_sound = np.logical_and.accumulate((np.abs(states) < _LARGEST).all(axis=1))
    if not is_sound[times <= observations.last_day].all():
        raise InputError(f"the model cannot be solved from its first guess. {_REMEDY}")
    states[~is_sound] = states[is_sound][-1]  # at a wrong guess, a state may grow without bound
    return FirstGuess(times, states, np.tile(rates, (len(times), 1)))


def _solved(system: System, start: np.ndarray, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Networks follow the logarithms, so those must be right even far into a decay."""
    return reference.solve(system, start.clip(min=0), rates, times, rtol=1e-5, deep=True)


def _seen_levels(
    system: System,
    observations: Observations,
    known: np.ndarray,
    guesses: dict[str, float],
    times: np.ndarray,
) -> np.ndarray:
    """The observed states, interpolated in their logarithms, and the `known` start. The rest is NaN."""
    floor = floors_of_one(system, observations, known, guesses["reporting"] * guesses["population_share"])
    seen = np.full((len(times), len(system.states)), np.nan)
    for stream in (stream for stream in observations.levels if stream.name in system.levels):
        _check_sign(stream)
        mask = system.levels[stream.name]
        share = guesses["population_share"] if system.is_people(stream.name) else 1
        logs = np.log(np.divide(stream.values, share) + floor @ mask)
        until = times <= stream.end[-1] + 1e-9
        level = np.exp(np.interp(times[until], stream.end, logs)) - floor @ mask
        level[np.abs(level) < 1e-12 * (floor @ mask)] = 0  # but for rounding
        seen[np.ix_(until, mask > 0)] = level[:, None] / mask.sum()
    seen[0] = np.where(np.isnan(known), seen[0], known)
    return seen


def _check_sign(state: Stream) -> None:
    """Noise may take single values below 0, but not a run of them."""
    lowest = median_filter(state.values, 5, mode="nearest").min()
    if lowest < -_NEGATIVE * np.abs(state.values).max():
        raise InputError(
            f"{state.name} falls to {lowest:.3g} in the data, but a state cannot be negative. Take it plus a "
            f"constant as the state, and give the difference as {state.name} under model.dynamics.observed."
        )


def _start(system: System, rates: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The state on day 0: what is `seen`, and stand-ins for the rest."""
    people, susceptible = system.is_compartment, system.is_susceptible
    first = np.nan_to_num(seen)
    # A hidden compartment starts as large as the infected that are seen, or else as the best stand-in.
    sizes = [first[people & kind].max(initial=0) for kind in (system.is_infected, ~susceptible)]
    not_susceptible = 1 - first[susceptible].sum() if first[susceptible].any() else 0
    size = np.clip(sizes[0] or sizes[1] or not_susceptible, 1e-6, 0.1)
    quantities = first[~people & (first > 0)]
    usual = np.exp(np.log(quantities).mean()) if len(quantities) and not people.any() else 1.0
    state = np.where(people, np.where(system.is_infected, size, size / 10), usual)
    state = _with_seen(system, state, seen)
    # A hidden quantity starts where its inflow and its outflow balance.
    for at in np.tile(np.flatnonzero(~people & np.isnan(seen)), 0 if system.model.derivatives else 3):
        with np.errstate(all="ignore"):
            moves, inflow = transfer(system.equations, state, rates, 0.0)
            balanced = state[at] - (moves @ state + inflow)[at] / moves[at, at]
        state[at] = balanced if 1e-30 < balanced < np.inf else state[at]
    return state


def _with_seen(system: System, state: np.ndarray, seen: np.ndarray, fill: bool = True) -> np.ndarray:
    """With `fill`, the susceptible are those who are nowhere else, unless they are seen."""
    state = np.where(np.isnan(seen), state, seen)
    at = system.is_susceptible.argmax()
    if fill and system.is_susceptible[at] and np.isnan(seen[at]):
        others = state[system.is_compartment & ~system.is_susceptible].sum()
        state[at] = max(1 - others, min(state[at], 0.01))
    return state


@np.errstate(all="ignore")
def _following_levels(system: System, rates: np.ndarray, times: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Step the model, and put the observed levels in place of its own after each step."""
    states = [_start(system, rates, seen[0])]
    for observed, time, step in zip(seen[1:], times, np.diff(times), strict=False):
        state = nsfd.advance(system.equations, states[-1].clip(min=0), rates, step, time=time)
        states.append(_with_seen(system, state, observed, fill=system.is_closed))
    path = np.array(states)
    if not system.is_mass_action:  # with nothing to hold them, steps of the first order may drift far
        last = np.flatnonzero(~np.isnan(seen).all(axis=1)).max(initial=0)
        solved = _solved(system, path[last], rates, times[last:])
        path[last + 1 :] = (solved if np.isfinite(solved).all() else path[last:])[1:]
    return path
