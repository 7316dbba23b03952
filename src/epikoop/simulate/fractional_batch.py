"""The fractional model for many starts, rates and orders at once, by the averaged L1 scheme."""

import math
from contextlib import suppress

import numpy as np

from epikoop.errors import InputError
from epikoop.model.system import System
from epikoop.simulate import fractional, l1
from epikoop.simulate.stepping import interpolate

_MOST_STEPS = 3000  # past which the FFTs of `fractional.solve` are quicker than a plain sum over the memory
_MOST_ITERATIONS = 15
_TOLERANCE = 1e-11


def solve(
    system: System, starts: np.ndarray, rates: np.ndarray, step: float, times: np.ndarray, orders: np.ndarray
) -> np.ndarray:
    """`(runs, times, states)`, and NaN for a run that cannot be solved.

    `rates` is `(runs, grid, rates)`, on a grid from day 0 with this `step` that covers the `times`.
    """
    grid = step * np.arange(rates.shape[1])
    states = np.full((len(starts), len(grid), starts.shape[1]), np.nan)
    if len(grid) <= _MOST_STEPS:
        states = _marched(system, starts, rates, step, orders)
    for run in np.flatnonzero(~(states >= 0).all(axis=(1, 2))):  # those that are stiff
        states[run] = _alone(system, starts[run], rates[run], grid, orders[run])
    return np.array([interpolate(times, grid, run) for run in states])


@np.errstate(all="ignore")
def _marched(
    system: System, starts: np.ndarray, rates: np.ndarray, step: float, orders: np.ndarray
) -> np.ndarray:
    """A step at a time, by Picard iteration. NaN from where that does not settle."""
    steps, rhs = rates.shape[1] - 1, system.equations.rhs
    lags = np.arange(float(steps))
    backwards = np.array([l1.weights(lags, alpha, step, True, np, math.lgamma)[::-1] for alpha in orders])
    changes = np.zeros((*starts.shape, steps))
    states = [starts]
    slope = rhs(starts, rates[:, 0], 0.0)
    for n in range(steps):
        known = slope / 2 - (changes[..., :n] @ backwards[:, -1 - n : -1, None])[..., 0]
        change = changes[..., max(n - 1, 0)]
        for _ in range(_MOST_ITERATIONS):
            slope = rhs(states[-1] + change, rates[:, n + 1], (n + 1) * step)
            guess, change = change, (known + slope / 2) / backwards[:, -1:]
            unsettled = np.abs(change - guess) > _TOLERANCE * (states[-1] + np.abs(change))
            if not unsettled.any():
                break
        changes[..., n] = np.where(unsettled, np.nan, change)
        states.append(states[-1] + changes[..., n])
    return np.stack(states, axis=1)


def _alone(
    system: System, start: np.ndarray, rates: np.ndarray, grid: np.ndarray, order: float
) -> np.ndarray | float:
    step = grid[1]
    with suppress(InputError, np.linalg.LinAlgError):
        return fractional.solve(system, start, lambda t: rates[round(t / step)], grid, order, step, True)
    return np.nan
