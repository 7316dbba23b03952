"""A small network whose time derivative comes with its values, and whose last layer can be solved for."""

import math
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor, nn

Dense = tuple[Tensor, Tensor]  # all the functions of a basis at each time, and their slopes
Orders = tuple[Tensor, ...]  # values, and their time derivatives if those are wanted
Activation = Literal["tanh", "sin", "silu", "gelu"]
_STEEPNESS = 2.0  # the sd of the first ramps' slopes


def _tanh(x: Tensor) -> Dense:
    return (value := x.tanh()), 1 - value**2


def _silu(x: Tensor) -> Dense:
    gate = x.sigmoid()
    return x * gate, gate * (1 + x * (1 - gate))


def _gelu(x: Tensor) -> Dense:
    gate = torch.special.ndtr(x)
    return x * gate, gate + x * (-(x**2) / 2).exp() / math.sqrt(2 * math.pi)


# Each gives its value and its derivative.
_ACTIVATIONS = {"tanh": _tanh, "sin": lambda x: (x.sin(), x.cos()), "silu": _silu, "gelu": _gelu}


class Local(NamedTuple):
    """At each time, those functions of a basis that are not zero there."""

    indices: Tensor  # (times, functions), rising along both axes
    values: Tensor  # (times, orders, functions), where order 0 is the value and order 1 the slope


class Layers(nn.ModuleList):
    """Hidden layers, perhaps none."""

    def __init__(self, layers: list[nn.Linear], activation: Activation) -> None:
        super().__init__(layers)
        self._activation = activation

    def forward(self, values: Tensor, *slopes: Tensor) -> Orders:
        for layer in self:
            values, gains = _ACTIVATIONS[self._activation](layer(values))
            slopes = tuple(gains * (slope @ layer.weight.T) for slope in slopes)  # type: ignore[operator]
        return values, *slopes

    @torch.no_grad()
    def start_as_ramps(self, basis: Tensor, positions: Tensor) -> None:
        """Feed each unit of the first layer a straight line in `positions`, which run from -1 to 1.

        Random weights would give it the basis's fastest waves, and no later layer could smooth those out.
        """
        first: Any = self[0]
        zeros = torch.linspace(-1, 1, first.out_features)
        lines = (positions[:, None] - zeros) * _STEEPNESS * torch.randn_like(zeros)
        ridge_regression(first, basis, lines, ridge=1e-7)


class Perceptron(nn.Module):
    """`hidden` layers, which map `Orders` to `Orders`, and then a linear readout."""

    def __init__(self, hidden: nn.Module, readout: nn.Linear) -> None:
        super().__init__()
        self.readout, self.hidden = readout, hidden

    @classmethod
    def of_sizes(cls, *sizes: int, activation: Activation = "tanh") -> Self:
        *hidden, readout = (nn.Linear(*pair, dtype=torch.float64) for pair in pairwise(sizes))
        for layer in (*hidden, readout):
            nn.init.xavier_normal_(layer.weight)
        return cls(Layers(hidden, activation), readout)

    def forward(self, inputs: Tensor) -> Tensor:
        return self._outputs(inputs)[0]

    def outputs(self, basis: Dense) -> Tensor:
        return self(basis[0])

    def outputs_with_slopes(self, basis: Dense) -> Orders:
        return self._outputs(*basis)

    def local_features(self, basis: Dense) -> Local:
        """What the readout's weights multiply, and last the 1 that its bias does."""
        features, slopes = self._features(*basis)
        padded = nn.functional.pad(features, (0, 1), value=1.0), nn.functional.pad(slopes, (0, 1))
        indices = torch.arange(features.shape[1] + 1, device=features.device)
        return Local(indices.expand(len(features), -1), torch.stack(padded, dim=1))

    def follow(self, basis: Dense, targets: Tensor, ridge: float) -> None:
        ridge_regression(self.readout, self._features(basis[0])[0], targets, ridge)

    def grams(self, basis: Dense) -> Tensor:
        """The mean outer product of the basis functions plus that of their slopes, as a batch of one."""
        rows = torch.cat(basis)
        return (rows.T @ rows / len(basis[0]))[None]

    def _features(self, *inputs: Tensor) -> Orders:
        return self.hidden(*inputs)

    def _outputs(self, *inputs: Tensor) -> Orders:
        return self._read(*self._features(*inputs))

    def _read(self, features: Tensor, *slopes: Tensor) -> Orders:
        return self.readout(features), *(nn.functional.linear(slope, self.readout.weight) for slope in slopes)


@torch.no_grad()
def ridge_regression(layer: nn.Linear, inputs: Tensor, targets: Tensor, ridge: float) -> None:
    """Set `layer` to the ridge regression of `targets` on `inputs`."""
    design = nn.functional.pad(inputs, (0, 1), value=1.0)
    penalty = ridge * torch.eye(design.shape[1], dtype=design.dtype, device=design.device)
    solution = torch.linalg.solve(design.T @ design + penalty, design.T @ targets)
    layer.weight.copy_(solution[:-1].T)
    layer.bias.copy_(solution[-1])
