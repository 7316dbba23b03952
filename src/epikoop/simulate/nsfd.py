"""Mickens's nonstandard finite differences: first order, and positive at any step size.

Each flow moves `φ · hazard(xⁿ) · sourceⁿ⁺¹` people, with `φ = (exp(η k) - 1) / η` for a step `k`.
"""

import numpy as np

from epikoop.model.equations import Equations
from epikoop.model.system import System
from epikoop.simulate.stepping import Rates, grid_over, interpolate, rates_at, transfer


def solve(
    system: System,
    initial: np.ndarray,
    rates: Rates,
    times: np.ndarray,
    step: float = 0.1,
    eta: float = 0.0,
    conservative: bool = True,
) -> np.ndarray:
    """The states at increasing `times`, from `initial` at `times[0]`; linear between steps."""
    equations = system.equations
    grid = grid_over(times, step)
    states = [np.asarray(initial, dtype=float)]
    for time, now in zip(grid, rates_at(rates, grid[:-1]), strict=False):
        states.append(advance(equations, states[-1], now, step, eta, conservative, time))
    return interpolate(times, grid, np.array(states))


def advance(
    equations: Equations,
    state: np.ndarray,
    rates: np.ndarray,
    size: float = 0.1,
    eta: float = 0.0,
    conservative: bool = True,
    time: float = 0.0,
) -> np.ndarray:
    """The state `size` days after `time`.

    Without `conservative` this is the scheme as the Koopman papers print it. A flow back to an earlier
    compartment, such as waning, then arrives at its old size but leaves at its new one. The dead (or else
    the last compartment) take the difference, and can turn negative.
    """
    denominator = np.expm1(eta * size) / eta if eta else size
    moves, inflow = (denominator * part for part in transfer(equations, state, rates, time))
    identity = np.eye(len(state))
    if conservative:
        return np.linalg.solve(identity - moves, state + inflow)
    back = np.triu(moves, 1)
    following = np.linalg.solve(identity - moves + back, state + inflow + back @ state)
    last_dead = -1 - equations.matrices.living[::-1].argmin()
    following[last_dead] += (back @ (following - state)).sum()
    return following
