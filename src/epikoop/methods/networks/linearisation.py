"""A network's Jacobians, assembled stretch by stretch from derivatives at single points in time."""

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from epikoop.data.collocation import Collocation
from epikoop.methods.networks import stretches
from epikoop.methods.networks.support import Bases, Derivatives, Support, Unknowns, pull_back
from epikoop.observation.sampler import Sampler
from epikoop.solving.jacobians import Block, Blocks

if TYPE_CHECKING:
    from epikoop.methods.network import NetworkMethod

_PIVOTS = 100  # of a stretch: fewer would cost more in Python than they save in arithmetic
_FEWEST_UNITS = 3


class Linearisation(nn.Module):
    """By the curves' coefficients and the readout's weights. A dense basis has but one stretch."""

    supports: Any  # a `Support` for each stretch
    data_rows: Any  # a `DataRows` for each in which a row of the data ends
    loadings: Tensor  # (learned curves, the model's rates + each group's reporting + the population's share)
    at_start: Tensor  # the columns that act on day 0

    def __init__(self, method: "NetworkMethod") -> None:
        super().__init__()
        observations, curves = method.observations, method.curves
        times = torch.tensor(np.union1d(observations.collocation()[0], observations.days))
        bases = _bases(method, times)
        unknowns = _unknowns(method)
        self.size = len(unknowns.owners) + unknowns.weights.numel()
        units_a_stretch = max(_PIVOTS // len(unknowns.weights), _FEWEST_UNITS)
        stretch = bases.features.indices[:, 0] // units_a_stretch
        self._joins = times[1:][stretch.diff() > 0].tolist()
        self.supports = nn.ModuleList(Support(bases, points, unknowns) for points in self._split(times))
        self._points = self._split(torch.tensor(observations.collocation()[0]))
        self.data_rows = self._data_rows(method, method.sampler)
        self.priors = stretches.prior_rows(curves, self.supports)
        self._n_priors = len(curves.prior())
        self.register_buffer("loadings", _loadings(method), persistent=False)
        at_start = unknowns.weights[:, bases.features.indices[0]].flatten()
        self.register_buffer("at_start", at_start, persistent=False)

    @property
    def entries(self) -> int:
        """Roughly, of the normal equations."""
        widths = [len(support.columns) for support in self.supports]
        for part in self.data_rows:
            widths[part.stretch] = max(widths[part.stretch], len(part.support.columns))
        return sum(width**2 for width in widths)

    def physics(self, method: "NetworkMethod", batch: Collocation, gaps: Callable[..., Tensor]) -> Blocks:
        """Of `gaps(logits, slopes, rates)`, which has a row for each time."""
        rates = method.rates(batch.times)

        def function(outputs: Tensor, shifts: Tensor) -> Tensor:
            return gaps(*outputs.unbind(1), rates * (shifts @ self.loadings[:, : rates.shape[1]]).exp())

        is_whole = len(batch.times) == self._points[-1].stop  # or else it is one rank's share
        points = self._points if is_whole else self._split(batch.times)
        return self._pointwise(*_differentiated(method, batch.times, function, orders=2), points)

    def daily(self, method: "NetworkMethod", days: Tensor) -> Blocks:
        """Of the logarithms of `states + floor` and of the learned curves, day by day."""

        def function(outputs: Tensor, shifts: Tensor) -> Tensor:
            sizes = method.simplex(outputs[:, 0]) + method.floor
            return torch.cat([sizes.clamp(min=1e-300).log(), shifts], dim=1)

        return self._pointwise(*_differentiated(method, days, function, orders=1), self._split(days))

    def sampled(
        self, method: "NetworkMethod", sampler: Sampler, elementwise: Callable[[Tensor], Tensor]
    ) -> Blocks:
        """Of `elementwise(method.expected(sampler))`."""
        times = sampler.times
        rates = method.rates(times)
        reporting = method.curves.reporting(times)
        known = torch.cat([rates, reporting, method.curve["population_share"](times)[:, None]], dim=1)

        def streams(outputs: Tensor, shifts: Tensor) -> Tensor:
            shifted = known * (shifts @ self.loadings).exp()
            own_rates, own_reporting, share = shifted.tensor_split([rates.shape[1], -1], dim=1)
            states = method.simplex(outputs[:, 0])
            counts = (
                [method.daily_counts(sampler, states, own_rates, own_reporting)] if sampler.counted else []
            )
            return share * torch.cat([states @ sampler.level_masks, *counts], dim=1)

        bases, derivatives = _differentiated(method, times, streams, orders=1)
        data_rows: Any = self.data_rows if sampler is method.sampler else self._data_rows(method, sampler)
        sums = times.new_zeros(len(sampler.row_of_sum))
        for part in data_rows:
            part.add_to(sums, derivatives.rows)
        with torch.enable_grad():
            rows = elementwise(sampler.rows(sums.requires_grad_()))
            (gains,) = torch.autograd.grad(rows.sum(), sums)  # a sum acts on one row only
        return Blocks([part(bases, derivatives, gains) for part in data_rows], (len(rows), self.size))

    def initial(self, method: "NetworkMethod", compute: Callable[[], Tensor]) -> Blocks:
        """Of a few rows that depend on the initial state alone."""
        with torch.enable_grad():
            rows = compute()
        found = pull_back(rows, list(method.decoder.readout.parameters()), torch.ones_like(rows).diag())
        by_readout = torch.cat([part.flatten(1) for part in found], dim=1)
        values = by_readout[:, self.at_start - (self.size - by_readout.shape[1])]
        return Blocks([Block(0, slice(None), self.at_start, values)], (len(rows), self.size))

    def prior(self, factor: float) -> Blocks:
        """Of `factor` times the curves' priors, which are linear."""
        return Blocks([part(factor) for part in self.priors], (self._n_priors, self.size))

    def _data_rows(self, method: "NetworkMethod", sampler: Sampler) -> nn.ModuleList:
        return stretches.data_rows(sampler, self._joins, _bases(method, sampler.times), _unknowns(method))

    def _pointwise(self, bases: Bases, derivatives: Derivatives, splits: list[slice]) -> Blocks:
        blocks = []
        each = derivatives.rows.shape[1]
        for stretch, (support, points) in enumerate(zip(self.supports, splits, strict=True)):
            rows = slice(points.start * each, points.stop * each)
            blocks.append(Block(stretch, rows, support.columns, support(bases, derivatives, points)))
        return Blocks(blocks, (derivatives.rows.numel(), self.size))

    def _split(self, times: Tensor) -> list[slice]:
        """The points of each stretch."""
        firsts = np.searchsorted(times.tolist(), self._joins).tolist() if self._joins else []
        return [slice(*pair) for pair in pairwise([0, *firsts, len(times)])]


@torch.no_grad()
def _bases(method: "NetworkMethod", times: Tensor) -> Bases:
    return Bases.at(times, method.decoder.local_features(method.basis(times)), method.learned)


def _differentiated(
    method: "NetworkMethod", times: Tensor, function: Callable[[Tensor, Tensor], Tensor], orders: int
) -> tuple[Bases, Derivatives]:
    basis = method.basis(times)
    outputs = torch.stack(method.decoder.outputs_with_slopes(basis)[:orders], dim=1)
    bases = Bases.at(times, method.decoder.local_features(basis), method.learned)
    return bases, Derivatives.of(function, outputs, len(method.learned))


def _loadings(method: "NetworkMethod") -> Tensor:
    rates = len(method.model.rate_names)
    curves = method.curves
    loadings = method.floor.new_zeros(len(method.learned), rates + method.simplices.groups + 1)
    for row, curve in zip(loadings, method.learned, strict=True):
        row[:rates], row[rates:-1] = curves.loadings(curve), curves.reporting_loadings(curve)
        row[-1] = curve.name == "population_share"
    return loadings


def _unknowns(method: "NetworkMethod") -> Unknowns:
    sizes = [len(curve.log_value) for curve in method.learned]
    outputs = method.decoder.readout.out_features
    first = sum(sizes)
    parts = []
    for parameter in method.decoder.readout.parameters():  # a bias is the weight of one more unit
        parts.append(torch.arange(first, first + parameter.numel()).view(outputs, -1))
        first += parameter.numel()
    return Unknowns(torch.tensor(np.repeat(np.arange(len(sizes)), sizes)), torch.cat(parts, dim=1))
