"""What all methods share: the model, its rates, the data and prior terms, and the link to Lightning."""

import math
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from lightning import Callback
from pydantic import Field, NonNegativeFloat, model_validator
from torch import Tensor, nn

from epikoop.data.module import Collocation
from epikoop.data.observations import Observations, Stream
from epikoop.dynamics.model import Equations, Model
from epikoop.errors import InputError, suggest
from epikoop.koopman.spectrum import Spectrum
from epikoop.methods.first_guess import FirstGuess, first_guess, floors
from epikoop.methods.likelihood import Likelihood, NoiseOptions, Sampler
from epikoop.methods.rates import Curve, Rate
from epikoop.options import Options
from epikoop.training import checkpoints, ranks
from epikoop.training.objective import Focus, Objective
from epikoop.training.progress import TensorBoardCurves
from epikoop.training.schedule import Schedule
from epikoop.training.stages import ScheduleOptions, plan


class Weights(Options):
    """Each multiplies the loss term of its name, in the methods that have it. Zero leaves a term out."""

    data: float = Field(1.0, gt=0)
    physics: NonNegativeFloat = 1.0
    koopman: NonNegativeFloat = 1.0
    constraint: NonNegativeFloat = 1.0
    initial: NonNegativeFloat = 1.0
    conservation: NonNegativeFloat = 1.0
    regularisation: NonNegativeFloat = 1.0


class MethodOptions(Options):
    dynamics: Model = Model.named("SEIRD")
    rates: dict[str, Rate] = {}
    initial_state: dict[str, NonNegativeFloat] = {}  # the fractions that are known; the rest is learned
    noise: NoiseOptions = NoiseOptions()
    loss: Literal["standardised", "printed"] = "standardised"
    weights: Weights = Weights()
    schedule: ScheduleOptions = ScheduleOptions()

    def all_rates(self) -> dict[str, Rate]:
        """Every parameter: the model's rates in its order, then the shares between it and the data."""
        rates = {name: self.rates.get(name, Rate()) for name in self.dynamics.rate_names}
        for name in ("reporting", "population_share"):
            share = self.rates.get(name, Rate(fixed=1))
            rates[name] = share.model_copy(update={"upper": min(share.upper, 1.0)})
        return rates

    @model_validator(mode="after")
    def _check(self) -> Self:
        rates = self.all_rates()
        known = {"rates": rates, "initial_state": self.dynamics.compartments}
        for key, names in known.items():
            for name in getattr(self, key):
                if name not in names:
                    raise ValueError(f"{key} has {name!r}, which the model lacks. {suggest(name, names)}")
        for name in self.noise.dispersion:
            if name not in (counted := self.dynamics.counted):
                raise ValueError(
                    f"noise.dispersion has {name!r}, which is not counted. {suggest(name, counted)}"
                )
        for name in rates.keys() - set(self.dynamics.rate_names):
            if not 0 < (rates[name].guess or 1 if rates[name].fixed is None else rates[name].fixed or 0) <= 1:
                raise ValueError(f"rates.{name} must be above 0 and at most 1. Change it.")
        if sum(self.initial_state.values()) > 1 + 1e-9:
            raise ValueError("initial_state sums to more than 1. Give fractions of the population.")
        return self


class Method(Objective):
    """A trajectory `forward(times)` and the rates behind it. The keyword arguments are those of `Options`.

    Sizes depend on the window, so the parameters exist only after `build`, which Lightning's `setup` calls.
    """

    Options: ClassVar[type[MethodOptions]] = MethodOptions
    infers_rates: ClassVar[bool] = True
    _split_terms: ClassVar[frozenset[str]] = frozenset()  # those whose points the ranks share out
    observations: Observations
    floor: Tensor  # see `first_guess.floors`
    initial_centre: Tensor
    initial_sd: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.options: Any = self.Options.parse(options, "model")
        self.model: Model = self.options.dynamics
        self.automatic_optimization = False
        # A network follows drifting rates less closely, and holding it tighter would stiffen the rates.
        drifts = any(rate.drift for rate in self.options.rates.values())
        self.schedule = Schedule(plan(self.options.schedule, self, (3, 30) if drifts else (1, 30, 1000)))
        self.hparams.update(self.options.plain())
        self._log_hyperparams = False

    def build(self, observations: Observations) -> Self:
        """Size the method for `observations`, and start it at the first guess."""
        model, known = self.model, self.options.initial_state
        usable = self.usable(observations.streams)
        if not usable:
            raise InputError(
                f"the data hold {', '.join(stream.name for stream in observations.streams)}, but the model knows "
                f"{', '.join([*model.compartments, *model.counted])}. Match them with --data.columns."
            )
        self.given, self.observations = observations, observations.model_copy(update={"streams": usable})
        observations = self.observations
        self.curves = nn.ModuleList(Curve(*named, observations) for named in self.options.all_rates().items())
        self.curve: dict[str, Curve] = {curve.name: curve for curve in self.curves}  # type: ignore[misc]
        for name, matrix in model.equations._asdict().items():
            self.register_buffer(f"_{name}", torch.tensor(matrix), persistent=False)
        floor = floors(model, observations, known)
        self.register_buffer("floor", torch.tensor(floor))
        self._has_floor = bool(floor.any())
        self.sampler = Sampler(usable, observations, model)
        self.likelihood = Likelihood(
            observations, self.options.noise, dict(zip(model.compartments, floor, strict=True))
        )

        guess = self.guess_at(observations.collocation()[0])
        for name, values in zip(model.rate_names, guess.rates.T, strict=True):
            if self.curve[name].learned:
                self.curve[name].start_from(guess.times, values)
        # Counts say nothing of who had recovered or died before the window, so those stay near the guess.
        vague = model.equations.source_of.any(axis=1) | (not observations.counts)
        sd = np.where(
            np.isin(model.compartments, list(known)),
            self.likelihood.relative_noise / 100,
            np.where(vague, 2.0, 0.3),
        )
        self.register_buffer("initial_centre", torch.tensor(guess.states[0]))
        self.register_buffer("initial_sd", torch.tensor(sd))
        self._start(guess)
        return self

    def usable(self, streams: list[Stream]) -> list[Stream]:
        return [
            s for s in streams if s.name in (self.model.counted if s.is_count else self.model.compartments)
        ]

    def guess_at(self, times: np.ndarray) -> FirstGuess:
        return first_guess(self.model, self.observations, self.curve, self.options.initial_state, times)

    def _start(self, guess: FirstGuess) -> None:
        """Create the parameters of the trajectory."""
        raise NotImplementedError

    @property
    def equations(self) -> Equations:
        return Equations(*(self.get_buffer(f"_{name}") for name in Equations._fields))

    @property
    def learned(self) -> list[Curve]:
        return [curve for curve in self.curve.values() if curve.learned]

    def rates(self, times: Tensor) -> Tensor:
        return torch.stack([self.curve[name](times) for name in self.model.rate_names], dim=1)

    def initial_state(self) -> Tensor:
        return self(self.sampler.times[:1])[0]

    def expected(self, sampler: Sampler) -> Tensor:
        """What the sampler's streams would show without noise."""
        times, counts = sampler.times, None
        states = self(times)
        if (share := self.curve["population_share"]).guess != 1 or share.learned:
            states = states * share(times)[:, None]  # flows scale with the states, as only shares infect
        if sampler.counted:
            counts = self.equations.flows(states, self.rates(times)) @ sampler.masks
            seen = [
                self.curve["reporting"](times) if n == "cases" else torch.ones_like(times)
                for n in sampler.counted
            ]
            counts = counts * torch.stack(seen, dim=1)
        return sampler(states, counts)

    def simplex(self, logits: Tensor) -> Tensor:
        """States that sum to 1, from each compartment's log-odds against the first."""
        return nn.functional.pad(logits, (1, 0)).softmax(-1) * (1 + self.floor.sum()) - self.floor

    def logits(self, states: Tensor) -> Tensor:
        logs = (states + self.floor).clamp(min=1e-300).log()
        return logs[..., 1:] - logs[..., :1]

    # The objective

    def term_names(self, gauss_newton: bool = False) -> frozenset[str]:
        return frozenset(name for name in self._terms(gauss_newton) if getattr(self.options.weights, name))

    def term(self, name: str, batch: Collocation, focus: Focus) -> Tensor:
        rows, factor = self._residuals(name, batch, focus), self._factor(name)
        return rows if factor == 1 else rows * factor

    def _factor(self, name: str) -> float:
        # Every rank computes the terms that are not split, so each takes its share of them.
        return math.sqrt(
            getattr(self.options.weights, name) / (1 if name in self._split_terms else ranks.count())
        )

    def _terms(self, gauss_newton: bool) -> set[str]:
        return {"data", "initial", "constraint"}

    def _residuals(self, name: str, batch: Collocation, focus: Focus) -> Tensor:
        printed = self.options.loss == "printed"
        if name == "data":
            expected = self.expected(self.sampler)
            if printed:
                rows_a_stream = len(expected) / len(self.observations.streams)
                return (expected - self.likelihood.observed) / self.sampler.units / math.sqrt(rows_a_stream)
            return self.likelihood(expected)
        if name == "initial":
            if printed:
                return self.initial_state() - self.initial_centre
            return (
                (self.initial_state() + self.floor) / (self.initial_centre + self.floor)
            ).log() / self.initial_sd
        rows = [curve.prior() for curve in self.learned]
        if self._has_floor or not rows:  # nothing else can turn negative, and it is lowest at the start
            rows.append(
                (-self.initial_state()).relu() / (self.floor + 1e-30) / self.likelihood.relative_noise
            )
        return torch.cat(rows)

    def solved_parameters(self) -> list[nn.Parameter]:
        return list(self.parameters())

    def bounds(self) -> dict[nn.Parameter, tuple[float, float]]:
        return {curve.log_value: curve.bounds for curve in self.learned}

    @torch.no_grad()
    def estimates(self) -> dict[str, float]:
        cut_off = self.floor.new_tensor([self.observations.last_day])
        return {curve.name: float(curve(cut_off)) for curve in self.learned}

    def spectrum(self) -> Spectrum | None:
        """The Koopman spectrum, in the methods that have one."""
        return None

    def cautions(self) -> list[str]:
        """What the user should know about this method's result."""
        unused = [stream.name for stream in self.given.streams if stream not in self.observations.streams]
        return [f"The model has no place for {', '.join(unused)}, so it was not fitted."] if unused else []

    # Lightning's hooks

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in ("64-true", "32-true"):  # the latter leaves our float64 alone
            raise InputError("trainer.precision: the fit needs float64. Use 64-true.")
        if not hasattr(self, "observations"):
            self.build(self.trainer.datamodule.observations)  # type: ignore[attr-defined]

    def configure_callbacks(self) -> list[Callback]:
        return [self.schedule, TensorBoardCurves(self.schedule)]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """One for each stage, so that a checkpoint pairs them up at any point."""
        return [stage.optimizer(self) for stage in self.schedule.stages]

    def training_step(self, batch: Collocation) -> None:
        self.schedule.advance(self, self.trainer.strategy._lightning_optimizers, batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hyper_parameters"] = self.options.plain()
        checkpoint["epikoop"] = {
            "format": checkpoints.FORMAT,
            "method": type(self).__name__,
            "observations": self.given.plain(),
            "schedule": self.schedule.progress(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not hasattr(self, "observations"):
            self.build(Observations.parse(checkpoint["epikoop"]["observations"]))
        self.schedule.restore(checkpoint["epikoop"]["schedule"])
