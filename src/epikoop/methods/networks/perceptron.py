"""A small network whose time derivative comes with its values, and whose last layer can be solved for."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

Dense = tuple[Tensor, Tensor]  # all the functions of a basis at each time, and their slopes


class Local(NamedTuple):
    """At each time, those functions of a basis that are not zero there."""

    indices: Tensor  # (times, functions), rising along both axes
    values: Tensor  # (times, orders, functions), where order 0 is the value and order 1 the slope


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

    def grams(self, basis: Dense) -> Tensor:
        """The mean outer product of the basis functions plus that of their slopes, as a batch of one."""
        rows = torch.cat(basis)
        return (rows.T @ rows / len(basis[0]))[None]

    def _features_with_slopes(self, inputs: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """What the readout reads, and its time derivative, in one forward pass."""
        for layer in self.hidden:
            inputs = layer(inputs).tanh()
            slopes = (1 - inputs**2) * nn.functional.linear(slopes, layer.weight)  # type: ignore[arg-type]
        return inputs, slopes


@torch.no_grad()
def ridge_regression(layer: nn.Linear, inputs: Tensor, targets: Tensor, ridge: float) -> None:
    """Set `layer` to the ridge regression of `targets` on `inputs`."""
    design = nn.functional.pad(inputs, (0, 1), value=1.0)
    penalty = ridge * torch.eye(design.shape[1], dtype=design.dtype, device=design.device)
    solution = torch.linalg.solve(design.T @ design + penalty, design.T @ targets)
    layer.weight.copy_(solution[:-1].T)
    layer.bias.copy_(solution[-1])
