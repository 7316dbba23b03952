"""The states around a fit on which a Koopman operator is learned: outbreaks that might have been."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from epikoop.dynamics.model import Model

# The region is a little wider than what the manual promises, since a regression is worst at its edge.
_SEED_FACTOR = 4.0  # on all the infected together
_MIX_FACTOR = 1.3  # on each infected compartment
_MOST_IMMUNE = 0.3
_TRANSMISSION_FACTOR, _RATE_FACTOR = 1.35, 1.15
_OPPOSITE = 0.5  # of the way to the region's edge
_LEAST_SUSCEPTIBLE = 0.2  # of those at the fit's start

SPANS = 3  # how far the outbreaks are followed
STEPS_A_DOUBLING = 8
_STEP_BY_RATE = 0.25  # the first step, in mean stays of the quickest compartment
_MOST_DOUBLINGS = 12


@dataclass(frozen=True)
class Region:
    """Outbreaks with another seed, more immunity and nearby rates than one from `initial` at `rates`."""

    model: Model
    initial: np.ndarray
    rates: np.ndarray
    span: float

    @property
    def rate_factors(self) -> np.ndarray:
        """By how much each rate is varied, up and down."""
        transmits = np.isin(self.model.rate_names, self.model.transmission)
        return np.where(transmits, _TRANSMISSION_FACTOR, _RATE_FACTOR)

    def draw_rates(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self.rates * self.rate_factors ** random.uniform(-1, 1, (count, len(self.rates)))

    def draw_opposite_rates(self, random: np.random.Generator) -> np.ndarray:
        """Two sets of rates on either side of the centre. Any such pair is about as hard as another."""
        exponents = _OPPOSITE * random.choice([-1, 1], len(self.rates))
        return self.rates * self.rate_factors ** np.array([exponents, -exponents])

    def draw_starts(self, count: int, random: np.random.Generator) -> np.ndarray:
        infected = np.isin(self.model.compartments, self.model.infected)
        seeds = _SEED_FACTOR ** random.uniform(-1, 1, (count, 1))
        seeds = seeds * _MIX_FACTOR ** random.uniform(-1, 1, (count, len(infected)))
        immune = (_MOST_IMMUNE * random.uniform(-0.1, 1, (count, 1))).clip(min=0)  # some have none
        return self.moved(np.where(infected, seeds, 1), immune)

    def moved(self, factors: np.ndarray, immune: np.ndarray) -> np.ndarray:
        """The start times `factors`, with a share `immune` more. The susceptible make up the difference."""
        change = self.initial * (factors - 1) + immune * _immune_weights(self.model)
        change[:, 0] = 0
        taken = change.sum(axis=1, keepdims=True)
        available = (1 - _LEAST_SUSCEPTIBLE) * self.initial[0]
        change[:, :1] = -taken
        return self.initial + change * available / np.maximum(taken, available + 1e-300)

    def times(self) -> np.ndarray:
        """From 0 to `SPANS` spans. The step keeps doubling, as an outbreak starts fast and ends slowly."""
        equations = self.model.equations
        end = SPANS * self.span
        quickest = (equations.source_of @ (self.rates @ equations.rate_of)).max()
        needed = math.log2(1 + end * quickest / _STEP_BY_RATE / STEPS_A_DOUBLING)
        doublings = math.ceil(np.nan_to_num(needed).clip(4, _MOST_DOUBLINGS))
        elapsed = np.repeat(2.0 ** np.arange(doublings), STEPS_A_DOUBLING).cumsum()
        return np.r_[0, elapsed * end / elapsed[-1]]

    def solve(self, starts: np.ndarray, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The states `(outbreaks, times, compartments)`. All NaN if the solver fails.

        As one banded system, a hundred outbreaks cost little more than one.
        """
        equations = self.model.equations
        band = starts.shape[1] - 1

        def slope(flat: np.ndarray, _: float) -> np.ndarray:
            return equations.rhs(flat.reshape(starts.shape), rates).ravel()

        with warnings.catch_warnings(action="error", category=ODEintWarning), np.errstate(all="ignore"):
            try:
                flat = odeint(
                    slope, starts.ravel(), times, rtol=1e-7, atol=1e-20, ml=band, mu=band, mxstep=5000
                )
            except ODEintWarning:
                flat = np.full((len(times), starts.size), np.nan)
        return flat.reshape(len(times), *starts.shape).swapaxes(0, 1).clip(min=0)


def _immune_weights(model: Model) -> np.ndarray:
    """The weights of the compartments that people leave only for the susceptible, or never."""
    passing = {flow.source for flow in model.flows if flow.target != model.compartments[0]}
    members = ~np.isin(model.compartments, [*passing, *model.infected, *model.dead, model.compartments[0]])
    return members / max(members.sum(), 1)
