"""What all methods share: the model, its rates, and the terms of the data and the priors."""

import math
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from epikoop.data.collocation import Collocation
from epikoop.data.observations import Observations, Stream
from epikoop.dynamics.flows import Equations
from epikoop.dynamics.groups import shares_of
from epikoop.dynamics.model import Model
from epikoop.errors import InputError
from epikoop.koopman.spectrum import Spectrum
from epikoop.methods.networks.simplex import Simplices
from epikoop.methods.options import MethodOptions
from epikoop.observation import matching
from epikoop.observation.forecast_prior import ForecastPrior
from epikoop.observation.likelihood import Likelihood
from epikoop.observation.sampler import Sampler
from epikoop.rates.coupled_guess import centre_on_r, coupled_guess
from epikoop.rates.curve import RateCurve
from epikoop.rates.curves import RateCurves
from epikoop.rates.first_guess import FirstGuess
from epikoop.rates.initial_state import floors, initial_sd
from epikoop.rates.known import GROWTH, Drivers
from epikoop.solving import ranks
from epikoop.training.objective import LossSettings
from epikoop.training.schedule import Schedule
from epikoop.training.scheduled import Scheduled
from epikoop.training.stages import plan


class Method(Scheduled):
    """A trajectory `forward(times)` and the rates behind it. The keyword arguments are those of `Options`."""

    Options: ClassVar[type[MethodOptions]] = MethodOptions
    infers_rates: ClassVar[bool] = True
    takes_groups: ClassVar[bool] = True
    _split_terms: ClassVar[frozenset[str]] = frozenset()  # those whose points the ranks share out
    observations: Observations
    floor: Tensor  # see `initial_state.floors`
    initial_centre: Tensor
    initial_sd: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.options: Any = self.Options.parse(options, "model")
        self.model: Model = self.options.dynamics
        self.options.refuse_extensions(type(self).__name__, self.infers_rates)
        self.forecast_prior: ForecastPrior | None = None
        self.schedule = Schedule(plan(self.options.schedule, self, self._usual_physics_weights()))
        self.hparams.update(self.options.plain())

    def _usual_physics_weights(self) -> tuple[float, ...]:
        """A network follows drifting rates less closely, and holding it tighter would stiffen the rates.

        With births, though, a slack of years would add up to more than the susceptible there are.
        """
        drifts = any(rate.drift for rate in self.options.rates.values())
        return (3, 30) if drifts and not self.options.demography else (1, 30, 1000)

    def build(self, observations: Observations) -> Self:
        """Size the method for `observations`, and start it at the first guess."""
        self.given = observations
        self._build_dynamics()
        self._build_likelihood()
        guess = self.guess_at(self.observations.collocation()[0])
        self._centre_priors(guess)
        self._start(guess)
        return self

    def _build_dynamics(self) -> None:
        """The model as it is solved, the streams that it has a place for, and its rates."""
        name = type(self).__name__
        options = self.options
        given = self.given
        if given.groups and not self.takes_groups:
            raise InputError(f"{name} cannot fit groups (data.group_by). Use --model PINN or LeastSquares.")
        self.drivers = Drivers(
            options.dynamics, options.all_rates(), options.imports, options.demography, given
        )
        if self.drivers.abrupt and not self.follows_breaks:
            raise InputError(
                f"{name} is too smooth to follow {self.drivers.abrupt[0]}, which changes "
                "abruptly. Use --model LeastSquares, or PINN without hidden layers."
            )
        self.model = options.in_groups(self.drivers.model, given.groups, self.drivers.given_by_group)
        self.observations = matching.to_fit(given, self.model)
        for field, matrix in self.model.equations._asdict().items():
            self.register_buffer(f"_{field}", torch.tensor(matrix), persistent=False)
        self.curves = RateCurves(self.model, self.drivers.curves, options.by_group, self.observations)
        self.curve = self.curves.named

    def _build_likelihood(self) -> None:
        floor = floors(self.curves, self.observations, self.options.initial_state)
        self.register_buffer("floor", torch.tensor(floor))
        self.register_buffer("_shares", self.floor.new_tensor(shares_of(self.model)), persistent=False)
        self._has_floor = floor.any()
        self.sampler = self.sampler_for(self.observations.streams)
        level_floors = {name: floor @ mask for name, mask in self.model.levels.items()}
        self.likelihood = Likelihood(self.observations, self.options.noise, level_floors)

    def _centre_priors(self, guess: FirstGuess) -> None:
        known = self.options.initial_state
        self.curves.start_from(guess.times, guess.rates)
        centre_on_r(self.curves, guess, known)
        sd = initial_sd(self.model, self.observations, known, self.likelihood.relative_noise)
        self.register_buffer("initial_centre", torch.tensor(guess.states[0]))
        self.register_buffer("initial_sd", torch.tensor(sd))

    def sampler_for(self, streams: list[Stream]) -> Sampler:
        sampler = Sampler(streams, self.observations, self.model, self.options.delays_in(self.given.groups))
        if GROWTH in self.curve:  # states are shares of the population of their own day
            middles = self.floor.new_tensor([time for stream in streams for time in stream.middle])
            sampler.units *= self.curve[GROWTH](middles).cpu()
        return sampler

    def usable(self, streams: list[Stream]) -> list[Stream]:
        return matching.usable(streams, self.model)

    def guess_at(self, times: np.ndarray) -> FirstGuess:
        lags = {name: delay.days for name, delay in self.options.delays.items()}
        return coupled_guess(self.curves, self.observations, self.options.initial_state, lags, times)

    def _start(self, guess: FirstGuess) -> None:
        """Create the parameters of the trajectory."""
        raise NotImplementedError

    @property
    def follows_breaks(self) -> bool:
        """Whether the trajectory can bend as sharply as a rate that jumps makes it."""
        return False

    @property
    def equations(self) -> Equations:
        return Equations(*(self.get_buffer(f"_{name}") for name in Equations._fields))

    @property
    def simplices(self) -> Simplices:
        return Simplices(self.floor, self.get_buffer("_shares"))

    @property
    def learned(self) -> list[RateCurve]:
        return self.curves.learned

    def rates(self, times: Tensor) -> Tensor:
        return self.curves.rates(times)

    def initial_state(self) -> Tensor:
        return self(self.sampler.start)[0]

    def expected(self, sampler: Sampler) -> Tensor:
        """What the sampler's streams would show without noise."""
        states = self(sampler.times)
        totals = self._running_totals(sampler, states) if sampler.counted else None
        share = self.curve["population_share"]
        return sampler(states, totals) * (share(sampler.start) if share.learned else share.guess)

    def _running_totals(self, sampler: Sampler, states: Tensor) -> Tensor:
        return self._integrated_flows(sampler, sampler.times, states)

    def _integrated_flows(self, sampler: Sampler, times: Tensor, states: Tensor) -> Tensor:
        """The reported part of each counted flow, integrated from the start by the trapezoid rule."""
        daily = self.daily_counts(sampler, states, self.rates(times), self.curves.reporting(times))
        return nn.functional.pad(torch.cumulative_trapezoid(daily, times, dim=0), (0, 0, 1, 0))

    def daily_counts(self, sampler: Sampler, states: Tensor, rates: Tensor, reporting: Tensor) -> Tensor:
        """`(times, counted streams)`. Of the cases, only each group's share `reporting` is seen."""
        flows = self.equations.flows(states, rates)
        if reporting.shape[-1] == 1:  # the same, in half the operations
            return flows @ sampler.masks * torch.where(sampler.are_cases, reporting, 1.0)
        reported = (flows.unflatten(-1, (reporting.shape[-1], -1)) * reporting[..., None]).flatten(-2)
        return torch.where(sampler.are_cases, reported @ sampler.masks, flows @ sampler.masks)

    def simplex(self, logits: Tensor) -> Tensor:
        """The states that these logits stand for."""
        return self.simplices.states(logits)

    def logits(self, states: Tensor) -> Tensor:
        return self.simplices.logits(states)

    # The objective

    def term_names(self, gauss_newton: bool = False) -> frozenset[str]:
        return frozenset(name for name in self._terms(gauss_newton) if getattr(self.options.weights, name))

    def term(self, name: str, batch: Collocation, loss_settings: LossSettings) -> Tensor:
        rows = self._residuals(name, batch, loss_settings)
        factor = self._factor(name)
        return rows if factor == 1 else rows * factor

    def _factor(self, name: str) -> float:
        # Every rank computes the terms that are not split, so each takes its share of them.
        copies = 1 if name in self._split_terms else ranks.count()
        return math.sqrt(getattr(self.options.weights, name) / copies)

    def _terms(self, gauss_newton: bool) -> set[str]:
        """The names of this method's loss terms, whatever their weights."""
        return {"data", "initial", "constraint"}

    def _residuals(self, name: str, batch: Collocation, loss_settings: LossSettings) -> Tensor:
        if name == "data":
            return self.misfit(self.expected(self.sampler))
        return self._initial_residuals() if name == "initial" else self._constraint_residuals()

    def _initial_residuals(self) -> Tensor:
        gap = self.initial_state() - self.initial_centre
        if self.options.loss == "printed":
            return gap
        return (gap / (self.initial_centre + self.floor)).log1p() / self.initial_sd

    def _constraint_residuals(self) -> Tensor:
        """The priors of the rates, any prior on the forecast, and any bounds on the initial state."""
        rows = [self.curves.prior()]
        if self.forecast_prior:
            rows.append(self.forecast_prior(self.expected(self.forecast_prior.sampler)))
        if self._has_floor or not (self.learned or self.forecast_prior):
            # Nothing else can turn negative, and it is lowest at the start.
            below_zero = (-self.initial_state()).relu() / (self.floor + 1e-30)
            rows.append(below_zero / self.likelihood.relative_noise)
        return torch.cat(rows)

    def misfit(self, expected: Tensor) -> Tensor:
        """The data's residuals, each from its own expected value."""
        if self.options.loss != "printed":
            return self.likelihood(expected)
        rows_a_stream = len(expected) / len(self.observations.streams)
        return (expected - self.likelihood.observed) / self.sampler.units / math.sqrt(rows_a_stream)

    def solved_parameters(self) -> list[nn.Parameter]:
        return list(self.parameters())

    def bounds(self) -> dict[nn.Parameter, tuple[float, float]]:
        return {curve.log_value: curve.bounds for curve in self.learned}

    @torch.no_grad()
    def estimates(self) -> dict[str, float]:
        cut_off = self.floor.new_tensor([self.observations.last_day])
        return {
            curve.name: float(curve(cut_off))
            for curve in self.learned
            if curve.name not in self.curves.of_groups
        }

    def spectrum(self) -> Spectrum | None:
        """The Koopman spectrum, in the methods that have one."""
        return None

    def fit_warnings(self) -> list[str]:
        """What the user should know about this method's result."""
        return matching.left_out(self.given, self.observations) + self.drivers.fit_warnings
