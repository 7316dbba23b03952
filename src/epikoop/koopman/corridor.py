"""The region of an operator that holds for some weeks at a time: short outbreaks that branch off the fit.

Whole outbreaks would scatter too widely when the rates change, or when the states are many.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epikoop.koopman.region import BELOW_THE_FIT, Region, Regression, between
from epikoop.simulate.stepping import fastest_mode

STRETCH = 14.0  # days, after which a state is encoded anew
_LENGTH = 21.0
_MOST_IMMUNE, _FAR = 0.05, 100
_OWN_STATES = 400


@dataclass(frozen=True)
class Corridor(Region):
    """The fit has the `path` and the `changing` rates on the `days`. Its `rates` are the cut-off's.

    Each outbreak keeps its rates. They are those of a later day than its start, so that it meets a change.
    """

    days: np.ndarray
    path: np.ndarray
    changing: np.ndarray

    seed_factor = 2.0
    fewest_doublings = 2
    switched = 0.25
    regressions = Regression(1e-8, 3.0, True), Regression(1e-8, 3.0, False), Regression(1e-7, 10.0, True)

    @property
    def length(self) -> float:
        return _LENGTH

    @property
    def most_immune(self) -> float:
        """Fewer beside a tiny outbreak, whose recovered would be lost in the regression's error."""
        return min(_MOST_IMMUNE, float(self.reach[self.system.is_susceptible].sum()))

    @property
    def reach(self) -> np.ndarray:
        """For each state, a change that is far more than the fit shows."""
        return _FAR * np.ptp(self.path, axis=0)

    @property
    def central_rates(self) -> np.ndarray:
        """Those of the fastest day, when a spurious mode would grow most, and of the longest stretch."""
        return self.rates_on(np.r_[self._fastest[0], self.cut_off])

    @property
    def speed(self) -> float:
        return max(self._fastest[1], 1 / self.length)

    @cached_property
    def _fastest(self) -> tuple[np.ndarray, float]:
        days = self._quantiles(np.linspace(0, 1, 50))
        speeds = fastest_mode(self.system, self.states_on(days), *self.field.apart(self.rates_on(days)))
        return days[[speeds.argmax()]], float(speeds.max())

    @cached_property
    def own(self) -> np.ndarray:
        return self.states_on(self._quantiles(np.linspace(0, 1, _OWN_STATES)))

    @property
    def lowest(self) -> np.ndarray:
        return BELOW_THE_FIT * self.path[self.days >= self.days[-1] / 200].min(axis=0)

    def draw_days(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self._quantiles(random.random(count)) - random.uniform(0, self.length / 2, count)

    def states_on(self, days: np.ndarray) -> np.ndarray:
        return between(self.days, self.path, days)

    def rates_on(self, days: np.ndarray) -> np.ndarray:
        """Past the fit's end they stay as they are, though the time goes on."""
        rates = between(self.days, self.changing, days)
        if self.system.uses_time:
            rates[..., -1] = days
        return rates

    def rates_near(self, days: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return self.rates_on(days.clip(min=0) + random.uniform(0, self.length, len(days)))

    @property
    def limits(self) -> np.ndarray:
        ends = np.array([self.changing.min(axis=0), self.changing.max(axis=0)])
        return self.varied(ends, np.array([[-1], [1]]))

    @property
    def stretches(self) -> tuple[np.ndarray, float]:
        """One ends at the cut-off."""
        first = self.cut_off % STRETCH
        return np.unique(np.r_[0, np.arange(first, self.span - 1, STRETCH)]), STRETCH

    def _quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Of days, half spread evenly and half put where the rates or the mix of the infected move."""
        infected = np.log(
            self.path[:, self.system.is_infected] + self.lowest[self.system.is_infected] + 1e-300
        )
        mix = infected - infected[:, :1]
        moves = np.abs(np.diff(np.c_[mix, self.changing / (np.abs(self.changing).mean(0) + 1e-300)], axis=0))
        covered = np.r_[0, moves.max(axis=1).cumsum()]
        covered = covered / (covered[-1] + 1e-300) + self.days / self.days[-1]
        return np.interp(shares * covered[-1], covered, self.days)
