"""Mickens's nonstandard finite differences: first order, and positive at any step size.

Each flow moves `φ · hazard(xⁿ) · sourceⁿ⁺¹` people, with `φ = (exp(η k) - 1) / η` for a step `k`.
"""

import numpy as np

from epikoop.dynamics.model import Equations, Model
from epikoop.dynamics.stepping import Rates, grid_over, interpolate, rates_at, transfer


def solve(
    model: Model,
    initial: np.ndarray,
    rates: Rates,
    times: np.ndarray,
    step: float = 0.1,
    eta: float = 0.0,
    conservative: bool = True,
) -> np.ndarray:
    """The states at increasing `times`, from `initial` at `times[0]`; linear between steps."""
    equations = model.equations
    grid = grid_over(times, step)
    states = [np.asarray(initial, dtype=float)]
    for now in rates_at(rates, grid[:-1]):
        states.append(advance(equations, states[-1], now, step, eta, conservative))
    return interpolate(times, grid, np.array(states))


def advance(
    equations: Equations,
    state: np.ndarray,
    rates: np.ndarray,
    size: float = 0.1,
    eta: float = 0.0,
    conservative: bool = True,
) -> np.ndarray:
    """The state `size` days later.

    Without `conservative` this is the scheme as the Koopman papers print it. A flow back to an earlier
    compartment, such as waning, then arrives at its old size but leaves at its new one. The dead (or else
    the last compartment) take the difference, and can turn negative.
    """
    denominator = np.expm1(eta * size) / eta if eta else size
    moves = denominator * transfer(equations, state, rates)
    identity = np.eye(len(state))
    if conservative:
        return np.linalg.solve(identity - moves, state)
    back = np.triu(moves, 1)
    following = np.linalg.solve(identity - moves + back, state + back @ state)
    last_dead = -1 - equations.living[::-1].argmin()
    following[last_dead] += (back @ (following - state)).sum()
    return following
