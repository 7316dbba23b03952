"""The fractional model `D^α x = F(x)`, solved by the implicit L1 scheme with its whole memory."""

import math

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import solve_triangular, toeplitz

from epikoop.errors import InputError
from epikoop.model.system import System
from epikoop.simulate import l1
from epikoop.simulate.stepping import Rates, grid_over, interpolate, rates_at, speed, transfer

_LONGEST_BLOCK = 128
_TOLERANCE = 1e-12
# Picard iteration is tried on blocks that last at most this many of the model's shortest time scale.
_PICARD_SPAN = 10


def solve(
    system: System,
    initial: np.ndarray,
    rates: Rates,
    times: np.ndarray,
    alpha: float,
    step: float = 0.02,
    averaged: bool = False,
) -> np.ndarray:
    """The states at increasing `times`, from `initial` at `times[0]`, where the memory starts.

    The plain scheme is positive at any step, and backward Euler at `alpha = 1`. The `averaged` one
    (see `Caputo`) is far more accurate, but needs steps that are short against the fastest rate.
    """
    if not 0 < alpha <= 1:
        raise InputError(f"alpha: must be above 0 and at most 1, not {alpha}.")
    grid = grid_over(times, step)
    weights = l1.weights(np.arange(len(grid) - 1.0), alpha, step, averaged, np, math.lgamma)
    scheme = _Scheme(system, initial, grid, rates_at(rates, grid), weights, averaged)
    with np.errstate(all="ignore"):
        scheme.advance(0, len(weights))
    return interpolate(times, grid, scheme.states)


class _Scheme:
    """Halves the grid until a block of steps can be solved at once.

    Each first half passes its memory to the second by one FFT, so `n` steps take O(n log² n) time
    (Hairer, Lubich and Schlichte's splitting).
    """

    def __init__(
        self,
        system: System,
        initial: np.ndarray,
        grid: np.ndarray,
        rates: np.ndarray,
        weights: np.ndarray,
        averaged: bool,
    ) -> None:
        self.equations = system.equations
        self.grid = grid
        self.rates = rates
        self.weights = weights
        self.implicit = 0.5 if averaged else 1.0  # the share of F that is taken at a step's end
        self.states = np.tile(np.asarray(initial, dtype=float), (len(rates), 1))
        self.memory = np.zeros_like(self.states[1:])
        self.speed = speed(system, self.states, rates, grid)
        block = toeplitz(weights[:_LONGEST_BLOCK])
        # The scheme's inverse: from derivatives in a block to changes since its start.
        self.integral = solve_triangular(block, np.eye(len(block)), lower=True).cumsum(axis=0)

    def advance(self, start: int, stop: int) -> None:
        """Fill in the states after `start`, up to and including `stop`."""
        length = stop - start
        if length == 1:
            self._solve_step(start)
        elif length > _LONGEST_BLOCK or not self._solve_block(start, stop):
            half = length // 2
            self.advance(start, start + half)
            size = next_fast_len(length, real=True)
            increments = rfft(np.diff(self.states[start : start + half + 1], axis=0), size, axis=0)
            passed = irfft(rfft(self.weights[1:length], size)[:, None] * increments, size, axis=0)
            self.memory[start + half : stop] += passed[half - 1 : length - 1]
            self.advance(start + half, stop)

    def _solve_block(self, start: int, stop: int) -> bool:
        """Picard iteration on all the steps together. False if the block is too long for that."""
        length = stop - start
        points = slice(start, stop + 1)
        integral = self.integral[:length, :length]
        if self.speed[points].max() * integral[-1].sum() > _PICARD_SPAN:
            return False
        states, rates = self.states[points], self.rates[points]
        states[1:] = states[0]
        known = states[0] - integral @ self.memory[start:stop]
        quadrature = np.zeros((length, length + 1))
        quadrature[:, 1:] += self.implicit * integral
        quadrature[:, :-1] += (1 - self.implicit) * integral
        for _ in range(15):
            for _ in range(4):  # the check costs as much as an iteration
                guess = states[1:].copy()
                states[1:] = known + quadrature @ self.equations.rhs(states, rates, self.grid[points])
            if _converged(guess, states[1:], states[0]):
                return bool(states.min() >= 0)
        return False

    def _solve_step(self, start: int) -> None:
        """One stiff step. Freezing the hazards in each iteration keeps it away from negative roots."""
        before = state = self.states[start]
        explicit = (1 - self.implicit) * self.equations.rhs(before, self.rates[start], self.grid[start])
        known = self.weights[0] * before - self.memory[start] + explicit
        diagonal = self.weights[0] * np.eye(len(state))
        for _ in range(2000):
            moves, inflow = transfer(self.equations, state, self.rates[start + 1], self.grid[start + 1])
            guess = state
            state = np.linalg.solve(diagonal - self.implicit * moves, known + self.implicit * inflow)
            if _converged(guess, state, before) and state.min() > -_TOLERANCE:
                self.states[start + 1] = state.clip(min=0)
                return
        raise InputError("step: too long for these rates in the fractional model. Choose a shorter step.")


def _converged(guess: np.ndarray, better: np.ndarray, before: np.ndarray) -> bool:
    relative_change = np.abs(better - guess) / (np.abs(better) + before + 1e-280)
    return bool((relative_change <= _TOLERANCE).all())
