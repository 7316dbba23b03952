"""The order of elimination in the frontal method (Irons, 1970), which makes a fit's cost linear in its days.

Rows come in blocks, each of one stretch of time. An unknown joins the front with the first stretch that
touches it, and is eliminated after the last. So a front holds its own days' unknowns and the constants.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from epikoop.solving.jacobians import Block


class Fronts:
    """Front `k` has the unknowns `columns[k]`. It eliminates the first `pivots[k]`, and hands on the rest."""

    def __init__(self, blocks: Sequence[Block], size: int) -> None:
        self.size = size
        self.count = 1 + max(block.stretch for block in blocks)
        everything = torch.arange(size, device=blocks[0].columns.device)
        in_stretches = self.sort(blocks)
        last = torch.full_like(everything, self.count - 1)
        for stretch, own in enumerate(in_stretches):
            for block in own:
                last[block.columns] = stretch
        self._rank = last * size + everything  # the sooner an unknown is eliminated, the lower
        self.pivots: list[int] = last.bincount(minlength=self.count).tolist()
        self._ranks: list[Tensor] = []
        self.handed: list[Tensor] = []  # where in each front the unknowns of the one before stand
        handed = everything[:0]
        eliminated_by_front = self._rank.sort().values.split(self.pivots)
        for own, pivots, eliminated in zip(in_stretches, self.pivots, eliminated_by_front, strict=True):
            ranks = torch.cat([eliminated, handed, *(self._rank[block.columns] for block in own)]).unique()
            self._ranks.append(ranks)
            self.handed.append(torch.searchsorted(ranks, handed))
            handed = ranks[pivots:]
        self.columns = [ranks % size for ranks in self._ranks]

    def sort(self, blocks: Sequence[Block]) -> list[list[Block]]:
        """The blocks of each front."""
        found: list[list[Block]] = [[] for _ in range(self.count)]
        for block in blocks:
            found[block.stretch].append(block)
        return found

    def places(self, block: Block) -> Tensor:
        """Where the block's columns stand in its front."""
        return torch.searchsorted(self._ranks[block.stretch], self._rank[block.columns])
