"""Simulated outbreaks: a known truth, and noisy, sparse observations of it."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator

from epikoop.dynamics import fractional, nsfd, reference
from epikoop.dynamics.checks import FASTEST_RATE
from epikoop.dynamics.model import Model
from epikoop.dynamics.stages import staged
from epikoop.dynamics.turnover import for_population, with_births
from epikoop.errors import InputError
from epikoop.options import Options, check_names

_MOST_DAYS = 36_500
_MOST_POINTS = 1_000_000
_NSFD_STEP, _L1_STEP = 0.1, 0.02


class Simulation(Options):
    """An outbreak that starts on day 0, and how it is observed."""

    dynamics: Model = Model.named("SEIRD")
    rates: dict[str, NonNegativeFloat]
    # Omitted compartments are 0, except the first, which takes the remainder.
    initial_state: dict[str, Annotated[float, Field(ge=0, le=1)]]
    population: float | None = Field(None, ge=1)  # for the flows that are in people a day
    births: NonNegativeFloat = 0.0  # people a day, and as many die
    alpha: float = Field(1.0, gt=0, le=1)  # below 1, the solver is always "l1"
    solver: Literal["reference", "nsfd", "nsfd_printed", "l1"] = "reference"
    step: float | None = Field(None, gt=0, le=100)  # of the chosen solver: 0.1 day for NSFD, 0.02 for L1
    eta: float = Field(0.0, ge=0, le=1)  # of NSFD's denominator function
    days: float = Field(120.0, gt=0, le=_MOST_DAYS)  # the last day observed
    every: float = Field(1.0, gt=0)  # days between observations
    keep: float = Field(1.0, gt=0, le=1)  # the share of observations kept, at random
    hidden: tuple[str, ...] = ()
    noise: float = Field(0.0, ge=0, le=10)  # the standard deviation of each observation's logarithm
    seed: int | None = Field(None, ge=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        compartments, rate_names = self.dynamics.compartments, self.dynamics.rate_names
        check_names("rates", self.rates, rate_names)
        check_names("initial_state", self.initial_state, compartments)
        check_names("hidden", self.hidden, compartments)
        if missing := [name for name in rate_names if name not in self.rates]:
            raise ValueError(f"rates lacks {', '.join(missing)}. Give every rate of the model.")
        for name in set(rate_names) - set(self.dynamics.sizes):
            if self.rates[name] > FASTEST_RATE:
                raise ValueError(f"rates.{name} must be at most {FASTEST_RATE} a day. Lower it.")
        if (self.births or self.dynamics.sizes) and not self.population:
            raise ValueError("births and flows of known size count people. Add the key population.")
        if abs((total := self.initial.sum()) - 1) > 1e-9:
            raise ValueError(
                f"initial_state sums to {total:.10g}. Give fractions that sum to 1, "
                f"or leave out {compartments[0]!r} to give it the remainder."
            )
        if not self.initial @ self.dynamics.equations.living[:, 0] > 0:
            raise ValueError("initial_state has nobody alive. Lower the share of the dead.")
        if set(self.hidden) == set(compartments):
            raise ValueError("hidden lists every compartment. Leave one to observe.")
        if not 1 <= self.days / self.every <= _MOST_POINTS:
            raise ValueError(f"every must be between {self.days / _MOST_POINTS:g} and days ({self.days:g}).")
        self._check_grid(self.days)
        return self

    @property
    def initial(self) -> np.ndarray:
        """The state on day 0, in the model's order."""
        first, *others = self.dynamics.compartments
        rest = [self.initial_state.get(name, 0.0) for name in others]
        return np.array([self.initial_state.get(first, max(0.0, 1 - sum(rest))), *rest])

    def trajectory(self, times: np.ndarray) -> np.ndarray:
        """The true states `(len(times), compartments)`, at any times from day 0 on."""
        days, places = np.unique(np.append(0.0, times), return_inverse=True)
        if not 0 <= days[0] <= days[-1] <= 2 * _MOST_DAYS:
            raise InputError(f"a simulation covers days 0 to {2 * _MOST_DAYS}. Ask for days in that range.")
        self._check_grid(days[-1])
        model = with_births(self.dynamics) if self.births else self.dynamics
        model = staged(for_population(model, self.population or 1))
        levels = np.array(list(model.levels.values()))
        rates = np.array([self.rates.get(name, self.births) for name in model.rate_names])
        initial = self.initial / levels.sum(axis=1) @ levels  # spread evenly over any stages
        problem = model, initial, rates, days
        if self._solver == "reference":
            states = reference.solve(*problem)
        elif self._solver == "l1":
            # Averaging is more accurate, but overshoots where a step is long against the rates.
            averaged = (rates @ model.equations.rate_of).sum() * self._step**self.alpha < 1
            states = fractional.solve(*problem, self.alpha, self._step, averaged)
        else:
            states = nsfd.solve(*problem, self._step, self.eta, conservative=self._solver == "nsfd")
        if not np.isfinite(states).all():
            raise InputError("the simulation failed at these rates. Lower them, or simulate fewer days.")
        return states[places[1:]] @ levels.T

    def observe(self, seed: int | None = None) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Times and values for each compartment that is not hidden. The simulation's own seed wins."""
        random = np.random.default_rng(seed if self.seed is None else self.seed)
        times = np.minimum(self.every * np.arange(int(self.days / self.every + 1e-9) + 1), self.days)
        truth = self.trajectory(times)
        # Draws are made for every entry, so that hiding or dropping some leaves the others as they were.
        values = truth * np.exp(self.noise * random.standard_normal(truth.shape))
        shuffled = random.random(truth.shape).argsort(axis=0)
        kept = np.sort(shuffled[: max(1, round(self.keep * len(times)))], axis=0)
        return {
            name: (times[kept[:, column]], values[kept[:, column], column])
            for column, name in enumerate(self.dynamics.compartments)
            if name not in self.hidden
        }

    @property
    def _solver(self) -> str:
        return "l1" if self.alpha < 1 else self.solver

    @property
    def _step(self) -> float:
        if self.step is not None and self._solver == self.solver:
            return self.step
        return _L1_STEP if self._solver == "l1" else _NSFD_STEP

    def _check_grid(self, days: float) -> None:
        if self._solver != "reference" and days / self._step > _MOST_POINTS:
            raise InputError(
                f"{days:g} days in steps of {self._step:g} are more than {_MOST_POINTS:,} steps. "
                f"Simulate fewer days, or set solver: {self._solver} with a longer step."
            )
