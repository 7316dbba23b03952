"""The Koopman-enhanced PINN (Zinihi, Ehrhardt and Sidi Ammi, 2026)."""

from typing import Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from epikoop.data.collocation import Collocation
from epikoop.errors import InputError
from epikoop.koopman import validation
from epikoop.koopman.anchored import Anchored
from epikoop.koopman.region import Region
from epikoop.koopman.spectrum import Spectrum
from epikoop.methods.latent_flow import LatentFlow, LatentFlowOptions
from epikoop.methods.networks.koopman import KoopmanNetwork
from epikoop.parameters.first_guess import FirstGuess
from epikoop.solving import ranks
from epikoop.solving.flat import assign
from epikoop.training.objective import POLISH, LossSettings

_THROUGH_THE_OPERATOR = frozenset({"data", "initial", "constraint"})
_FARTHEST_RATES = 3.0  # times or over those of the region: a line search may try anything
_MOST_COMPARTMENTS = 12  # the error grows with the dimension: 1e-4 at five, and 2e-3 at eight


class KPINNOptions(LatentFlowOptions):
    latent: Literal["auto", "operator", "flow"] = "auto"
    units: int = Field(40, ge=2, le=200)


class KPINN(LatentFlow):
    """Learns the rates together with an encoder, a generator `K(θ)` and a decoder, so that
    `decode(exp(K t) encode(x))` solves the model from any state `x` near the fitted outbreak.

    Adam and L-BFGS fit the data through that operator. Levenberg-Marquardt then polishes the rates on a
    flow of the one trajectory, which is held to the equations themselves, and the operator is centred there.

    Args:
        latent: `operator`; `flow`, which learns the one trajectory only; or `auto`, which takes the
            operator where it can serve. `why_no_operator` says why not, as when a rate drifts.
        units: of the encoder, while it is trained. The final operator has seven times as many.
        **options: the other `model` keys of a config, such as `dynamics`, `rates` and `schedule`.

    Example:
        >>> model = epikoop.fit(config="mpox/kpinn").method
        >>> start = torch.tensor([0.88, 0.012, 0.008, 0.1, 0.0], dtype=torch.float64)
        >>> fewer_contacts = model.generator_at(beta=0.2)
        >>> day_50 = model.decode(torch.matrix_exp(50 * fewer_contacts) @ model.encode(start))
    """

    Options = KPINNOptions
    koopman: KoopmanNetwork
    guessed: Tensor  # the flow's weights and the rates at the first guess
    _spectrum: Spectrum | None = None
    _anchor: tuple[int, Anchored] | None = None  # with the step of training at which it was made

    @property
    def generator(self) -> Tensor:
        """`K` in `dz/dt = K z`, at the fitted rates."""
        return self.generator_at() if self.has_operator else super().generator

    def generator_at(self, **rates: float) -> Tensor:
        """`K` with these rates in place of the fitted ones, as in `generator_at(beta=0.2)`."""
        if not self.has_operator:
            raise InputError(f"this K-PINN has no operator, since {self.why_no_operator}. Use a scenario.")
        operator = self._anchored
        return operator.generator(self.floor.new_tensor(validation.changed_rates(self.region(), rates)))

    @property
    def initial_latent(self) -> Tensor:
        """The latent state on day 0, from which `generator` gives the fitted trajectory."""
        return self._anchored.start if self.has_operator else super().initial_latent

    def encode(self, states: Tensor) -> Tensor:
        """From states `(..., states)` to latent states. Warns of any outside the region."""
        if not self.has_operator:
            return super().encode(states)
        latent = self._anchored.encode(states)
        validation.check_leverage(latent, float(self.koopman.max_leverage))
        return latent

    def decode(self, latent: Tensor) -> Tensor:
        """From latent states to states `(..., states)`."""
        return self._anchored.decode(latent) if self.has_operator else super().decode(latent)

    def forward(self, times: Tensor) -> Tensor:
        if not self._on_operator:
            return super().forward(times)
        centre = self.koopman.rates
        rates = self._rates()
        near = rates.clamp(centre / _FARTHEST_RATES, centre * _FARTHEST_RATES)
        rates = torch.where(centre.new_tensor(self._units) > 0, rates, near)
        return self._roll_out(rates, times)

    def _roll_out(self, rates: Tensor, times: Tensor) -> Tensor:
        operator = self._solved.operator
        return operator.trajectory(
            self.states_of(self.initial_logits), rates, times, float(self.koopman.step)
        )

    def initial_state(self) -> Tensor:
        return self.states_of(self.initial_logits) if self._on_operator else super().initial_state()

    def spectrum(self) -> Spectrum | None:
        """The operator's modes. Those are spurious that move when its seed and its span change."""
        if self.has_operator and self._spectrum is None:
            weight = self.options.weights.koopman
            self._spectrum = self._solved.spectrum(self.region(), self.equations, weight)
        return self._spectrum

    @torch.no_grad()
    def fit_warnings(self) -> list[str]:
        found = super().fit_warnings()
        if not self.has_operator:
            return found
        days = self.floor.new_tensor(self.observations.days)
        forecast = self(days[days >= int(self.observations.last_day)])
        return found + validation.operator_warnings(self._solved.operator, self.region(), forecast)

    # Which of the two carries the trajectory

    @property
    def has_operator(self) -> bool:
        return not self.why_no_operator

    @property
    def why_no_operator(self) -> str | None:
        options = self.options
        curves = getattr(self, "curve", {})  # they come with the data
        varying = [name for name in self.system.parameters if name in curves and curves[name].varies]
        is_large = len(self.system.states) > _MOST_COMPARTMENTS and options.latent == "auto"
        obstacles = {
            "a flow has a known size": self.system.sizes,
            "a formula has a network": self.system.networks,
            "a formula depends on the time": self.system.uses_time,
            f"{' and '.join(varying)} can change with time": varying,
            "the encoder is the fixed dictionary": options.encoder == "dictionary",
            "the loss is the printed one": options.loss == "printed",
            f"the model has over {_MOST_COMPARTMENTS} compartments": is_large,
            "model.latent is flow": options.latent == "flow",
        }
        return next((reason for reason, applies in obstacles.items() if applies), None)

    @property
    def _on_operator(self) -> bool:
        """From the first step until the polish begins."""
        reached = [stage.name for stage in self.schedule.stages[: self.schedule.index + 1]]
        return self.has_operator and self.koopman.is_solved and bool(reached) and POLISH not in reached

    @property
    def _solved(self) -> KoopmanNetwork:
        if not self.koopman.is_solved:
            self._solve_operator()
        return self.koopman

    @property
    @torch.no_grad()
    def _anchored(self) -> Anchored:
        if not self._anchor or self._anchor[0] != self.schedule.step:
            operator = self._solved.operator
            step = self.observations.collocation_step / 4
            times = self.floor.new_tensor(self.observations.grid(step))
            basis = self.basis(times)[0]
            flow = self.basis.slopes(torch.ones_like(basis[0]).diag()).T
            anchored = Anchored.through(operator, self._rates(), self(times), step, flow, basis)
            self._anchor = self.schedule.step, anchored
        return self._anchor[1]

    def _rates(self) -> Tensor:
        return self.rates(self.floor.new_zeros(1))[0]

    @torch.no_grad()
    def region(self) -> Region:
        """The outbreaks around the fit as it stands."""
        initial = self.system.rescaled(self.initial_state().clamp(min=0).cpu().numpy())
        return Region(self.system, initial, self._rates().cpu().numpy(), self.observations.span, self._units)

    @property
    def _units(self) -> np.ndarray:
        """Of the rates that have either sign, and 0 for the others."""
        return np.array([self.curve[name].unit * self.curve[name].signed for name in self.system.parameters])

    def _solve_operator(self) -> None:
        self.koopman.solve_wide(self.region(), self.equations, self.options.weights.koopman)

    # Training

    def _start(self, guess: FirstGuess) -> None:
        if self.options.latent == "operator" and (reason := self.why_no_operator):
            raise InputError(f"model.latent cannot be operator, since {reason}. Set it to flow.")
        for name in ("initial_logits", "koopman", "guessed"):  # from before an older checkpoint was met
            if hasattr(self, name):
                delattr(self, name)
        if self.has_operator:
            self.initial_logits = nn.Parameter(self.logits(torch.tensor(guess.states[0])))
        super()._start(guess)

    def _start_again(self, guess: FirstGuess) -> None:
        """Only the flow has a grid."""
        kept = {name: getattr(self, name) for name in ("initial_logits", "koopman") if self.has_operator}
        super()._start_again(guess)
        for name, part in kept.items():
            setattr(self, name, part)

    def _start_encoder(self, guess: FirstGuess) -> None:
        if self.has_operator:
            self.koopman = KoopmanNetwork(self.system, self.options.units)
            self.register_buffer("guessed", parameters_to_vector(super().solved_parameters()).detach())
        else:
            super()._start_encoder(guess)

    def stage_terms(self, stage: str) -> frozenset[str]:
        if not self.has_operator or stage == POLISH:
            return super().stage_terms(stage)
        koopman = frozenset({"koopman"})
        through = _THROUGH_THE_OPERATOR | self.extra_terms
        terms = {"pretrain": koopman, "joint": koopman | through, "lbfgs": through}
        return terms[stage] & self.term_names()

    def wanted_region(self) -> Region | None:
        return self.region() if self.has_operator and self.schedule.current in ("pretrain", "joint") else None

    def residuals(self, batch: Collocation, loss_settings: LossSettings) -> dict[str, Tensor]:
        """The data see the operator as given. Or the encoder would bend it, to fit them at wrong rates."""
        if not self.has_operator:
            return super().residuals(batch, loss_settings)
        found = {}
        if batch.states:
            weight = self.options.weights.koopman
            errors = self.koopman.errors(
                batch.states, self.equations, weight
            )  # this solves the operator, too
            if "koopman" in loss_settings.terms:
                found["koopman"] = errors * weight**0.5
        others = loss_settings.terms - {"koopman"}
        if self._on_operator:
            others &= _THROUGH_THE_OPERATOR | self.extra_terms
        return found | super().residuals(batch, loss_settings._replace(terms=others))

    def step_scales(self) -> dict[nn.Parameter, Tensor | float]:
        return {} if self.has_operator else super().step_scales()

    def solved_parameters(self) -> list[nn.Parameter]:
        polished = any(stage.name == POLISH for stage in self.schedule.stages)
        if self.has_operator and not polished:
            return [*self.curves.parameters(), self.initial_logits]
        return super().solved_parameters()

    @property
    def states_are_local(self) -> bool:
        return super().states_are_local and not (hasattr(self, "koopman") and self._on_operator)

    def solve_remaining_parameters(self) -> None:
        if not self.has_operator:
            super().solve_remaining_parameters()

    @torch.no_grad()
    def begin(self, stage: str | None) -> None:
        super().begin(stage)
        self._spectrum = self._anchor = None
        if self.has_operator and stage in ("lbfgs", None):
            self._solve_operator()
        elif self.has_operator and stage == POLISH and self.koopman.is_solved:
            self._hand_over()

    def _hand_over(self) -> None:
        """Start the flow on the operator's trajectory, unless that fits worse than the first guess did."""
        batch = Collocation.of(self.observations, device=self.floor.device)
        self._follow(batch.times, self._roll_out(self._rates(), batch.times), ridge=1e-8)
        parameters = self.solved_parameters()
        loss_settings = self.schedule.stages[self.schedule.index].loss_settings
        trained = parameters_to_vector(parameters)
        with ranks.sharing(1):
            loss = self.losses(batch, loss_settings)["total"]
            assign(parameters, self.guessed)
            if loss < self.losses(batch, loss_settings)["total"]:
                assign(parameters, trained)
