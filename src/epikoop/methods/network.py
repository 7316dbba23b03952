"""The physics-informed part: a basis of functions of time, a decoder, and the equations' residuals."""

from functools import partial
from itertools import pairwise
from typing import Annotated, ClassVar

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn
from torch.func import jacrev

from epikoop.data.module import Collocation
from epikoop.errors import InputError
from epikoop.methods.first_guess import FirstGuess
from epikoop.methods.method import Method
from epikoop.methods.options import MethodOptions
from epikoop.training.objective import Focus

_WEIGHT_SD = 1e4  # of the prior on the weights: it only settles what the data and equations leave open
_MOST_WEIGHTS = 12_000


class NetworkOptions(MethodOptions):
    resolution: PositiveFloat | None = None  # days for each basis function; by default from the window
    hidden: Annotated[tuple[Annotated[int, Field(ge=1, le=512)], ...], Field(max_length=8)] = ()
    warm_start: bool = True  # start the last layer at the first guess, not at random


class Perceptron(nn.Module):
    """Layers of tanh units, perhaps none, and then a linear readout."""

    def __init__(self, *sizes: int) -> None:
        super().__init__()
        *hidden, self.readout = (nn.Linear(*pair, dtype=torch.float64) for pair in pairwise(sizes))
        self.hidden = nn.ModuleList(hidden)
        for layer in (*hidden, self.readout):
            nn.init.xavier_normal_(layer.weight)

    def features(self, inputs: Tensor) -> Tensor:
        for layer in self.hidden:
            inputs = layer(inputs).tanh()
        return inputs

    def forward(self, inputs: Tensor) -> Tensor:
        return self.readout(self.features(inputs))

    def features_with_slopes(self, inputs: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """What the readout reads, and its time derivative, in one forward pass."""
        for layer in self.hidden:
            inputs = layer(inputs).tanh()
            slopes = (1 - inputs**2) * nn.functional.linear(slopes, layer.weight)  # type: ignore[arg-type]
        return inputs, slopes

    def read_out(self, features: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        return self.readout(features), nn.functional.linear(slopes, self.readout.weight)


@torch.no_grad()
def regress(layer: nn.Linear, inputs: Tensor, targets: Tensor, ridge: float) -> None:
    """Set `layer` to the ridge regression of `targets` on `inputs`."""
    design = nn.functional.pad(inputs, (0, 1), value=1.0)
    penalty = ridge * torch.eye(design.shape[1], dtype=design.dtype, device=design.device)
    solution = torch.linalg.solve(design.T @ design + penalty, design.T @ targets)
    layer.weight.copy_(solution[:-1].T)
    layer.bias.copy_(solution[-1])


class NetworkMethod(Method):
    """`basis(times)` gives functions of time and their derivatives; `decoder` turns them into states."""

    Options: ClassVar[type[MethodOptions]] = NetworkOptions
    _split_terms = frozenset({"physics", "koopman"})

    def forward(self, times: Tensor) -> Tensor:
        return self.decode(self.basis(times)[0])

    def decode(self, latent: Tensor) -> Tensor:
        return self.simplex(self.decoder(latent))

    def _basis(self, span: float, resolution: float, onset: float) -> nn.Module:
        """A basis that resolves `resolution` days over the span, and `onset` days at its start."""
        raise NotImplementedError

    def _start(self, guess: FirstGuess) -> None:
        step = self.observations.collocation_step
        resolution = max(self.options.resolution or self._usual_resolution(), 1.5 * step)
        self.basis = self._basis(
            self.observations.span, resolution, step * (3 if self.observations.counts else 0.5)
        )
        values = self.basis(torch.tensor(guess.times))[0]
        targets = self.logits(torch.tensor(guess.states))
        self.decoder = Perceptron(values.shape[1], *self.options.hidden, targets.shape[1])
        if (size := sum(p.numel() for p in self.solved_parameters())) > _MOST_WEIGHTS:
            raise InputError(
                f"the fit would solve for {size:,} weights, past the limit of {_MOST_WEIGHTS:,}. "
                "Shorten the window, or raise model.resolution."
            )
        if self.options.warm_start:
            regress(self.decoder.readout, self.decoder.features(values), targets, ridge=1e-3)

    def _usual_resolution(self) -> float:
        """Fine enough for the window, for the drifting rates, and for transmission as it is guessed."""
        knots = [curve.drift.every / 1.5 for curve in self.learned if curve.drift]
        if knots:
            return min(self.observations.span / 14, *knots)
        fastest = max(self.curve[flow.rate].guess for flow in self.model.flows if flow.infectors)
        return min(self.observations.span / 28, 1.5 / max(fastest, 1e-3))

    def _features(self, times: Tensor) -> tuple[Tensor, Tensor]:
        return self.decoder.features_with_slopes(*self.basis(times))

    def _motion(self, logits: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The states, and the time derivatives of `log(states + floor)`."""
        shares, slopes = nn.functional.pad(logits, (1, 0)).softmax(-1), nn.functional.pad(slopes, (1, 0))
        return shares * (1 + self.floor.sum()) - self.floor, slopes - (shares * slopes).sum(-1, keepdim=True)

    def _terms(self, gauss_newton: bool) -> set[str]:
        return super()._terms(gauss_newton) | {"physics", "regularisation"}

    def _residuals(self, name: str, batch: Collocation, focus: Focus) -> Tensor:
        if name == "physics":
            return self._physics(batch, focus.physics_weight)
        if name == "regularisation":
            return self.decoder.readout.weight.flatten() / _WEIGHT_SD
        return super()._residuals(name, batch, focus)

    def _physics(self, batch: Collocation, weight: float) -> Tensor:
        outputs = self.decoder.read_out(*self._features(batch.times))
        return self._gaps(*outputs, self.rates(batch.times), batch, weight).flatten()

    def _gaps(
        self, logits: Tensor, slopes: Tensor, rates: Tensor, batch: Collocation, weight: float
    ) -> Tensor:
        states, growth = self._motion(logits, slopes)
        sizes = states + self.floor
        return self._weighed(
            growth - self.equations.rhs(states, rates) / sizes, sizes, batch.days[:, None], weight
        )

    def jacobian(self, name: str, rows: int, batch: Collocation, focus: Focus) -> Tensor:
        """A physics residual depends on its own time alone, so a few passes give it for all the weights."""
        if name != "physics" or not self._physics_is_local:
            return super().jacobian(name, rows, batch, focus)
        (features, slopes), rates = self._features(batch.times), self.rates(batch.times)
        gaps = partial(self._gaps, batch=batch, weight=focus.physics_weight)
        outputs = self.decoder.read_out(features, slopes)
        parts = jacrev(lambda *local: gaps(*local).sum(0), argnums=(0, 1, 2))(*outputs, rates)
        by_logit, by_slope, by_rate = (part.transpose(0, 1) * self._factor(name) for part in parts)
        by_log_rate = dict(
            zip(self.model.rate_names, (by_rate * rates[:, None]).split(1, dim=2), strict=True)
        )
        unrelated = torch.zeros_like(by_rate[..., :1])
        by_curve = [by_log_rate.get(c.name, unrelated) * c.basis(batch.times)[:, None] for c in self.learned]
        by_weight = torch.stack([by_logit, by_slope], dim=3).flatten(1, 2) @ torch.stack(
            [features, slopes], dim=1
        )
        return torch.cat([*by_curve, by_weight.view(*by_logit.shape[:2], -1), by_logit], dim=2).flatten(0, 1)

    @property
    def _physics_is_local(self) -> bool:
        return not self._solves_all_weights

    @property
    def _solves_all_weights(self) -> bool:
        last = self.options.schedule.levenberg_marquardt
        return bool(last and last.all_weights)

    def _weighed(self, per_capita: Tensor, sizes: Tensor, days: Tensor | float, weight: float) -> Tensor:
        """Real prevalence is 1e-6 to 1e-2, so that the papers' absolute residuals see little but `s`."""
        if self.options.loss == "printed":
            return per_capita * sizes * (weight * (days / self.observations.span) ** 0.5)
        return per_capita * (weight / self.likelihood.relative_noise * days**0.5)

    def solved_parameters(self) -> list[nn.Parameter]:
        """The rates and the last layer: the loss is nearly quadratic in those, so a few steps solve it."""
        if self._solves_all_weights:
            return [*self.curves.parameters(), *self.basis.parameters(), *self.decoder.parameters()]
        return [*self.curves.parameters(), *self.decoder.readout.parameters()]
