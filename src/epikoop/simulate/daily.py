"""Solving a model, with or without memory, from its rates on consecutive days."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epikoop.model.system import System
from epikoop.simulate import batch, fractional_batch, reference
from epikoop.simulate.memory import Memory, graded_mesh, on_steps
from epikoop.simulate.stepping import interpolate, rate_spline, speed

_MARGIN = 3  # days around a stretch, through which its rates are joined


class Runs(NamedTuple):
    """Solutions from one day on. A run that cannot be solved is NaN."""

    states: np.ndarray  # (runs, days, states)
    flows: np.ndarray  # (runs, days - 1, totals): the mean over each day, of each column of flows


def solve_daily(
    system: System,
    initial: np.ndarray,
    rates: np.ndarray,
    orders: np.ndarray | None = None,
    first_day: int = 0,
) -> np.ndarray:
    """The states on those days. `rates` are joined smoothly. Any `orders` are `(days, groups or 1)`."""
    initial, days = system.rescaled(initial), first_day + np.arange(len(rates), dtype=float)
    if orders is not None and has_memory(orders):
        return _with_memory(
            [(0, system)], initial[None], rates[None], np.ones_like(rates[None]), orders[None]
        )[0]
    in_time = rates[0] if (rates == rates[0]).all() else rate_spline(days, rates)
    return reference.solve(system, initial, in_time, days, rtol=1e-7)


def has_memory(orders: np.ndarray | None) -> bool:
    return orders is not None and bool((orders < 1).any())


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
    periods: list[tuple[int, System]],
    starts: np.ndarray,
    rates: np.ndarray,
    factors: np.ndarray,
    tallied: np.ndarray,
    orders: np.ndarray,
) -> Runs:
    """As `solve_runs`, from day 0, with `orders` for each run and the system from each day of `periods`."""
    states = _with_memory(periods, starts, rates, factors, orders)
    return Runs(states, mean_flows(periods, states, rates, factors) @ tallied)


def _with_memory(
    periods: list[tuple[int, System]],
    starts: np.ndarray,
    rates: np.ndarray,
    factors: np.ndarray,
    orders: np.ndarray,
) -> np.ndarray:
    """The first run sets the step."""
    days, system = np.arange(rates.shape[1], dtype=float), periods[0][1]
    mesh = graded_mesh(days[-1], 1 / _steps_a_day(system, starts[0], rates[0] * factors[0]))
    rates, orders = (rate_spline(days, part.swapaxes(0, 1))(mesh).swapaxes(0, 1) for part in (rates, orders))
    rates *= factors[:, mesh.astype(int)]
    return fractional_batch.solve(system, starts, rates, mesh, days, orders.clip(max=1), later=periods[1:])


def mean_flows(
    periods: list[tuple[int, System]], states: np.ndarray, rates: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """`(..., days - 1, flows)`, by the trapezoid rule. A day's factors hold at both its ends.

    They are 0 before the first of the `periods`.
    """
    days = np.arange(states.shape[-2], dtype=float)
    flows = np.zeros((*states.shape[:-2], len(days) - 1, len(periods[0][1].flows)))
    for day, system in periods:
        opening, closing = (
            system.equations.flows(
                states[..., end, :], rates[..., end, :] * factors[..., day:-1, :], days[end]
            )
            for end in (slice(day, -1), slice(day + 1, None))
        )
        flows[..., day:, :] = (opening + closing) / 2
    return flows


def _steps_a_day(system: System, initial: np.ndarray, rates: np.ndarray) -> int:
    """Five to the shortest time scale."""
    fastest = speed(system, initial, rates, np.arange(len(rates), dtype=float)).max()
    return math.ceil(5 * np.clip(fastest, 1, 20))


def running_totals(daily: np.ndarray, orders: np.ndarray | None) -> np.ndarray:
    """`(..., days, flows)` from 0, of flows with the means `daily` between those days.

    With memory, a total obeys `D^α total = flow`. `orders` are `(..., days, equal groups of flows)`.
    """
    if orders is None or not has_memory(orders):
        return np.pad(daily.cumsum(axis=-2), [*[(0, 0)] * (daily.ndim - 2), (1, 0), (0, 0)])
    days = np.arange(daily.shape[-2] + 1.0)
    mesh = graded_mesh(days[-1], 1.0)
    within = ((mesh[1:] + mesh[:-1]) / 2).astype(int).clip(max=len(days) - 2)
    orders = (
        orders[..., :1, :]
        if (orders == orders[..., :1, :]).all()
        else on_steps(orders, True, -2)[..., within, :]
    )
    memory = Memory.on(mesh, averaged=True)
    totals = memory.of_series(memory.increments, daily[..., within, :], orders).cumsum(axis=-2)
    flat = np.moveaxis(totals, -2, 0).reshape(len(within), -1)
    found = interpolate(days, mesh, np.pad(flat, ((1, 0), (0, 0))))
    return np.moveaxis(found.reshape(len(days), *daily.shape[:-2], -1), 0, -2)
