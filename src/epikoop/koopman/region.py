"""The states around a fit on which a Koopman operator is learned: outbreaks that might have been."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epikoop.model.system import System
from epikoop.simulate import reference
from epikoop.simulate.stepping import speed

# The region is a little wider than what the manual promises, since a regression is worst at its edge.
_SEED_FACTOR = 4.0  # on all the infected together
_MIX_FACTOR = 1.3  # on each infected state, and on each quantity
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

    system: System
    initial: np.ndarray
    rates: np.ndarray
    span: float
    units: np.ndarray | float = 0.0  # of the rates that have either sign, and 0 for the others

    def varied(self, exponents: np.ndarray) -> np.ndarray:
        """The rates at these places in the region, which reaches from -1 to 1 in each."""
        transmits = np.isin(self.system.rate_names, self.system.transmission)
        factors = np.where(transmits, _TRANSMISSION_FACTOR, _RATE_FACTOR)
        shifted = self.rates + np.maximum(self.units, np.abs(self.rates)) * np.log(factors) * exponents
        return np.where(np.greater(self.units, 0), shifted, self.rates * factors**exponents)

    def draw_rates(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self.varied(random.uniform(-1, 1, (count, len(self.rates))))

    def draw_opposite_rates(self, random: np.random.Generator) -> np.ndarray:
        """Two sets of rates on either side of the centre. Any such pair is about as hard as another."""
        exponents = _OPPOSITE * random.choice([-1, 1], len(self.rates))
        return self.varied(np.array([exponents, -exponents]))

    def draw_starts(self, count: int, random: np.random.Generator) -> np.ndarray:
        seeds = _SEED_FACTOR ** random.uniform(-1, 1, (count, 1))
        mixes = _MIX_FACTOR ** random.uniform(-1, 1, (count, len(self.initial)))
        immune = (_MOST_IMMUNE * random.uniform(-0.1, 1, (count, 1))).clip(min=0)  # some have none
        return self.moved(seeds, mixes, immune)

    def moved(self, seeds: np.ndarray, mixes: np.ndarray, immune: np.ndarray) -> np.ndarray:
        """The start with its infected times `seeds`, and a share `immune` more.

        The infected and the quantities are also multiplied by `mixes`. The susceptible make up the rest.
        """
        system = self.system
        is_free = ~system.is_compartment | (not system.roles.infected)
        factors = np.where(system.is_infected, seeds * mixes, np.where(is_free, mixes, 1))
        if not (system.roles.infected and system.is_susceptible.any()):
            return system.rescaled(self.initial * factors)
        change = self.initial * (factors - 1) + immune * _immune_weights(system)
        change[:, system.is_susceptible] = 0
        taken = system.totals(change)
        available = (1 - _LEAST_SUSCEPTIBLE) * self.initial[system.is_susceptible]
        change[:, system.is_susceptible] = -taken
        return self.initial + change * available / np.maximum(taken, available + 1e-300)

    @cached_property
    def speed(self) -> float:
        """One over the shortest time scale of its own outbreak."""
        system = self.system
        if system.is_mass_action:  # that of the quickest compartment
            leaving = system.equations.coefficients(self.initial, self.rates)
            return float((system.equations.matrices.source_of @ leaving).max())
        path = self.solve(self.initial[None], self.rates, np.linspace(0, self.span, 50))[0]
        return max(float(speed(system, np.nan_to_num(path), self.rates, None).max()), 1 / self.span)

    def times(self) -> np.ndarray:
        """From 0 to `SPANS` spans. The step keeps doubling, as an outbreak starts fast and ends slowly."""
        end = SPANS * self.span
        needed = math.log2(1 + end * self.speed / _STEP_BY_RATE / STEPS_A_DOUBLING)
        doublings = math.ceil(np.nan_to_num(needed).clip(4, _MOST_DOUBLINGS))
        elapsed = np.repeat(2.0 ** np.arange(doublings), STEPS_A_DOUBLING).cumsum()
        return np.r_[0, elapsed * end / elapsed[-1]]

    def solve(self, starts: np.ndarray, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The states `(outbreaks, times, states)`. All NaN if the solver fails."""
        return reference.solve_many(self.system, starts, rates, times)


def _immune_weights(system: System) -> np.ndarray:
    """The weights of the compartments that people leave only for the susceptible or the outside, or never."""
    susceptible = system.roles.susceptible
    passing = {flow.source for flow in system.model.flows if flow.target not in (susceptible, None)}
    members = system.is_compartment & ~system.is_infected
    members &= ~system.mask({*passing, *system.model.dead, susceptible})
    return members / max(members.sum(), 1)
