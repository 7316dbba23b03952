"""A layer of B-splines in time. Each weight acts on a few days only, so a fit's cost is linear in days."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import spsolve
from torch import Tensor, nn

from epikoop.methods.networks.perceptron import Local
from epikoop.parameters.caching import cached_by_times

_LONGEST_RUN = 128  # of units that are whitened together


class TimeWarp(NamedTuple):
    """A position that rises by 1 in `resolution` days, and by `early` more for each e-fold after `onset`.

    A compartment that starts small has a logarithm that bends sharply at first.
    """

    resolution: float
    onset: float
    early: float

    def position(self, times: Tensor) -> Tensor:
        return times / self.resolution + self.early * (times / self.onset).log1p()

    def speed(self, times: Tensor) -> Tensor:
        return 1 / self.resolution + self.early / (times + self.onset)


class Clock(nn.Module):
    """A basis of one function: warped time, from -1 on day 0 to 1 at the end of the `span`."""

    def __init__(self, warp: TimeWarp, span: float) -> None:
        super().__init__()
        self.warp = warp
        self.length = float(warp.position(torch.tensor(span, dtype=torch.float64)))

    def forward(self, times: Tensor) -> tuple[Tensor, Tensor]:
        times = times[:, None]
        return 2 * self.warp.position(times) / self.length - 1, 2 * self.warp.speed(times) / self.length


class Splines(nn.Module):
    """The B-splines of a `degree` in warped time, with pieces that join at `edges`.

    Beyond the first and the last edge they stay level.
    """

    edges: Tensor
    polynomials: Tensor  # (pieces, powers, orders · functions)
    indices: Tensor  # (pieces, functions)

    def __init__(self, warp: TimeWarp, edges: np.ndarray, degree: int) -> None:
        super().__init__()
        self.warp = warp
        self.ends = (edges[0], edges[-1])
        self.size = len(edges) - 1 + degree
        powers = np.arange(degree + 1)
        indices = np.arange(len(edges) - 1)[:, None] + powers
        # Functions that are more than `degree` apart never overlap, so one spline can carry them all.
        carried = np.eye(degree + 1)[np.arange(self.size) % (degree + 1)]
        carriers = BSpline(np.pad(edges, degree, mode="edge"), carried, degree)
        taylor = np.stack([carriers(edges[:-1], power) / math.factorial(power) for power in powers], axis=1)
        values = np.take_along_axis(taylor, indices[:, None] % (degree + 1), axis=2)
        slopes = np.roll(values * powers[:, None], -1, axis=1)
        arrays = {"edges": edges[:-1], "polynomials": np.concatenate([values, slopes], 2), "indices": indices}
        for name, array in arrays.items():
            self.register_buffer(name, torch.tensor(array), persistent=False)

    @cached_by_times
    def forward(self, times: Tensor) -> Local:
        position = self.warp.position(times).clamp(*self.ends)
        piece = torch.bucketize(position, self.edges[1:], right=True)
        offset = (position - self.edges[piece])[:, None, None]
        functions = self.indices.shape[1]
        powers = offset ** torch.arange(functions, device=times.device)
        values, slopes = (powers @ self.polynomials[piece]).split(functions, dim=2)
        slopes = slopes * self.warp.speed(times)[:, None, None]
        return Local(self.indices[piece], torch.cat([values, slopes], dim=1))


class SplineReadout(nn.Module):
    """What `Perceptron` is to a dense basis. Splines sum to 1, so it needs no bias."""

    def __init__(self, units: int, outputs: int) -> None:
        super().__init__()
        self.readout = nn.Linear(units, outputs, bias=False, dtype=torch.float64)
        nn.init.xavier_normal_(self.readout.weight)

    def outputs(self, basis: Local) -> Tensor:
        return self.outputs_with_slopes(basis)[0]

    def outputs_with_slopes(self, basis: Local) -> tuple[Tensor, Tensor]:
        values, slopes = (basis.values @ self.readout.weight.T[basis.indices]).unbind(1)
        return values, slopes

    def local_features(self, basis: Local) -> Local:
        return basis

    @torch.no_grad()
    def follow(self, basis: Local, targets: Tensor, ridge: float) -> None:
        """Regression with a penalty on second differences, as in P-splines (Eilers and Marx, 1996)."""
        design = self._matrix(basis, 0)
        units = self.readout.in_features
        bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(units - 2, units))
        weights = spsolve(
            (design.T @ design + ridge * bends.T @ bends).tocsc(), design.T @ targets.cpu().numpy()
        )
        self.readout.weight.copy_(targets.new_tensor(weights.reshape(units, -1).T))

    def grams(self, basis: Local) -> Tensor:
        """For runs of neighbouring units, the mean outer product of their values plus that of their slopes.

        Each run stands for a window of its own. The last is filled up with zeros.
        """
        units = self.readout.in_features
        runs = math.ceil(units / _LONGEST_RUN)
        length = math.ceil(units / runs)
        values, slopes = self._matrix(basis, 0), self._matrix(basis, 1)
        gram = (values.T @ values + slopes.T @ slopes).tocsr() * (runs / len(basis.indices))
        gram.resize(runs * length, runs * length)
        own = [slice(first, first + length) for first in range(0, runs * length, length)]
        return torch.tensor(np.array([gram[run, run].toarray() for run in own]))

    def _matrix(self, basis: Local, order: int) -> sparse.csr_array:
        times, functions = basis.indices.shape
        values = basis.values[:, order].cpu().numpy().ravel()
        columns = basis.indices.cpu().numpy().ravel()
        row_starts = functions * np.arange(times + 1)
        return sparse.csr_array((values, columns, row_starts), (times, self.readout.in_features))
