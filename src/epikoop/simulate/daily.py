"""Solving a model, with or without memory, from its rates on consecutive days."""

import math

import numpy as np

from epikoop.model.system import System
from epikoop.simulate import fractional, l1, reference
from epikoop.simulate.stepping import rate_spline, speed


def solve_daily(
    system: System,
    initial: np.ndarray,
    rates: np.ndarray,
    alpha: float = 1.0,
    factors: np.ndarray | None = None,
    first_day: int = 0,
) -> np.ndarray:
    """The states on those days. `rates` are joined smoothly; a row of `factors` scales them for its day."""
    days = first_day + np.arange(len(rates), dtype=float)
    smooth = rate_spline(days, rates)
    scales = np.ones_like(rates) if factors is None else factors

    def at(time: float) -> np.ndarray:
        return smooth(time) * scales[min(int(time - first_day + 1e-9), len(days) - 1)]

    steady = (rates == rates[0]).all() and (scales == 1).all()
    problem = system, system.rescaled(initial), rates[0] if steady else at, days
    if alpha == 1:
        return reference.solve(*problem, rtol=1e-7)
    fastest = speed(system, initial, rates * scales, days).max()
    steps_a_day = np.ceil(5 * np.clip(fastest, 1, 20))  # five to the shortest time scale
    return fractional.solve(*problem, alpha, 1 / steps_a_day, averaged=True)


def running_total(daily: np.ndarray, alpha: float = 1.0) -> np.ndarray:
    """From 0, of a flow with these daily means. With memory, a total obeys `D^α total = flow`."""
    memory = l1.weights(np.arange(float(len(daily))), 1 - alpha, 1.0, False, np, math.lgamma)
    return np.r_[0, np.convolve(memory, daily)[: len(daily)]]
