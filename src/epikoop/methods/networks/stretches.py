"""The rows of the data and of the priors, shared out among the stretches of time."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from epikoop.methods.networks.support import Bases, Derivatives, Support, Unknowns, pull_back
from epikoop.observation.sampler import Entries, Sampler
from epikoop.parameters.curves import RateCurves
from epikoop.solving.jacobians import Block

_PRIORS_AT_ONCE = 256


def data_rows(sampler: Sampler, joins: list[float], bases: Bases, unknowns: Unknowns) -> nn.ModuleList:
    """A row belongs to the stretch in which it ends. The stretches meet at the times `joins`."""
    entries = sampler.entries_by_flow()
    rows = sampler.row_of_sum[entries.sums]
    ends = np.zeros(len(sampler.units))
    np.maximum.at(ends, rows, sampler.times.numpy()[entries.points])
    stretches = np.searchsorted(joins, ends, side="right")[rows]
    found = nn.ModuleList()
    order = np.lexsort([rows, stretches])
    for own in np.split(order, np.flatnonzero(np.diff(stretches[order])) + 1):
        own_entries = Entries(*(part[own] for part in entries))
        found.append(DataRows(int(stretches[own[0]]), rows[own], own_entries, bases, unknowns))
    return found


def prior_rows(curves: RateCurves, supports: Iterable[Support]) -> nn.ModuleList:
    """A row belongs to the stretch in which the last of its coefficients comes in."""
    found = nn.ModuleList()
    if not curves.learned:
        return found
    jacobian = _sparse_jacobian(curves)
    (rows, columns), values = jacobian.indices(), jacobian.values()
    comes_in = rows.new_zeros(jacobian.shape[1])
    for stretch, support in reversed(list(enumerate(supports))):
        comes_in[support.columns[: len(support.owners)]] = stretch
    stretches = rows.new_zeros(len(jacobian)).scatter_reduce(0, rows, comes_in[columns], "amax")[rows]
    for stretch in stretches.unique().tolist():
        own = stretches == stretch
        found.append(PriorRows(stretch, rows[own], columns[own], values[own]))
    return found


def _sparse_jacobian(curves: RateCurves) -> Tensor:
    coefficients = [curve.coefficients for curve in curves.learned]
    parts = []
    with torch.enable_grad():
        prior = curves.prior()
    for rows in torch.arange(len(prior)).split(_PRIORS_AT_ONCE):
        directions = nn.functional.one_hot(rows, len(prior)).to(prior)
        parts.append(torch.cat(pull_back(prior, coefficients, directions), dim=1).to_sparse())
    return torch.cat(parts).coalesce()


class DataRows(nn.Module):
    """The rows of a sampler that end in one stretch. Their `entries` come in the order of their `rows`."""

    rows: Tensor
    starts: Tensor  # of each row's entries
    sums: Tensor
    points: Tensor
    streams: Tensor
    weights: Tensor

    def __init__(
        self, stretch: int, rows: np.ndarray, entries: Entries, bases: Bases, unknowns: Unknowns
    ) -> None:
        super().__init__()
        self.stretch = stretch
        self.span = slice(int(entries.points.min()), int(entries.points.max()) + 1)
        self.support = Support(bases, self.span, unknowns)
        rows, starts = np.unique(rows, return_index=True)
        for name, array in {"rows": rows, "starts": starts, **entries._asdict()}.items():
            self.register_buffer(name, torch.tensor(array), persistent=False)

    def add_to(self, sums: Tensor, values: Tensor) -> None:
        sums.index_add_(0, self.sums, self.weights * values[self.points, self.streams])

    def forward(self, bases: Bases, derivatives: Derivatives, gains: Tensor) -> Block:
        """`gains` are the derivatives of the rows by their sums."""
        by_cell = self.support(bases, derivatives, self.span).to_dense()
        cells = (self.points - self.span.start) * derivatives.rows.shape[1] + self.streams
        weights = self.weights * gains[self.sums]
        values = nn.functional.embedding_bag(
            cells, by_cell, self.starts, mode="sum", per_sample_weights=weights
        )
        return Block(self.stretch, self.rows, self.support.columns, values)


class PriorRows(nn.Module):
    """A block that never changes, from the `rows` and `columns` of its `values`."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, stretch: int, rows: Tensor, columns: Tensor, values: Tensor) -> None:
        super().__init__()
        self.stretch = stretch
        (rows, down), (columns, across) = (part.unique(return_inverse=True) for part in (rows, columns))
        values = values.new_zeros(len(rows), len(columns)).index_put((down, across), values)
        for name, array in {"rows": rows, "columns": columns, "values": values}.items():
            self.register_buffer(name, array, persistent=False)

    def forward(self, factor: float) -> Block:
        return Block(self.stretch, self.rows, self.columns, factor * self.values)
