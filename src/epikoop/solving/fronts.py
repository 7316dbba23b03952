"""The order of elimination in the frontal method (Irons, 1970), which makes a fit's cost linear in its days.

Rows come in blocks, each of one stretch of time. An unknown joins the front with the first stretch that
touches it, and is eliminated after the last. So a front holds its own days' unknowns and the constants.

Where links carry the past forward, the fronts run from the last stretch to the first, as a Riccati recursion
does. Each replaces what its stretch hands on by what that is made of, which is exact.
"""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from epikoop.solving.jacobians import Block, Link, extent_of, links_of

Part = TypeVar("Part", Block, Link)


class Fronts:
    """Front `k` has the unknowns `columns[k]`. It eliminates the first `pivots[k]`, and hands on the rest.

    Before them stand the values `carried[k]`, which are `ties[k]` times those unknowns.
    """

    def __init__(self, blocks: Sequence[Block], size: int) -> None:
        links = links_of(blocks)
        self.size, self.extent = size, extent_of(links, size)
        self.count = 1 + max([block.stretch for block in blocks] + [link.stretch for link in links])
        self._runs_backwards = bool(links)
        everything = torch.arange(self.extent, device=blocks[0].columns.device)
        own_links = self.sort(links)
        touched = [
            [block.columns for block in own] + [link.columns for link in more]
            for own, more in zip(self.sort(blocks), own_links, strict=True)
        ]
        last = torch.full_like(everything, self.count - 1)
        for front, parts in enumerate(touched):
            for columns in parts:
                last[columns] = front
        for link in links:
            last[link.carried] = self.of(link.stretch)
        # The sooner a column leaves, the lower.
        self._rank = (2 * last + (everything < size)) * self.extent + everything
        self.pivots: list[int] = last[:size].bincount(minlength=self.count).tolist()
        self._ranks: list[Tensor] = []
        self.handed: list[Tensor] = []  # where in each front the columns of the one before stand
        self.carried: list[Tensor] = []
        self.columns: list[Tensor] = []
        handed = everything[:0]
        for front, eliminated in enumerate(self._rank[:size].sort().values.split(self.pivots)):
            carried = torch.cat([everything[:0], *(link.carried for link in own_links[front])]).sort().values
            ranks = torch.cat(
                [eliminated, handed, self._rank[torch.cat([carried, *touched[front]])]]
            ).unique()
            self._ranks.append(ranks)
            self.handed.append(torch.searchsorted(ranks, handed))
            self.carried.append(carried)
            self.columns.append(ranks[len(carried) :] % self.extent)
            handed = ranks[len(carried) + len(eliminated) :]
        self.ties = [self._tie(front, own) for front, own in enumerate(own_links)]

    def of(self, stretch: int) -> int:
        """The front of a stretch, and so also the stretch of a front."""
        return self.count - 1 - stretch if self._runs_backwards else stretch

    def sort(self, parts: Sequence[Part]) -> list[list[Part]]:
        """Those of each front."""
        found: list[list[Part]] = [[] for _ in range(self.count)]
        for part in parts:
            found[self.of(part.stretch)].append(part)
        return found

    def places(self, part: Block | Link) -> Tensor:
        """Where its columns stand in its front."""
        return torch.searchsorted(self._ranks[self.of(part.stretch)], self._rank[part.columns])

    def width(self, front: int) -> int:
        return len(self._ranks[front])

    def _tie(self, front: int, links: list[Link]) -> Tensor | None:
        if not links:
            return None
        carried = self.carried[front]
        tie = links[0].values.new_zeros(len(carried), len(self.columns[front]))
        for link in links:
            tie[torch.searchsorted(carried, link.carried)[:, None], self.places(link) - len(carried)] = (
                link.values
            )
        return tie
