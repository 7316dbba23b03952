"""A small network whose time derivative comes with its values, and whose last layer can be solved for."""

import math
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

Dense = tuple[Tensor, Tensor]  # all the functions of a basis at each time, and their slopes
Activation = Literal["tanh", "sin", "silu", "gelu"]
_REACH = 3  # spacings either way, over which a unit that is added bends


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


class Perceptron(nn.Module):
    """Hidden layers, perhaps none, and then a linear readout."""

    def __init__(self, *sizes: int, activation: Activation = "tanh") -> None:
        super().__init__()
        self._activation = activation
        *hidden, self.readout = (nn.Linear(*pair, dtype=torch.float64) for pair in pairwise(sizes))
        self.hidden = nn.ModuleList(hidden)
        for layer in (*hidden, self.readout):
            nn.init.xavier_normal_(layer.weight)

    def features(self, inputs: Tensor, depth: int | None = None) -> Tensor:
        for layer in list(self.hidden)[:depth]:
            inputs = _ACTIVATIONS[self._activation](layer(inputs))[0]
        return inputs

    def forward(self, inputs: Tensor) -> Tensor:
        return self.readout(self.features(inputs))

    def outputs(self, basis: Dense) -> Tensor:
        return self(basis[0])

    def outputs_with_slopes(self, basis: Dense) -> tuple[Tensor, Tensor]:
        features, slopes = self._features_with_slopes(*basis)
        return self.readout(features), nn.functional.linear(slopes, self.readout.weight)

    def local_features(self, basis: Dense) -> Local:
        """What the readout's weights multiply, and last the 1 that its bias does."""
        features, slopes = self._features_with_slopes(*basis)
        padded = nn.functional.pad(features, (0, 1), value=1.0), nn.functional.pad(slopes, (0, 1))
        indices = torch.arange(features.shape[1] + 1, device=features.device)
        return Local(indices.expand(len(features), -1), torch.stack(padded, dim=1))

    def follow(self, basis: Dense, targets: Tensor, ridge: float) -> None:
        ridge_regression(self.readout, self.features(basis[0]), targets, ridge)

    @torch.no_grad()
    def widen(self, basis: Dense, units: int) -> None:
        """Add units to the last hidden layer, each to bend at another time. The outputs do not change."""
        last: Any = self.hidden[-1]
        inputs, added = self.features(basis[0], depth=-1), units - last.out_features
        at = torch.linspace(0, len(inputs) - 1, added).round().long()
        reach = max(round(_REACH * len(inputs) / added), 1)
        chords = inputs[(at + reach).clamp(max=len(inputs) - 1)] - inputs[(at - reach).clamp(min=0)]
        weight = 2 * chords / (chords.square().sum(1, keepdim=True) + 1e-30)
        wide = nn.Linear(last.in_features, units, dtype=torch.float64)
        wide.weight.copy_(torch.cat([last.weight, weight]))
        wide.bias.copy_(torch.cat([last.bias, -(weight * inputs[at]).sum(1)]))
        readout = nn.Linear(units, self.readout.out_features, dtype=torch.float64)
        readout.weight.copy_(nn.functional.pad(self.readout.weight, (0, added)))
        readout.bias.copy_(self.readout.bias)
        self.hidden[-1], self.readout = wide, readout

    def grams(self, basis: Dense) -> Tensor:
        """The mean outer product of the basis functions plus that of their slopes, as a batch of one."""
        rows = torch.cat(basis)
        return (rows.T @ rows / len(basis[0]))[None]

    def _features_with_slopes(self, inputs: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """What the readout reads, and its time derivative, in one forward pass."""
        for layer in self.hidden:
            inputs, gains = _ACTIVATIONS[self._activation](layer(inputs))
            slopes = gains * nn.functional.linear(slopes, layer.weight)  # type: ignore[arg-type]
        return inputs, slopes


@torch.no_grad()
def ridge_regression(layer: nn.Linear, inputs: Tensor, targets: Tensor, ridge: float) -> None:
    """Set `layer` to the ridge regression of `targets` on `inputs`."""
    design = nn.functional.pad(inputs, (0, 1), value=1.0)
    penalty = ridge * torch.eye(design.shape[1], dtype=design.dtype, device=design.device)
    solution = torch.linalg.solve(design.T @ design + penalty, design.T @ targets)
    layer.weight.copy_(solution[:-1].T)
    layer.bias.copy_(solution[-1])
