"""The physics-informed part: a basis of functions of time, a decoder, and the equations' residuals."""

from itertools import pairwise
from typing import Annotated, ClassVar

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from epikoop.data.module import Collocation
from epikoop.errors import InputError
from epikoop.methods.first_guess import FirstGuess
from epikoop.methods.method import Method, MethodOptions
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

    def with_slopes(self, inputs: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs and their time derivatives, in one forward pass."""
        for layer in self.hidden:
            inputs = layer(inputs).tanh()
            slopes = (1 - inputs**2) * nn.functional.linear(slopes, layer.weight)  # type: ignore[arg-type]
        return self.readout(inputs), nn.functional.linear(slopes, self.readout.weight)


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

    def _motion(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The states, and the time derivatives of `log(states + floor)`."""
        logits, slopes = self.decoder.with_slopes(*self.basis(times))
        shares, slopes = nn.functional.pad(logits, (1, 0)).softmax(-1), nn.functional.pad(slopes, (1, 0))
        return shares * (1 + self.floor.sum()) - self.floor, slopes - (shares * slopes).sum(-1, keepdim=True)

    def _terms(self, gauss_newton: bool) -> set[str]:
        return super()._terms(gauss_newton) | {"physics", "regularisation"}

    def _term(self, name: str, states: Tensor, batch: Collocation, focus: Focus) -> Tensor:
        if name == "physics":
            return self._physics(batch, focus.physics_weight)
        if name == "regularisation":
            return self.decoder.readout.weight.flatten() / _WEIGHT_SD
        return super()._term(name, states, batch, focus)

    def _physics(self, batch: Collocation, weight: float) -> Tensor:
        states, growth = self._motion(batch.times)
        sizes = states + self.floor
        per_capita = growth - self.equations.rhs(states, self.rates(batch.times)) / sizes
        return self._weighed(per_capita, sizes, batch.days[:, None], weight)

    def _weighed(self, per_capita: Tensor, sizes: Tensor, days: Tensor | float, weight: float) -> Tensor:
        """Real prevalence is 1e-6 to 1e-2, so that the papers' absolute residuals see little but `s`."""
        if self.options.loss == "printed":
            return (per_capita * sizes * (weight * (days / self.observations.span) ** 0.5)).flatten()
        return (per_capita * (weight / self.likelihood.relative_noise * days**0.5)).flatten()

    def solved_parameters(self) -> list[nn.Parameter]:
        """The rates and the last layer: the loss is nearly quadratic in those, so a few steps solve it."""
        last = self.options.schedule.levenberg_marquardt
        if last and last.all_weights:
            return [*self.curves.parameters(), *self.basis.parameters(), *self.decoder.parameters()]
        return [*self.curves.parameters(), *self.decoder.readout.parameters()]
