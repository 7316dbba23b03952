"""Outbreaks in whole people, many at once. docs/chance.md describes the scheme and measures it.

Each flow in turn moves a binomial share of its source, so that nobody moves twice or is overdrawn. The turns
run forwards and then backwards (Strang splitting). In their middle come the flows whose hazard depends on the
state, by the weak trapezoidal rule. So the error falls with the square of the step, even among a few people.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epikoop.model.system import System
from epikoop.simulate.daily import Runs

_CHANGE_A_STEP = 0.15  # of the fastest turnover
_LONGEST_STEP = 0.5  # days, so that a rate that changes is followed too
_MOST_PEOPLE = 1e14  # a run that grows past this has exploded


class _Move(NamedTuple):
    """A flow of one group, with its states by position."""

    flow: int
    source: int | None
    target: int | None
    is_sized: bool  # its formula gives the whole flow
    is_random: bool  # it moves people. Quantities flow smoothly


def steps_a_day(system: System, state: np.ndarray, rates: np.ndarray, time: float = 0.0) -> int:
    """Enough for how fast the model moves around this state."""
    # Gains and losses are added up, as both are events even where they cancel.
    matrices = system.equations.matrices
    turnover = replace(system.equations, matrices=matrices._replace(change=np.abs(matrices.change)))
    with np.errstate(all="ignore"):
        jacobian = np.abs(np.nan_to_num(turnover.jacobian(state, rates, time), posinf=0, neginf=0))
    return math.ceil(max(np.abs(np.linalg.eigvals(jacobian)).max() / _CHANGE_A_STEP, 1 / _LONGEST_STEP))


def solve(
    system: System,
    starts: np.ndarray,
    rates: np.ndarray,
    times: np.ndarray,
    people: np.ndarray | float,
    step: float,
    random: np.random.Generator,
) -> Runs:
    """The states at `times`, and each flow's total between them, as fractions. NaN for a run that explodes.

    Args:
        system: a model with flows.
        starts: `(runs, states)`, at `times[0]`, and `in_whole_people`.
        rates: `(rates,)`, or `(runs, times, rates)`, which are joined by straight lines.
        times: increasing.
        people: how many a fraction of 1 is, in all runs or in each.
        step: the longest, in days.
        random: the source of chance. More `times` at the end leave the earlier ones as they were.
    """
    outbreaks = _Outbreaks(system, starts, people, random)
    states, flows = [outbreaks.states()], []
    with np.errstate(all="ignore"):
        for at, length in enumerate(np.diff(times)):
            steps = math.ceil(length / step - 1e-9)
            for middle in (np.arange(steps) + 0.5) / steps:
                now = rates if rates.ndim == 1 else (1 - middle) * rates[:, at] + middle * rates[:, at + 1]
                outbreaks.advance(now, times[at] + middle * length, length / steps)
            flows.append(outbreaks.collect_flows())
            states.append(outbreaks.states())
    runs = len(starts)
    found = Runs(
        np.reshape(states, (-1, runs, starts.shape[1])).swapaxes(0, 1),
        np.reshape(flows, (-1, runs, len(system.flows))).swapaxes(0, 1),
    )
    for part in found:
        part[outbreaks.have_exploded.reshape(runs)] = np.nan
    return found


def in_whole_people(
    system: System, states: np.ndarray, people: np.ndarray | float, random: np.random.Generator | None = None
) -> np.ndarray:
    """Rounded along their running total, which keeps each group's size. At `random`, it keeps the means."""
    is_person = system.base.is_compartment
    size = np.asarray(people)[..., None, None]
    apart = states.reshape(*states.shape[:-1], len(system.shares), -1)
    totals = (apart * is_person * size).cumsum(axis=-1).round(6)
    whole = np.diff(np.floor(totals + (random.random((*apart.shape[:-1], 1)) if random else 0.5)), prepend=0)
    return np.where(is_person, whole / size, apart).reshape(states.shape)


class _Outbreaks:
    """Arrays are `(states or flows, groups, runs)`. Axes of one are dropped, as numbers are quicker."""

    def __init__(
        self, system: System, starts: np.ndarray, people: np.ndarray | float, random: np.random.Generator
    ) -> None:
        self._equations, self._random = system.equations, random
        self._runs = starts.shape[:1] if len(starts) > 1 else ()
        self._groups = (len(system.shares),) if system.groups else ()
        one, matrices = system.base, system.equations.matrices
        moves_people = matrices.change[:, one.is_compartment].any(axis=1)
        size = np.broadcast_to(people, len(starts))[:, None]
        self._units = self._inward(np.where(system.is_compartment, size, 1.0))
        self._flow_units = self._inward(np.where(np.tile(moves_people, len(system.shares)), size, 1.0))
        if len(matrices.unsourced):
            self._sizes = self._flow_units * self._inward(
                np.tile(matrices.unsourced.ravel(), (len(starts), 1))
            )
        self._counts = self._inward(np.where(system.is_compartment, np.rint(starts * size), starts))
        self._moved = np.zeros_like(self._flow_units)
        self._hazards: np.ndarray | None = None
        self._rates: np.ndarray | None = None
        self._uses_time, self._can_grow = system.uses_time, not one.is_closed or not one.is_compartment.all()
        self.have_exploded = np.zeros(self._runs, bool)

        self._steady, self._coupled = list[_Move](), list[_Move]()
        places: dict[str | None, int] = {name: at for at, name in enumerate(one.states)}
        reads_state = np.array([bool(one.laws[origin].names("state")) for origin in one.origins])
        for at, flow in enumerate(one.flows):
            move = _Move(
                at, places.get(flow.source), places.get(flow.target), bool(flow.size), moves_people[at]
            )
            diverted = [other.diverts(flow) for other in one.flows]
            is_steady = flow.is_per_capita and not (reads_state[at] or reads_state[diverted].any())
            (self._steady if is_steady else self._coupled).append(move)

    def states(self) -> np.ndarray:
        return self._outward(self._counts / self._units)

    def collect_flows(self) -> np.ndarray:
        """Those since the last call."""
        if self._can_grow:
            self.have_exploded |= ~(self._outward(self._counts * (self._units > 1)) < _MOST_PEOPLE).all(-1)
            self._counts[..., self.have_exploded] = 0
        flows = self._outward(self._moved / self._flow_units)
        self._moved[:] = 0
        return flows

    def advance(self, rates: np.ndarray, time: float, step: float) -> None:
        """`rates` and `time` are those of the step's middle."""
        if self._hazards is None or rates is not self._rates or self._uses_time:
            self._hazards, self._rates = self._hazards_now(rates, time), rates
        self._take_turns(self._steady, self._hazards, step / 2)
        first = self._hazards_now(rates, time)
        self._take_turns(self._coupled, first, step / 2)
        self._take_turns(self._coupled[::-1], 2 * self._hazards_now(rates, time) - first, step / 2)
        self._take_turns(self._steady[::-1], self._hazards, step / 2)

    def _hazards_now(self, rates: np.ndarray, time: float) -> np.ndarray:
        """For each member of a flow's source. Without a source, it is the whole flow."""
        rates = rates[0] if rates.ndim > 1 and not self._runs else rates
        hazards = self._inward(self._equations.hazards(self.states(), rates, time))
        for move in self._coupled:
            if move.is_sized:
                hazards[move.flow] *= self._sizes[move.flow]
                if move.source is not None:
                    hazards[move.flow] /= self._counts[move.source] + 1e-300
        return hazards

    def _take_turns(self, moves: list[_Move], hazards: np.ndarray, days: float) -> None:
        counts, random = self._counts, self._random
        for flow, source, target, _, is_random in moves:
            exposure = np.fmax(hazards[flow] * days, 0)  # NaN where nobody is left to meet
            moved: Any
            if source is None:
                moved = random.poisson(np.fmin(exposure, _MOST_PEOPLE)) if is_random else exposure
            else:
                share = -np.expm1(-exposure)
                moved = (
                    random.binomial(counts[source].astype(np.int64), share)
                    if is_random
                    else counts[source] * share
                )
                counts[source] -= moved
            if target is not None:
                counts[target] += moved
            self._moved[flow] += moved

    def _inward(self, array: np.ndarray) -> np.ndarray:
        """From `(runs, entries)`, group after group."""
        return array.reshape(*self._runs, *self._groups, -1).T.copy()

    def _outward(self, array: np.ndarray) -> np.ndarray:
        return array.T.reshape(*self._runs, -1)
