"""The states around a fit on which a Koopman operator is learned: outbreaks that might have been."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from epikoop.koopman.expansion import Field
from epikoop.model.groups import plain_name
from epikoop.model.system import System
from epikoop.simulate import reference
from epikoop.simulate.stepping import speed

USUAL_TRANSMISSION, _OTHER_RATES = (0.65, 1.35), (0.85, 1.15)  # the least and the most, over the fit's
_MARGIN = 1.1  # draws reach a little further, since a regression is worst at its edge
_APART = 0.3  # of that reach, by which one group's rate may stray from the others'
_MIX_FACTOR = 1.3  # on each infected state, and on each quantity
_MOST_IMMUNE = 0.3
_OPPOSITE = 0.5  # of the way to the region's edge
_LEAST_SUSCEPTIBLE = 0.2  # of those before the move

BELOW_THE_FIT = 0.1  # of its least value, down to which a state is resolved
SPANS = 3  # how far the outbreaks are followed
STEPS_A_DOUBLING = 8
_STEP_BY_RATE = 0.25  # the first step, in mean stays of the quickest compartment
_MOST_DOUBLINGS = 12


class Regression(NamedTuple):
    """How an operator is solved on a kind of region."""

    ridge: float
    damping: float  # of its residual. Without it, measles has modes that grow by 0.1 a day
    whitens: bool  # the inputs of its units


@dataclass(frozen=True)
class Region:
    """Outbreaks with another seed, more immunity and nearby rates than one from `initial` at `rates`."""

    system: System
    initial: np.ndarray
    rates: np.ndarray
    cut_off: float
    span: float
    units: np.ndarray  # of the rates that have either sign, and 0 for the others
    transmission: tuple[float, float]  # the least and the most, over the fit's

    seed_factor: ClassVar[float] = 4.0  # on all the infected together
    fewest_doublings: ClassVar[int] = 4
    switched: ClassVar[float] = 0.0  # the share of outbreaks that go on from another, at new rates
    # One for each attempt at the operator.
    regressions: ClassVar[tuple[Regression, ...]] = tuple(
        Regression(ridge, damping=1.0, whitens=False) for ridge in (1e-12, 1e-12, 1e-10, 1e-8)
    )

    @property
    def field(self) -> Field:
        return Field(self.system.equations, self.system.uses_time)

    @property
    def length(self) -> float:
        """The days for which an outbreak is followed."""
        return SPANS * self.span

    @property
    def most_immune(self) -> float:
        """The share of the people who may be immune beyond the fit's."""
        return _MOST_IMMUNE

    @property
    def central_rates(self) -> np.ndarray:
        """Those at which the operator's residual is measured and damped, as rows."""
        return self.rates[None]

    @cached_property
    def own(self) -> np.ndarray:
        """States along the fit's own outbreak."""
        return self.solve(self.initial[None], self.rates, self.times(4))[0]

    @property
    def lowest(self) -> np.ndarray:
        """Of each state, the least that the operator is to resolve."""
        times = self.times(4)
        return BELOW_THE_FIT * self.own[(times[4] <= times) & (times <= self.span)].min(axis=0)

    def draw_days(self, count: int, random: np.random.Generator) -> np.ndarray:
        """On which the outbreaks leave the fit's own."""
        return np.zeros(count)

    def states_on(self, days: np.ndarray) -> np.ndarray:
        return between(self.times(4), self.own, days)

    def rates_on(self, days: np.ndarray) -> np.ndarray:
        return np.tile(self.rates, (*days.shape, 1))

    def rates_near(self, days: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Rates that the fit has on those days, or soon after."""
        return self.rates_on(days)

    @property
    def stretches(self) -> tuple[np.ndarray, float]:
        """The days on which roll-outs start that cover the fit, and how long they are."""
        return np.zeros(1), self.span

    @property
    def limits(self) -> np.ndarray:
        """The least and the most of each rate."""
        return self.varied(self.rates, np.array([[-1], [1]]))

    def varied(self, rates: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The rates at these places in the region, which reaches from -1 to 1 in each. A time stays."""
        system = self.system
        names = [plain_name(name) for name in system.rate_names]
        transmits, is_inner = np.isin(names, system.transmission), np.isin(names, list(system.inner))
        least, most = np.log(np.where(transmits[:, None], self.transmission, _OTHER_RATES)).T
        logs = (least + (most - least) * (places + 1) / 2) * ~is_inner  # a network stays as it was fitted
        rates, time = np.split(np.broadcast_to(rates, (len(logs), rates.shape[-1])), [len(least)], axis=1)
        shifted = rates + np.maximum(self.units, np.abs(rates)) * logs
        return np.hstack([np.where(self.units > 0, shifted, rates * np.exp(logs)), time])

    def draw_rates(self, days: np.ndarray, random: np.random.Generator) -> np.ndarray:
        groups, rates = len(self.system.shares), len(self.system.parameters)
        places = np.tile(random.uniform(-1, 1, (len(days), rates)), groups)
        if groups > 1:
            places += _APART * random.uniform(-1, 1, places.shape)
        return self.varied(self.rates_near(days, random), _MARGIN * places)

    def draw_opposite_rates(self, days: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Two sets of rates on either side of the centre. Any such pair is about as hard as another."""
        places = np.tile(random.choice([-1, 1], len(self.system.parameters)), len(self.system.shares))
        return self.varied(self.rates_near(days, random), _OPPOSITE * np.array([places, -places]))

    def draw_starts(self, days: np.ndarray, random: np.random.Generator) -> np.ndarray:
        count = len(days)
        seeds = self.seed_factor ** random.uniform(-1, 1, (count, 1))
        mixes = _MIX_FACTOR ** random.uniform(-1, 1, (count, len(self.initial)))
        immune = (self.most_immune * random.uniform(-0.1, 1, (count, 1))).clip(min=0)  # some have none
        return self.moved(self.states_on(days), seeds, mixes, immune)

    def moved(
        self, states: np.ndarray, seeds: np.ndarray, mixes: np.ndarray, immune: np.ndarray
    ) -> np.ndarray:
        """The states with their infected times `seeds`, and a share `immune` more.

        The infected and the quantities are also multiplied by `mixes`. The susceptible make up the rest.
        """
        system = self.system
        is_free = ~system.is_compartment | (not system.roles.infected)
        factors = np.where(system.is_infected, seeds * mixes, np.where(is_free, mixes, 1))
        if not (system.roles.infected and system.is_susceptible.any()):
            return system.rescaled(states * factors)
        change = states * (factors - 1) + immune * immune_weights(system)
        change[:, system.is_susceptible] = 0
        taken = system.totals(change)
        available = (1 - _LEAST_SUSCEPTIBLE) * states[..., system.is_susceptible]
        change[:, system.is_susceptible] = -taken
        possible = available / np.maximum(taken, available + 1e-300)
        return states + change * possible.repeat(len(system.base.states), axis=-1)

    @cached_property
    def speed(self) -> float:
        """One over the shortest time scale of its own outbreak."""
        system = self.system
        if system.is_mass_action:  # that of the quickest compartment
            leaving = system.equations.coefficients(self.initial, self.rates)
            return float((system.equations.matrices.source_of @ leaving).max())
        path = self.solve(self.initial[None], self.rates, np.linspace(0, self.span, 50))[0]
        speeds = speed(system, np.nan_to_num(path), self.rates, None)
        return max(float(speeds.max()), 1 / self.span)

    def times(self, parts: int = 1) -> np.ndarray:
        """From 0 to the `length`, with each step in so many `parts`.

        The step keeps doubling, as an outbreak starts fast and ends slowly.
        """
        needed = math.log2(1 + self.length * self.speed / _STEP_BY_RATE / STEPS_A_DOUBLING)
        doublings = math.ceil(np.nan_to_num(needed).clip(self.fewest_doublings, _MOST_DOUBLINGS))
        elapsed = np.repeat(2.0 ** np.arange(doublings), STEPS_A_DOUBLING * parts).cumsum()
        return np.r_[0, elapsed * self.length / elapsed[-1]]

    def solve(self, starts: np.ndarray, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The states `(outbreaks, times, states)` at constant rates. All NaN if the solver fails."""
        rates, held_time = self.field.apart(rates)
        return reference.solve_many(self.system, starts, rates, times, held_time=held_time)


def between(days: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The rows of `values` joined linearly, and held beyond the first and the last of their `days`."""
    return make_interp_spline(days, values, k=1, check_finite=False)(wanted.clip(days[0], days[-1]))


def immune_weights(system: System) -> np.ndarray:
    """The weights of the compartments that people leave only for the susceptible or the outside, or never."""
    susceptible = system.roles.susceptible
    passing = {flow.source for flow in system.model.flows if flow.target not in (susceptible, None)}
    members = system.is_compartment & ~system.is_infected
    members &= ~system.mask({*passing, *system.model.dead, susceptible})
    return members * system.scales / max(members @ system.scales, 1)
