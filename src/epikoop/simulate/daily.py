"""Solving a model, with or without memory, from its rates on consecutive days."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epikoop.model.system import System
from epikoop.simulate import batch, fractional, fractional_batch, l1, reference
from epikoop.simulate.stepping import rate_spline, speed

_MARGIN = 3  # days around a stretch, through which its rates are joined


class Runs(NamedTuple):
    """Solutions from one day on. A run that cannot be solved is NaN."""

    states: np.ndarray  # (runs, days, states)
    flows: np.ndarray  # (runs, days - 1, totals): the mean over each day, of each column of flows


def solve_daily(
    system: System,
    initial: np.ndarray,
    rates: np.ndarray,
    alpha: float = 1.0,
    first_day: int = 0,
) -> np.ndarray:
    """The states on those days. `rates` are joined smoothly."""
    days = first_day + np.arange(len(rates), dtype=float)
    in_time = rates[0] if (rates == rates[0]).all() else rate_spline(days, rates)
    problem = system, system.rescaled(initial), in_time, days
    if alpha == 1:
        return reference.solve(*problem, rtol=1e-7)
    return fractional.solve(*problem, alpha, 1 / _steps_a_day(system, initial, rates), averaged=True)


def solve_runs(
    system: System,
    starts: np.ndarray,
    rates: np.ndarray,
    factors: np.ndarray,
    tallied: np.ndarray,
    first_day: int = 0,
) -> Runs:
    """As `solve_daily` without memory, for a run in each row. Its `factors` scale each day's `rates`.

    The solver starts again wherever a factor jumps. It also integrates the flows that are `tallied`, a matrix
    `(flows, totals)`, so that they move exactly the people whom the states lose.
    """
    days = first_day + np.arange(rates.shape[1], dtype=float)
    jumps = np.flatnonzero(np.diff(factors[:, :-1], axis=1).any(axis=(0, 2))) + 1
    states, flows = [starts[:, None]], []
    for first, last in pairwise([0, *jumps, len(days) - 1]):
        around = slice(max(first - _MARGIN, 0), last + 1 + _MARGIN)
        scaled = rates[:, around] * factors[:, first, None]
        solved = batch.solve(system, states[-1][:, -1], scaled, days[around], days[first : last + 1], tallied)
        states.append(solved[:, 1:, : starts.shape[1]])
        flows.append(np.diff(solved[..., starts.shape[1] :], axis=1))
    return Runs(np.concatenate(states, axis=1), np.concatenate(flows, axis=1))


def solve_runs_with_memory(
    system: System,
    starts: np.ndarray,
    rates: np.ndarray,
    factors: np.ndarray,
    tallied: np.ndarray,
    orders: np.ndarray,
) -> Runs:
    """As `solve_runs`, from day 0 and with an order for each run. The first run sets the step."""
    days = np.arange(rates.shape[1], dtype=float)
    steps = _steps_a_day(system, starts[0], rates[0] * factors[0])
    grid = np.arange(steps * days[-1] + 1) / steps
    on_grid = rate_spline(days, rates.swapaxes(0, 1))(grid).swapaxes(0, 1) * factors[:, grid.astype(int)]
    states = fractional_batch.solve(system, starts, on_grid, 1 / steps, days, orders)
    return Runs(states, mean_flows(system, states, rates, factors) @ tallied)


def mean_flows(
    system: System, states: np.ndarray, rates: np.ndarray, factors: np.ndarray, first_day: int = 0
) -> np.ndarray:
    """`(..., days - 1, flows)`, by the trapezoid rule. A day's factors hold at both its ends."""
    days = first_day + np.arange(states.shape[-2], dtype=float)
    opening, closing = (
        system.equations.flows(states[..., end, :], rates[..., end, :] * factors[..., :-1, :], days[end])
        for end in (slice(None, -1), slice(1, None))
    )
    return (opening + closing) / 2


def _steps_a_day(system: System, initial: np.ndarray, rates: np.ndarray) -> int:
    """Five to the shortest time scale."""
    fastest = speed(system, initial, rates, np.arange(len(rates), dtype=float)).max()
    return math.ceil(5 * np.clip(fastest, 1, 20))


def running_total(daily: np.ndarray, alpha: float = 1.0) -> np.ndarray:
    """From 0, of a flow with these daily means. With memory, a total obeys `D^α total = flow`."""
    memory = l1.weights(np.arange(float(len(daily))), 1 - alpha, 1.0, False, np, math.lgamma)
    return np.r_[0, np.convolve(memory, daily)[: len(daily)]]
