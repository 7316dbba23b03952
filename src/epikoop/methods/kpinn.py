"""The Koopman-enhanced PINN (Zinihi, Ehrhardt and Sidi Ammi, 2026)."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from epikoop.data.collocation import Collocation
from epikoop.data.observations import Observations
from epikoop.errors import InputError
from epikoop.koopman import growth, validation
from epikoop.koopman.anchored import Anchored
from epikoop.koopman.corridor import Corridor
from epikoop.koopman.dictionaries import dictionary_of
from epikoop.koopman.region import USUAL_TRANSMISSION, Region
from epikoop.koopman.spectrum import Spectrum
from epikoop.methods import regions
from epikoop.methods.latent_flow import LatentFlow
from epikoop.methods.networks.encoder import Encoder
from epikoop.methods.networks.koopman import KoopmanNetwork
from epikoop.methods.networks.linear_flow import LinearFlow
from epikoop.methods.pinn import PINN, PINNOptions
from epikoop.parameters.first_guess import FirstGuess
from epikoop.solving import ranks
from epikoop.solving.flat import assign
from epikoop.training.objective import POLISH, LossSettings

_THROUGH_THE_OPERATOR = frozenset({"data", "initial", "constraint"})
_FARTHEST_RATES = 3.0  # times or over those of the region: a line search may try anything
_CHECK_EVERY = 50  # steps of Adam, after which the encoder may be good enough
_GOOD_ENOUGH = 0.1  # of the errors past which an operator is rough
_MOST_MODES = 400  # of the flow that carries the fitted trajectory


class KPINNOptions(PINNOptions):
    latent: Literal["auto", "operator", "flow"] = "auto"
    encoder: Literal["network", "dictionary"] = "network"
    units: int = Field(40, ge=2, le=200)
    transmission_range: tuple[
        Annotated[float, Field(ge=0.01, le=1)], Annotated[float, Field(ge=1, le=10)]
    ] = USUAL_TRANSMISSION

    @property
    def why_flow(self) -> str | None:
        reasons = {
            "the encoder is the fixed dictionary": self.encoder == "dictionary",
            "the loss is the printed one": self.loss == "printed",
            "model.latent is flow": self.latent == "flow",
        }
        return next((reason for reason, applies in reasons.items() if applies), None)


class KPINN(PINN):
    """Learns the rates together with an encoder, a generator `K(θ)` and a decoder, so that
    `decode(exp(K t) encode(x))` solves the model from any state `x` near the fitted outbreak.

    With constant rates the operator holds for whole outbreaks, and Adam and L-BFGS fit the data through it.
    With changing rates or groups it holds for some weeks at a time, and is solved around the PINN's fit.
    Levenberg-Marquardt polishes the rates on the PINN's network, which is held to the equations themselves.

    Args:
        latent: `operator`; `flow`, which learns the one trajectory only; or `auto`, which takes the
            operator where it can serve. `why_no_operator` says why not.
        units: of the encoder, while it is trained. The final operator has seven times as many.
        transmission_range: the least and the most transmission at which it is to hold, over the fitted one.
        **options: the other `model` keys of a config, such as `dynamics`, `rates` and `schedule`.

    Example:
        >>> model = epikoop.fit(config="mpox/kpinn").method
        >>> start = torch.tensor([0.88, 0.012, 0.008, 0.1, 0.0], dtype=torch.float64)
        >>> fewer_contacts = model.generator_at(beta=0.2)
        >>> day_50 = model.decode(torch.matrix_exp(50 * fewer_contacts) @ model.encode(start))
    """

    Options = KPINNOptions
    koopman: KoopmanNetwork
    encoder: Encoder  # in its place, without an operator
    guessed: Tensor  # the network's weights and the rates at the first guess
    _encoder_is_trained = False
    _kept: tuple[int, dict[str, Any]] | None = None  # what follows from the operator at that step

    @property
    def generator(self) -> Tensor:
        """`K` in `dz/dt = K z`, at the fitted rates. Changing ones are taken at the cut-off."""
        return self.flow.generator if self._has_encoder else self.generator_at()

    def generator_at(self, day: float | Tensor | None = None, /, **rates: float | Tensor) -> Tensor:
        """`K` with these rates in place of the fitted ones, as in `generator_at(beta=0.2)`.

        It is differentiable in them. Tensors of rates or days give a `K` for each entry, in leading axes.
        The other rates are those of the `day`, which by default is the cut-off.
        """
        operator, region = self._anchored, self._keep("region", self.region)
        days = np.asarray(region.cut_off if day is None else torch.as_tensor(day).detach().cpu(), dtype=float)
        fitted = self.floor.new_tensor(regions.rates_on(self, days))
        return operator.generator(validation.changed_rates(region, fitted, rates))

    @property
    def initial_latent(self) -> Tensor:
        """The latent state on day 0, from which `generator` gives the fitted trajectory."""
        return self.flow.start if self._has_encoder else self._anchored.start

    def encode(self, states: Tensor) -> Tensor:
        """From states `(..., states)` to latent states. Warns of any outside the region."""
        if self._has_encoder:
            return LatentFlow(self).encode(states)
        latent = self._anchored.encode(states)
        validation.check_leverage(latent, float(self.koopman.max_leverage))
        return latent

    def decode(self, latent: Tensor) -> Tensor:
        """From latent states to states `(..., states)`."""
        return (LatentFlow(self) if self._has_encoder else self._anchored).decode(latent)

    def forward(self, times: Tensor) -> Tensor:
        if not self._on_operator:
            return super().forward(times)
        centre, rates = self.koopman.rates, self._constant_rates()
        near = rates.clamp(centre / _FARTHEST_RATES, centre * _FARTHEST_RATES)
        is_signed = centre.new_tensor(regions.units(self)) > 0
        return self._roll_out(torch.where(is_signed, rates, near), times)

    def _roll_out(self, rates: Tensor, times: Tensor) -> Tensor:
        start = self.states_of(self.initial_logits)
        return self._solved.operator.trajectory(start, rates, times, float(self.koopman.step))

    def _constant_rates(self) -> Tensor:
        return self.rates(self.floor.new_zeros(1))[0]

    def initial_state(self) -> Tensor:
        return self.states_of(self.initial_logits) if self._on_operator else super().initial_state()

    def region(self) -> Region:
        """The outbreaks around the fit as it stands."""
        return regions.around(self)

    def spectrum(self) -> Spectrum | None:
        """The operator's modes, or in a corridor the leading one of each day."""
        return self._keep("spectrum", self._modes) if self.has_operator else None

    def _modes(self) -> Spectrum:
        if isinstance(region := self.region(), Corridor):
            return growth.over_time(self._solved.operator, region)
        return self._solved.spectrum(region, self.options.weights.koopman)

    def own_metrics(self) -> dict[str, float]:
        return (
            {"operator_error": self._solved.accuracy(self.region).along_the_fit} if self.has_operator else {}
        )

    def fit_warnings(self) -> list[str]:
        of_operator = self._solved.accuracy(self.region).warnings(self.system) if self.has_operator else []
        return super().fit_warnings() + of_operator

    # What carries the trajectory, and what spans the latent space

    @property
    def has_operator(self) -> bool:
        return not self.why_no_operator

    @property
    def why_no_operator(self) -> str | None:
        if self.options.why_flow:
            return self.options.why_flow
        if self._on_flow and regions.needs_corridor(self):
            return "it was fitted by a release that had none for such a model"
        return regions.why_too_large(self.system)

    @property
    def _on_flow(self) -> bool:
        return bool(self.options.why_flow or self.grid_choices.get("on_flow"))

    @property
    def _has_encoder(self) -> bool:
        return self._on_flow and not self.has_operator

    @property
    def _holds_throughout(self) -> bool:
        return self.has_operator and not regions.needs_corridor(self)

    @property
    def _on_operator(self) -> bool:
        """From the first step until the polish begins."""
        reached = [stage.name for stage in self.schedule.stages[: self.schedule.index + 1]]
        return hasattr(self, "guessed") and self.koopman.is_solved and bool(reached) and POLISH not in reached

    @property
    def flow(self) -> LinearFlow:
        """The basis, if that is a flow. Or else one that is as fine."""
        if isinstance(self.basis, LinearFlow):
            return self.basis
        span, choices = self.observations.span, self.grid_choices
        resolution = max(choices["resolution"], span / _MOST_MODES)
        return LinearFlow.resolving(span, resolution, choices["onset"]).to(self.floor.device)

    @property
    def _solved(self) -> KoopmanNetwork:
        if not self.has_operator:
            raise InputError(f"this K-PINN has no operator, since {self.why_no_operator}. Use a scenario.")
        if not self.koopman.is_solved:
            self.koopman.solve_best(self.region(), self.options.weights.koopman)
        return self.koopman

    @property
    def _anchored(self) -> Anchored:
        def anchor() -> Anchored:
            operator, flow = self._solved.operator, self.flow
            step = max(self.observations.collocation_step / 4, self.observations.span / (10 * _MOST_MODES))
            times = self.floor.new_tensor(self.observations.grid(step))
            rates = self._constant_rates() if self._holds_throughout else None
            return Anchored.through(operator, rates, self(times), step, flow.generator, flow(times)[0])

        return self._keep("anchored", anchor)

    @torch.no_grad()
    def _keep(self, name: str, make: Callable[[], Any]) -> Any:
        """Until the fit moves on."""
        if not self._kept or self._kept[0] != self.schedule.step:
            self._kept = self.schedule.step, {}
        kept = self._kept[1]
        return kept[name] if name in kept else kept.setdefault(name, make())

    # Building

    def build(self, observations: Observations) -> Self:
        for name in ("initial_logits", "koopman", "guessed", "encoder"):  # if a checkpoint asks for others
            if hasattr(self, name):
                delattr(self, name)
        if self._on_flow and observations.groups:
            raise InputError(
                f"KPINN cannot fit groups (data.group_by) if {self.why_no_operator}. Change that."
            )
        return super().build(observations)

    @property
    def follows_breaks(self) -> bool:
        return not self._on_flow and super().follows_breaks

    def _basis(self, span: float, resolution: float, onset: float) -> nn.Module:
        if not self._on_flow:
            return super()._basis(span, resolution, onset)
        is_fixed = self.options.encoder == "dictionary"
        size = len(dictionary_of(self.system, "d2").names) if is_fixed else None
        return LinearFlow.resolving(span, resolution, onset, size)

    def _start(self, guess: FirstGuess) -> None:
        """On a finer grid, the operator stays."""
        if self.options.latent == "operator" and (reason := self.why_no_operator):
            raise InputError(f"model.latent cannot be operator, since {reason}. Set it to auto.")
        super()._start(guess)
        if self._has_encoder:
            LatentFlow(self).create_encoder(guess)
        elif self.has_operator and not hasattr(self, "koopman"):
            self.koopman = KoopmanNetwork(self.system, self.options.units)
            if self._holds_throughout:
                self.initial_logits = nn.Parameter(self.logits(torch.tensor(guess.states[0])))
        if self._holds_throughout:
            self.register_buffer("guessed", parameters_to_vector(super().solved_parameters()).detach())

    def progress(self) -> dict[str, Any]:
        return super().progress() | {"encoder_is_trained": self._encoder_is_trained}

    def restore(self, progress: dict[str, Any]) -> None:
        """A checkpoint that does not say whether the encoder is trained has a flow for its basis."""
        self._encoder_is_trained = progress.get("encoder_is_trained", False)
        implied = {} if "encoder_is_trained" in progress else {"on_flow": True}
        super().restore(progress | {"grid": implied | progress.get("grid", {})})

    # Training

    def _terms(self, gauss_newton: bool) -> set[str]:
        # A trainable encoder can follow any flow, so Gauss-Newton leaves it to `solve_remaining_parameters`.
        is_left = gauss_newton and self.options.encoder != "dictionary"
        has_term = (self._has_encoder or self._holds_throughout) and not is_left
        return super()._terms(gauss_newton) | ({"koopman"} if has_term else set())

    def stage_terms(self, stage: str) -> frozenset[str]:
        if not self._holds_throughout or stage == POLISH:
            return super().stage_terms(stage)
        koopman = frozenset({"koopman"})
        through = _THROUGH_THE_OPERATOR | self.extra_terms
        terms = {"pretrain": koopman, "joint": koopman | through, "lbfgs": through}
        return terms[stage] & self.term_names()

    def wanted_region(self) -> Region | None:
        return (
            self.region()
            if self._holds_throughout and self.schedule.current in ("pretrain", "joint")
            else None
        )

    def _residuals(self, name: str, batch: Collocation, loss_settings: LossSettings) -> Tensor:
        if name == "koopman":
            return LatentFlow(self).residuals(batch)
        return super()._residuals(name, batch, loss_settings)

    def residuals(self, batch: Collocation, loss_settings: LossSettings) -> dict[str, Tensor]:
        """The data see the operator as given. Or the encoder would bend it, to fit them at wrong rates."""
        if not self._holds_throughout:
            return super().residuals(batch, loss_settings)
        found = {}
        if batch.states:
            weight = self.options.weights.koopman
            errors = self.koopman.errors(batch.states, weight, is_frozen=self._encoder_is_trained)
            if "koopman" in loss_settings.terms:
                found["koopman"] = errors * weight**0.5
        others = loss_settings.terms - {"koopman"}
        if self._on_operator:
            others &= _THROUGH_THE_OPERATOR | self.extra_terms
        return found | super().residuals(batch, loss_settings._replace(terms=others))

    def has_little_to_gain(self, stage: str, steps: int) -> bool:
        """The encoder rests for as long as the operator that it would give in the end is good enough."""
        if not self._holds_throughout or stage not in ("pretrain", "joint"):
            return False
        current = self.schedule.stages[self.schedule.index]
        is_first = stage == "pretrain" and steps <= current.stride
        if (is_first or steps % _CHECK_EVERY < current.stride) and steps < current.options.steps:
            shortfall = self.koopman.shortfall_if_widened(self.region(), self.options.weights.koopman)
            self._encoder_is_trained = not ranks.total(self.floor.new_tensor(float(shortfall > _GOOD_ENOUGH)))
        return stage == "pretrain" and self._encoder_is_trained

    def step_scales(self) -> dict[nn.Parameter, Tensor | float]:
        return {} if self._holds_throughout else super().step_scales()

    def solved_parameters(self) -> list[nn.Parameter]:
        if self._holds_throughout and not any(stage.name == POLISH for stage in self.schedule.stages):
            return [*self.curves.parameters(), self.initial_logits]
        return super().solved_parameters()

    @property
    def _solves_all_weights(self) -> bool:
        return self.options.encoder == "dictionary" or super()._solves_all_weights  # so few modes must move

    @property
    def states_are_local(self) -> bool:
        return super().states_are_local and not self._on_operator

    def solve_remaining_parameters(self) -> None:
        """A corridor's operator is solved when it is next asked for, since many refits never ask."""
        self._kept = None
        if self._has_encoder:
            LatentFlow(self).regress_encoder()
        elif self.has_operator and not self._holds_throughout:
            self.koopman.forget()

    @torch.no_grad()
    def begin(self, stage: str | None) -> None:
        super().begin(stage)
        self._kept = None
        weight = self.options.weights.koopman
        if not self._holds_throughout:
            if self.has_operator:
                self.koopman.forget()
        elif stage == "lbfgs":
            self.koopman.solve_wide(self.region(), weight)
        elif stage is None:
            self.koopman.solve_best(self.region(), weight)
        elif stage == POLISH and self.koopman.is_solved:
            self._hand_over()

    def _hand_over(self) -> None:
        """Start the network on the operator's trajectory, unless that fits worse than the first guess did."""
        batch = Collocation.of(self.observations, device=self.floor.device)
        self._follow(batch.times, self._roll_out(self._constant_rates(), batch.times), ridge=1e-8)
        parameters = self.solved_parameters()
        loss_settings = self.schedule.stages[self.schedule.index].loss_settings
        trained = parameters_to_vector(parameters)
        with ranks.sharing(1):
            loss = self.losses(batch, loss_settings)["total"]
            assign(parameters, self.guessed)
            if loss < self.losses(batch, loss_settings)["total"]:
                assign(parameters, trained)
