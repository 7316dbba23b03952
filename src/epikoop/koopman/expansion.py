"""The right-hand side as a sum of fixed fields, `F(x; θ) = Σ c_j(θ) F_j(x)`, so that a generator is one too.

Under mass action the weights `c` are the rates themselves. A formula need not be linear in its parameters.
Its fields are then `F` at the centre, and the principal components of its departure from that over a region
of parameters. Their weights follow from `F` at a few probe states (empirical interpolation).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from epikoop.model.equations import Equations

_LEAST = 1e-5  # of the largest component, below which one is left out
_SMALL = 0.01  # of its largest value, below which a state's change counts as if it had this size


class Field(NamedTuple):
    """`F(x; θ)`. If a formula reads the time, that is one more entry at the end of `θ`."""

    equations: Equations
    has_time: bool

    def __call__(self, states: Any, rates: Any) -> Any:
        return self.equations.rhs(states, *self.apart(rates))

    def apart(self, rates: Any) -> tuple[Any, Any]:
        return (rates[..., :-1], rates[..., -1]) if self.has_time else (rates, None)


class Weights(NamedTuple):
    """`c(θ)`. Without probes, that is `θ`."""

    field: Field | None
    probes: Tensor  # (probes, states)
    projection: Tensor  # (probes · states + 1, fields)

    def __call__(self, rates: Tensor) -> Tensor:
        if not self.field or not len(self.probes):
            return rates
        velocities = self.field(self.probes, rates[..., None, :]).flatten(-2)
        return nn.functional.pad(velocities, (0, 1), value=1.0) @ self.projection


class Expansion(NamedTuple):
    weights: Weights
    fields: Tensor  # (fields, points, states)
    damped: Tensor  # (fields,), 1 for those whose generator takes the operator's damping
    pace: Tensor | float  # that the damping is divided by: a rate, times the sum of those fields' weights


def linear_in_rates(field: Field, rates: Tensor, states: Tensor) -> Expansion:
    fields = field(states, torch.ones_like(rates).diag()[:, None])
    weights = Weights(None, states[:0], states[:0])
    return Expansion(weights, fields, torch.ones_like(rates), rates.sum().clamp(min=1e-30) ** 2)


def around(
    field: Field, rates: Tensor, states: Tensor, others: Tensor, probes: Tensor, speed: float
) -> Expansion:
    """`others` are sets of rates from the region. `speed` is one over the system's shortest time scale."""

    def departures(points: Tensor) -> tuple[Tensor, Tensor]:
        centre = field(points, rates)
        return centre, field(points, others[:, None]) - centre

    scales = (probes + _SMALL * probes.amax(0) + 1e-300).flatten()
    centre, snapshots = departures(probes)
    mixes, sizes, shapes = torch.linalg.svd((snapshots.flatten(1) / scales).nan_to_num(), full_matrices=False)
    kept = sizes > _LEAST * sizes[0]
    by_velocity = shapes[kept].T / scales[:, None]
    projection = nn.functional.pad(torch.cat([by_velocity, -centre.flatten()[None] @ by_velocity]), (1, 0))
    projection[-1, 0] = 1

    centre, snapshots = departures(states)
    fields = torch.cat([centre[None], torch.tensordot((mixes[:, kept] / sizes[kept]).T, snapshots, dims=1)])
    damped = nn.functional.pad(rates.new_ones(1), (0, len(fields) - 1))
    return Expansion(Weights(field, probes, projection), fields, damped, speed)
