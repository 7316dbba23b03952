"""What the solvers share: rates in time, the transfer matrix, and a uniform grid."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from epikoop.model.equations import Equations
from epikoop.model.system import System

# An array in the order of `System.rate_names`, or a function of time that returns one.
Rates = np.ndarray | Callable[[float], np.ndarray]


def rates_at(rates: Rates, times: np.ndarray) -> np.ndarray:
    """One row of rates for each time."""
    if callable(rates):
        return np.array([rates(time) for time in times], dtype=float)
    return np.broadcast_to(np.asarray(rates, dtype=float), (len(times), len(rates)))


def rate_spline(times: np.ndarray, rates: np.ndarray) -> Callable[[Any], np.ndarray]:
    """A cubic spline through the rows of `rates`. It is kept from swinging below 0 where one switches on."""
    spline = CubicSpline(times, rates)
    lowest = np.where((rates < 0).any(axis=0), -np.inf, 0)
    return lambda time: np.maximum(spline(time), lowest)


def transfer(
    equations: Equations, state: np.ndarray, rates: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray | float]:
    """`A` and `b` with `rhs = A @ state + b`. Only the diagonal of `A` is negative.

    So a step that is implicit in `state` stays positive. Whatever takes from a state is written as a
    multiple of it, which is Patankar's trick. With groups, each has its own, along a further axis.
    """
    m = equations.matrices
    shape = (*state.shape[:-1], *([equations.groups] if equations.groups else []), 1, -1)
    hazards = equations.hazards(state, rates, time).reshape(shape)
    moves = (m.change.T * hazards) @ m.source_of.T
    if not len(m.unsourced):
        return moves, 0.0
    changes = m.change.T * hazards * m.unsourced[..., None, :]  # (states, flows)
    drained = changes < 0
    moves = moves + changes @ drained.swapaxes(-1, -2) / (state.reshape(shape) + 1e-200)
    return moves, (changes @ ~drained.any(axis=-2)[..., None])[..., 0]


def speed(system: System, states: np.ndarray, rates: np.ndarray, times: Any) -> np.ndarray:
    """At each state, one over the shortest time in which anything much can change."""
    if system.is_mass_action:  # whatever the state
        return system.equations.coefficients(states, rates).sum(axis=-1)
    return fastest_mode(system, states, rates, times)


def fastest_mode(system: System, states: np.ndarray, rates: np.ndarray, times: Any) -> np.ndarray:
    """At each state, the largest modulus of the Jacobian's eigenvalues."""
    with np.errstate(all="ignore"):
        jacobians = np.nan_to_num(system.equations.jacobian(states, rates, times), posinf=0, neginf=0)
    return np.abs(np.linalg.eigvals(jacobians)).max(axis=-1)


def grid_over(times: np.ndarray, step: float) -> np.ndarray:
    """Points `step` apart, from the first time to the last or just beyond it."""
    steps = max(1, int(np.ceil((times[-1] - times[0]) / step - 1e-9)))
    return times[0] + step * np.arange(steps + 1)


def interpolate(times: np.ndarray, grid: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Linear, so that states stay on the simplex."""
    return np.stack([np.interp(times, grid, column) for column in states.T], axis=-1)
