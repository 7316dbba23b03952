"""Seeing some of a module's parameters as one vector."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vjp
from torch.nn.utils import parameters_to_vector

DIRECTIONS_AT_ONCE = 128  # bounds the memory of a Jacobian


def split(vector: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    pieces = vector.split([parameter.numel() for parameter in parameters])
    return [piece.view_as(parameter) for piece, parameter in zip(pieces, parameters, strict=True)]


@torch.no_grad()
def assign(parameters: Sequence[Tensor], vector: Tensor) -> None:
    for parameter, piece in zip(parameters, split(vector, parameters), strict=True):
        parameter.copy_(piece)


class VectorFunction(nn.Module):
    """What `compute()` returns, as a function of the `parameters` of `owner` laid end to end."""

    def __init__(self, owner: nn.Module, parameters: Sequence[Tensor], compute: Callable[[], Tensor]) -> None:
        super().__init__()
        self.owner, self._varied, self._compute = owner, parameters, compute
        names = {id(parameter): name for name, parameter in self.named_parameters()}
        self._names = [names[id(parameter)] for parameter in parameters]

    def forward(self) -> Tensor:
        return self._compute()

    def at(self, vector: Tensor) -> Tensor:
        values = dict(zip(self._names, split(vector, self._varied), strict=True))
        return functional_call(self, values, tie_weights=False)


def dense_jacobian(
    owner: nn.Module, parameters: Sequence[Tensor], compute: Callable[[], Tensor], rows: int
) -> Tensor:
    """Of the `rows` values of `compute()`: a row at a time or a column at a time, whichever are fewer."""
    function = VectorFunction(owner, parameters, compute).at
    vector = parameters_to_vector(parameters).detach()
    if rows <= len(vector):
        return jacrev(function, chunk_size=DIRECTIONS_AT_ONCE)(vector)
    # `u -> Jᵀu` is linear, with the Jacobian `Jᵀ`. This is quicker than torch's forward mode.
    values, pull_back = vjp(function, vector)[:2]
    return jacrev(pull_back, chunk_size=DIRECTIONS_AT_ONCE)(torch.zeros_like(values))[0].T
