"""Jacobians that store only what is not zero. Like a tensor, each multiplies a vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

MOST_ELEMENTS = 1_000_000  # of an intermediate product, so that it stays in the processor's cache


@dataclass(frozen=True)
class Pointwise:
    """Rows that depend on the unknowns only through a few local values at their own point in time.

    The local values are the logarithms of the curves, and a network's outputs with perhaps their slopes.
    The columns are the curves' coefficients, and then each output's weights.
    """

    by_curves: Tensor  # (points, rows, curves)
    basis: Tensor  # (points, coefficients): the weight of each in the logarithm of its curve
    owners: Tensor  # (coefficients,): which curve that is
    by_outputs: Tensor  # (points, rows, orders, outputs), where order 0 is the value and order 1 the slope
    features: Tensor  # (points, orders, units): what each output's weights multiply

    def __matmul__(self, moves: Tensor) -> Tensor:
        """`moves` is a vector, or a matrix with one in each column."""
        rows = self.from_local(self.local(moves.reshape(len(moves), -1)))
        return rows.flatten() if moves.ndim == 1 else rows.flatten(0, 1)

    def local(self, moves: Tensor) -> Tensor:
        """`(points, local values, moves)`: how they follow moves of the unknowns."""
        outputs = self.by_outputs.shape[3]
        coefficients, weights = moves.tensor_split([len(self.owners)])
        of_curves = self._basis_by_curve() @ coefficients
        of_outputs = torch.tensordot(self.features, weights.unflatten(0, (outputs, -1)), ([2], [1]))
        return torch.cat([of_curves, of_outputs.flatten(1, 2)], dim=1)

    def from_local(self, local: Tensor) -> Tensor:
        curves = self.by_curves.shape[2]
        return self.by_curves @ local[:, :curves] + self.by_outputs.flatten(2) @ local[:, curves:]

    def transposed_times(self, vector: Tensor) -> Tensor:
        rows = vector.view(len(self.by_curves), 1, self.by_curves.shape[1])
        coefficients = self._by_coefficients(rows @ self.by_curves).sum((0, 1))
        outputs = (rows @ self.by_outputs.flatten(2)).view(-1, self.by_outputs.shape[3])
        return torch.cat([coefficients, (outputs.T @ self.features.flatten(0, 1)).flatten()])

    def to_dense(self) -> Tensor:
        parts = self._by_coefficients(self.by_curves), self._by_weights(self.by_outputs)
        return torch.cat(parts, dim=2).flatten(0, 1)

    def gram(self) -> Tensor:
        """`JᵀJ`. The rows of a point are summed over first, while they are only a few local values wide."""
        points, _, orders, outputs = self.by_outputs.shape
        units = self.features.shape[2]
        n = len(self.owners)
        by_outputs = self.by_outputs.flatten(2)
        product = by_outputs.new_empty(n + outputs * units, n + outputs * units)

        curve_pairs = self._by_coefficients(self.by_curves.mT @ self.by_curves)
        product[:n, :n] = self._basis_by_curve().flatten(0, 1).T @ curve_pairs.flatten(0, 1)
        product[n:, :n] = self._over_points(self._by_coefficients(by_outputs.mT @ self.by_curves))
        product[:n, n:] = product[n:, :n].T
        output_pairs = (by_outputs.mT @ by_outputs).unflatten(2, (orders, outputs))
        at_once = max(1, MOST_ELEMENTS // (points * orders * outputs * units + 1))
        for first in range(0, outputs, at_once):
            columns = slice(n + first * units, n + (first + at_once) * units)
            product[n:, columns] = self._over_points(
                self._by_weights(output_pairs[..., first : first + at_once])
            )
        return product

    def _basis_by_curve(self) -> Tensor:
        """`(points, curves, coefficients)`, with zeros at the coefficients of other curves."""
        curves = torch.arange(self.by_curves.shape[2], device=self.basis.device)
        return self.basis[:, None] * (self.owners == curves[:, None])

    def _by_coefficients(self, by_curves: Tensor) -> Tensor:
        return by_curves[..., self.owners] * self.basis[:, None]

    def _by_weights(self, by_outputs: Tensor) -> Tensor:
        """From `(points, rows, orders, outputs)` to `(points, rows, weights)`."""
        points, rows, _, outputs = by_outputs.shape
        product = by_outputs.mT.flatten(1, 2) @ self.features
        return product.view(points, rows, outputs * self.features.shape[2])

    def _over_points(self, by_outputs: Tensor) -> Tensor:
        """From `(points, orders · outputs, columns)` to `(weights, columns)`."""
        points, orders, units = self.features.shape
        outputs = self.by_outputs.shape[3]
        columns = by_outputs.shape[2]
        product = self.features.flatten(0, 1).T @ by_outputs.reshape(points * orders, outputs * columns)
        return product.view(units, outputs, columns).transpose(0, 1).flatten(0, 1)


class Link(NamedTuple):
    """What a stretch of time hands on of the past: values that are linear in the `columns`.

    They are numbered on from the unknowns, and later links and blocks have them among their columns. So a
    row that depends on all earlier unknowns can still be narrow.
    """

    stretch: int
    carried: Tensor
    columns: Tensor
    values: Tensor  # (carried, columns)


class Block(NamedTuple):
    """Some rows of a Jacobian, at the only columns in which they are not zero."""

    stretch: int  # of time: the blocks are eliminated in this order
    rows: Tensor | slice
    columns: Tensor
    values: Tensor | Pointwise
    links: Sequence[Link] = ()  # the whole chain, from the earliest, if any column is carried

    def dense(self) -> Tensor:
        return self.values.to_dense()

    def gram(self) -> Tensor:
        return self.values.T @ self.values if isinstance(self.values, Tensor) else self.values.gram()


@dataclass(frozen=True)
class Blocks:
    blocks: list[Block]
    shape: tuple[int, int]

    def __matmul__(self, vector: Tensor) -> Tensor:
        product, links = vector.new_zeros(self.shape[0]), links_of(self.blocks)
        vector = padded(vector, extent_of(links, len(vector)))
        for link in links:
            vector[link.carried] = link.values @ vector[link.columns]
        for block in self.blocks:
            product[block.rows] = block.values @ vector[block.columns]
        return product

    def transposed_times(self, vector: Tensor) -> Tensor:
        links = links_of(self.blocks)
        product = vector.new_zeros(extent_of(links, self.shape[1]))
        for block in self.blocks:
            product.index_add_(0, block.columns, transposed_times(block.values, vector[block.rows]))
        for link in reversed(links):
            product.index_add_(0, link.columns, product[link.carried] @ link.values)
        return product[: self.shape[1]]


@dataclass(frozen=True)
class Diagonal:
    """Rows that are each a multiple of one unknown, with so many other unknowns `before` and `after`."""

    factors: Tensor
    before: int = 0
    after: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.factors), self.before + len(self.factors) + self.after

    def __matmul__(self, vector: Tensor) -> Tensor:
        return self.factors * vector.narrow(0, self.before, len(self.factors))

    def transposed_times(self, vector: Tensor) -> Tensor:
        return nn.functional.pad(vector * self.factors, (self.before, self.after))


@dataclass(frozen=True)
class Stacked:
    """One Jacobian under another."""

    parts: list["Jacobian"]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]

    def __matmul__(self, vector: Tensor) -> Tensor:
        return torch.cat([part @ vector for part in self.parts])

    def transposed_times(self, vector: Tensor) -> Tensor:
        pieces = zip(vector.split([part.shape[0] for part in self.parts]), self.parts, strict=True)
        return torch.stack([transposed_times(part, piece) for piece, part in pieces]).sum(0)


Jacobian = Tensor | Blocks | Diagonal | Stacked


def transposed_times(jacobian: Jacobian | Pointwise, vector: Tensor) -> Tensor:
    """`Jᵀ vector`."""
    return vector @ jacobian if isinstance(jacobian, Tensor) else jacobian.transposed_times(vector)


def blocks_of(jacobian: Jacobian) -> list[Block]:
    """All but the `Diagonal` parts. A tensor is one block, and those of a stack number their rows apart."""
    if isinstance(jacobian, Tensor):
        return [Block(0, slice(None), torch.arange(jacobian.shape[1], device=jacobian.device), jacobian)]
    if isinstance(jacobian, Stacked):
        return [block for part in jacobian.parts for block in blocks_of(part)]
    return jacobian.blocks if isinstance(jacobian, Blocks) else []


def links_of(blocks: Sequence[Block]) -> list[Link]:
    """Chain after chain."""
    return [link for chain in {id(block.links): block.links for block in blocks}.values() for link in chain]


def extent_of(links: Sequence[Link], size: int) -> int:
    """The places for so many unknowns and for all that is carried."""
    return int(torch.stack([link.carried[-1] for link in links]).max()) + 1 if links else size


def padded(rows: Tensor, count: int) -> Tensor:
    """A copy, with zeros up to so many rows."""
    return torch.cat([rows, rows.new_zeros(count - len(rows), *rows.shape[1:])])


def to_dense(jacobian: Jacobian) -> Tensor:
    if isinstance(jacobian, Tensor):
        return jacobian
    if isinstance(jacobian, Stacked):
        return torch.cat([to_dense(part) for part in jacobian.parts])
    if isinstance(jacobian, Diagonal):
        return nn.functional.pad(jacobian.factors.diag(), (jacobian.before, jacobian.after))
    parts = [block.dense() for block in jacobian.blocks]
    (rows, size), links = jacobian.shape, links_of(jacobian.blocks)
    matrix = parts[0].new_zeros(rows, extent_of(links, size))
    for block, part in zip(jacobian.blocks, parts, strict=True):
        matrix[block.rows] = widened(part, block.columns, matrix.shape[1])
    for link in reversed(links):
        matrix.index_add_(1, link.columns, matrix[:, link.carried] @ link.values)
    return matrix[:, :size]


def widened(rows: Tensor, places: Tensor, width: int) -> Tensor:
    """`rows`, with their columns at these places among zeros."""
    return rows.new_zeros(len(rows), width).index_copy_(1, places, rows)


def ridge_of(jacobian: Jacobian) -> Tensor | float:
    """What the `Diagonal` parts add to the diagonal of `JᵀJ`."""
    if isinstance(jacobian, Stacked):
        return sum(map(ridge_of, jacobian.parts), start=0.0)
    return jacobian.transposed_times(jacobian.factors) if isinstance(jacobian, Diagonal) else 0.0
