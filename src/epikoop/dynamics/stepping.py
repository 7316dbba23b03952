"""What the solvers share: rates in time, the transfer matrix, and a uniform grid."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from epikoop.dynamics.model import Equations

# An array in the order of `Model.rate_names`, or a function of time that returns one.
Rates = np.ndarray | Callable[[float], np.ndarray]


def rates_at(rates: Rates, times: np.ndarray) -> np.ndarray:
    """One row of rates for each time."""
    if callable(rates):
        return np.array([rates(time) for time in times], dtype=float)
    return np.broadcast_to(np.asarray(rates, dtype=float), (len(times), len(rates)))


def rate_spline(times: np.ndarray, rates: np.ndarray) -> Callable[[float], np.ndarray]:
    """A cubic spline through the rows of `rates`. It is kept from swinging below 0 where one switches on."""
    spline = CubicSpline(times, rates)
    return lambda time: np.maximum(spline(time), 0)


def transfer(equations: Equations, state: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The matrix `A` with `rhs = A @ state`. Its columns sum to 0 and only its diagonal is negative."""
    return (equations.change.T * equations.hazards(state, rates)) @ equations.source_of.T


def grid_over(times: np.ndarray, step: float) -> np.ndarray:
    """Points `step` apart, from the first time to the last or just beyond it."""
    steps = max(1, int(np.ceil((times[-1] - times[0]) / step - 1e-9)))
    return times[0] + step * np.arange(steps + 1)


def interpolate(times: np.ndarray, grid: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Linear, so that states stay on the simplex."""
    return np.stack([np.interp(times, grid, column) for column in states.T], axis=-1)
