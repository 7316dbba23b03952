"""Which unknowns act at which times, and the chain rule from local values to them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from epikoop.methods.networks.perceptron import Local
from epikoop.parameters.curve import RateCurve
from epikoop.solving.jacobians import MOST_ELEMENTS, Pointwise


class Bases(NamedTuple):
    """At each of some times, the weight of each unknown in the local values, where it is not zero."""

    features: Local  # of the network's outputs
    coefficients: Tensor  # (times, few): positions among the unknowns, of which the curves' come first
    weights: Tensor  # (times, few): of those, in the coordinates of their curves

    @classmethod
    def at(cls, times: Tensor, features: Local, curves: Sequence[RateCurve]) -> "Bases":
        coefficients = [features.indices[:, :0]]
        weights = [features.values[:, 0, :0]]
        first = 0
        for curve in curves:
            indices, values = curve.local_basis(times)
            coefficients.append(first + indices)
            weights.append(values)
            first += len(curve.coefficients)
        return cls(features, torch.cat(coefficients, dim=1), torch.cat(weights, dim=1))


class Derivatives(NamedTuple):
    """Of rows that each depend on the local values at their own time alone. See `Pointwise`."""

    rows: Tensor
    by_curves: Tensor
    by_outputs: Tensor

    @classmethod
    def of(cls, function: Callable[[Tensor, Tensor], Tensor], outputs: Tensor, curves: int) -> "Derivatives":
        """`function` takes the `outputs`, and zeros `(times, curves)` to add to the curves' coordinates."""
        inputs = outputs.detach().requires_grad_(), outputs.new_zeros(len(outputs), curves).requires_grad_()
        with torch.enable_grad():
            rows = function(*inputs)
        # One pass serves the same row of every time.
        directions = rows.new_ones(rows.shape[1]).diag()[:, None].expand(-1, *rows.shape)
        by_outputs, by_curves = pull_back(rows, inputs, directions)
        return cls(rows.detach(), by_curves.transpose(0, 1), by_outputs.transpose(0, 1))


def pull_back(values: Tensor, inputs: Sequence[Tensor], directions: Tensor) -> tuple[Tensor, ...]:
    """For each input, the gradients of `values` along each of the `directions`."""
    along = partial(torch.autograd.grad, values, inputs, retain_graph=True, materialize_grads=True)
    at_once = max(1, MOST_ELEMENTS // (values.numel() + sum(variable.numel() for variable in inputs)))
    return torch.vmap(along, chunk_size=at_once if at_once < len(directions) else None)(directions)


class Unknowns(NamedTuple):
    owners: Tensor  # the curve of each coefficient
    weights: Tensor  # (outputs, units): the position of each among the unknowns


class Support(nn.Module):
    """The unknowns that act on some `points` of the `bases`, as the `columns` of a `Pointwise`."""

    columns: Tensor
    owners: Tensor

    def __init__(self, bases: Bases, points: Tensor | slice, unknowns: Unknowns) -> None:
        super().__init__()
        units = bases.features.indices[points]
        coefficients = bases.coefficients[points].unique()
        self._units = slice(int(units.min()), int(units.max()) + 1)
        columns = torch.cat([coefficients, unknowns.weights[:, self._units].flatten()])
        self.register_buffer("columns", columns, persistent=False)
        self.register_buffer("owners", unknowns.owners[coefficients], persistent=False)

    def forward(self, bases: Bases, derivatives: Derivatives, points: slice) -> Pointwise:
        by_curves, by_outputs = derivatives.by_curves[points], derivatives.by_outputs[points]
        n_points, _, orders, _ = by_outputs.shape
        places = torch.searchsorted(self.columns[: len(self.owners)], bases.coefficients[points])
        basis = by_curves.new_zeros(n_points, len(self.owners)).scatter_add_(1, places, bases.weights[points])
        values = bases.features.values[points, :orders]
        units = (bases.features.indices[points, None] - self._units.start).expand_as(values)
        features = values.new_zeros(n_points, orders, self._units.stop - self._units.start)
        features.scatter_(2, units, values)
        return Pointwise(by_curves.contiguous(), basis, self.owners, by_outputs.contiguous(), features)
