"""A triangular `R` with `RᵀR = JᵀJ`, front by front. It serves the step, the evidence and the variances."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from epikoop.solving.fronts import Fronts
from epikoop.solving.jacobians import Block, padded, widened
from epikoop.solving.ranks import total

_STRIP = 384  # rows of a front at a time
_LEAST_PIVOT = 1e-9  # of its diagonal element: a smaller one has lost more than 9 of the 16 digits


@dataclass(frozen=True)
class Factor:
    """Each front's rows of `R`: a triangle at its pivots, and their coupling to the unknowns handed on."""

    fronts: Fronts
    triangles: list[Tensor]
    couplings: list[Tensor]
    ties: list[Tensor | None]  # see `Fronts`

    def solve(self, right: Tensor) -> Tensor:
        """`(RᵀR)⁻¹ right`, for a vector."""
        return self.backward(self.forward(right[:, None]))[:, 0]

    def forward(self, right: Tensor) -> Tensor:
        """`R⁻ᵀ right`."""
        fronts = self.fronts
        right = padded(right, fronts.extent)
        for k, (pivots, rest, triangle, coupling) in enumerate(self._parts()):
            if (tie := self.ties[k]) is not None:
                right.index_add_(0, fronts.columns[k], tie.T @ right[fronts.carried[k]])
            right[pivots] = solved = solve_triangular(triangle.T, right[pivots], upper=False)
            right.index_add_(0, rest, coupling.T @ solved, alpha=-1)
        return right[: fronts.size]

    def backward(self, right: Tensor) -> Tensor:
        """`R⁻¹ right`. This turns independent standard normals into a draw with the covariance `(RᵀR)⁻¹`."""
        fronts = self.fronts
        right = padded(right, fronts.extent)
        for k, (pivots, rest, triangle, coupling) in reversed(list(enumerate(self._parts()))):
            right[pivots] = solve_triangular(triangle, right[pivots] - coupling @ right[rest], upper=True)
            if (tie := self.ties[k]) is not None:
                right[fronts.carried[k]] = tie @ right[fronts.columns[k]]
        return right[: fronts.size]

    def diagonal(self) -> Tensor:
        """In the order of the unknowns."""
        diagonal = self.triangles[0].new_empty(self.fronts.size)
        for pivots, _, triangle, _ in self._parts():
            diagonal[pivots] = triangle.diagonal().abs()
        return diagonal

    def roots(self, blocks: Sequence[Block]) -> Iterator[tuple[Block, Tensor]]:
        """For each block, a `G` such that `G Gᵀ` is the part of `(RᵀR)⁻¹` at its columns, the last first.

        This is Takahashi's selected inversion on roots, which keep more digits. If `T` is a root of the
        covariance of what a front hands on, then `[[A⁻¹, -A⁻¹ C T], [0, T]]` is one for the whole front,
        where `A` is its triangle and `C` its coupling.
        """
        handed_on = self.triangles[0].new_zeros(0, 0)
        for stretch, own in reversed(list(enumerate(self.fronts.sort(blocks)))):
            triangle, coupling = self.triangles[stretch], self.couplings[stretch]
            n = len(triangle)
            identity = torch.ones_like(triangle.diagonal()).diag()
            inverse = solve_triangular(triangle, identity, upper=True)
            root = torch.block_diag(inverse, handed_on)
            root[:n, n:] = -solve_triangular(triangle, coupling, upper=True) @ handed_on
            if (tie := self.ties[stretch]) is not None:
                root = torch.cat([tie @ root, root])
            for block in own:
                yield block, root[self.fronts.places(block)]
            handed_on = narrowed(root[self.fronts.handed[stretch]])

    def blocks(self) -> list[Block]:
        """The rows of `R`, which can stand for those of `J`."""
        rows = [torch.cat(pair, dim=1) for pair in zip(self.triangles, self.couplings, strict=True)]
        fronts = self.fronts
        return [Block(fronts.of(k), slice(None), fronts.columns[k], rows[k]) for k in range(len(rows))]

    def _parts(self) -> list[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For each front: the unknowns that it eliminates, the rest, its triangle and its coupling."""
        parts = zip(self.fronts.columns, self.fronts.pivots, self.triangles, self.couplings, strict=True)
        return [(columns[:n], columns[n:], triangle, coupling) for columns, n, triangle, coupling in parts]


def narrowed(roots: Tensor) -> Tensor:
    """Matrices with the same `G Gᵀ`, and no more columns than rows: by Cholesky if that keeps the digits."""
    products = roots @ roots.mT
    lower, singular = torch.linalg.cholesky_ex(products)
    if not singular.any() and _keeps_digits(lower.diagonal(0, -2, -1), products.diagonal(0, -2, -1)):
        return lower
    return torch.linalg.qr(roots.mT, mode="r").R.mT


def _keeps_digits(pivots: Tensor, diagonal: Tensor) -> bool:
    return bool((pivots**2 > _LEAST_PIVOT * diagonal).all())


class NormalEquations:
    """`JᵀJ + diag(ridge)`, summed over the ranks, as the part that each front's own rows add.

    Only the upper triangles are kept up to date.
    """

    def __init__(self, fronts: Fronts, blocks: Sequence[Block], ridge: Tensor) -> None:
        self.fronts = fronts
        self._ridge = total(ridge)
        self._ties = fronts.ties
        self._parts = [ridge.new_zeros(fronts.width(k), fronts.width(k)) for k in range(fronts.count)]
        for block in blocks:
            _add_rows(self._parts[fronts.of(block.stretch)], fronts.places(block), block)
        self._parts = [total(part) for part in self._parts]

    def diagonal(self) -> Tensor:
        """Without what an unknown adds through the values that are carried."""
        diagonal = padded(self._ridge, self.fronts.extent)
        for columns, part in zip(self.fronts.columns, self._parts, strict=True):
            diagonal.index_add_(0, columns, part.diagonal()[len(part) - len(columns) :])
        return diagonal[: self.fronts.size]

    def hold(self, held: Tensor) -> None:
        """Take these unknowns out of the equations."""
        self._ridge = self._ridge * ~held
        are_held = [padded(held, self.fronts.extent)[columns] for columns in self.fronts.columns]
        for own, part in zip(are_held, self._parts, strict=True):
            places = own.nonzero()[:, 0] + len(part) - len(own)
            part.index_fill_(0, places, 0).index_fill_(1, places, 0)
        self._ties = [
            tie if tie is None else tie * ~own for tie, own in zip(self._ties, are_held, strict=True)
        ]

    def cholesky(self, damping: float = 0.0, more: Sequence[Block] = ()) -> Factor | None:
        """With `damping` on the diagonal and `more` rows, unless rounding has left the matrix singular."""
        fronts = self.fronts
        ridge = self._ridge + damping
        triangles = []
        couplings = []
        complement = ridge.new_zeros(0, 0)
        for columns, n, handed, tie, part, own in zip(
            fronts.columns,
            fronts.pivots,
            fronts.handed,
            self._ties,
            self._parts,
            fronts.sort(more),
            strict=True,
        ):
            front = part.clone()
            for block in own:
                _add_rows(front, fronts.places(block), block)
            _add(front, handed, complement)
            if tie is not None:
                front = _substituted(front, tie)
            front.diagonal()[:n] += ridge[columns[:n]]
            lower, singular = torch.linalg.cholesky_ex(front[:n, :n].T)
            if singular:
                return None
            coupling = solve_triangular(lower, front[:n, n:], upper=False)
            complement = _add_gram(front[n:, n:], coupling, -1)
            triangles.append(lower.T)
            couplings.append(coupling)
        return Factor(fronts, triangles, couplings, self._ties)


def _substituted(front: Tensor, tie: Tensor) -> Tensor:
    """The same quadratic form, once its first columns are `tie` times the others."""
    n = len(tie)
    corner = front[:n, :n].triu()
    half = (corner - corner.diagonal().diag() / 2) @ tie + front[:n, n:]
    product = tie.T @ half
    return front[n:, n:] + product + product.T


def _add_rows(front: Tensor, places: Tensor, block: Block) -> None:
    if isinstance(block.values, Tensor) and 2 * len(places) > len(front):
        _add_gram(front, widened(block.values, places, len(front)), 1)
    else:
        _add(front, places, block.gram())


def _add_gram(front: Tensor, rows: Tensor, sign: int) -> Tensor:
    """Add `sign · rowsᵀ rows`, leaving out most of the lower triangle."""
    for first in range(0, len(front), _STRIP):
        strip = slice(first, first + _STRIP)
        front[strip, first:].addmm_(rows[:, strip].T, rows[:, first:], alpha=sign)
    return front


def _add(front: Tensor, places: Tensor, square: Tensor) -> None:
    for first in range(0, len(square), _STRIP):
        strip = slice(first, first + _STRIP)
        front.index_add_(0, places[strip], widened(square[strip], places, len(front)))


def qr(fronts: Fronts, blocks: Sequence[Block], ridge: Tensor) -> Factor:
    """The factor of `JᵀJ + diag(ridge)` from the rows themselves: slower, but with twice the digits."""
    triangles = []
    couplings = []
    left_over = ridge.new_zeros(0, 0)
    for k, own in enumerate(fronts.sort(blocks)):
        columns, n, tie, width = fronts.columns[k], fronts.pivots[k], fronts.ties[k], fronts.width(k)
        parts = [widened(block.dense(), fronts.places(block), width) for block in own]
        rows = torch.cat([*parts, widened(left_over, fronts.handed[k], width)])
        if tie is not None:
            rows = rows[:, len(tie) :] + rows[:, : len(tie)] @ tie
        diagonal = torch.nn.functional.pad(ridge[columns[:n]].sqrt().diag(), (0, len(columns) - n))
        upper = torch.linalg.qr(torch.cat([rows, diagonal]), mode="r").R
        triangles.append(upper[:n, :n])
        couplings.append(upper[:n, n:])
        left_over = upper[n:, n:]
    return Factor(fronts, triangles, couplings, fronts.ties)


class Precision:
    """Factors `JᵀJ + diag(ridge)` with changing further rows: by Cholesky if that keeps enough digits."""

    def __init__(self, fronts: Fronts, blocks: Sequence[Block], ridge: Tensor) -> None:
        self._fronts, self._blocks, self._ridge = fronts, blocks, ridge
        self._normal: NormalEquations | None = NormalEquations(fronts, blocks, ridge)

    def factor_with(self, more: Sequence[Block]) -> Factor:
        if self._normal:
            factor = self._normal.cholesky(more=more)
            if factor and _keeps_digits(factor.diagonal(), self._normal.diagonal()):
                return factor
            self._normal = None
        return qr(self._fronts, [*self._root, *more], torch.zeros_like(self._ridge))

    @cached_property
    def _root(self) -> list[Block]:
        return qr(self._fronts, self._blocks, self._ridge).blocks()
