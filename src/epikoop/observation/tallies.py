"""The running totals behind a sampler's counts."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from epikoop.model.groups import group_of
from epikoop.observation.sampler import Sampler


class Tallies(NamedTuple):
    """One for each stream of counts. Where groups differ in their memory, a sum over them has one for each."""

    masks: Tensor  # (flows, tallies)
    are_cases: Tensor
    are_people: Tensor
    owners: Tensor  # the group of each
    to_streams: Tensor  # (tallies, streams of counts)

    @classmethod
    def of(cls, sampler: Sampler, groups: tuple[str, ...]) -> "Tallies":
        """`groups` are those to be kept apart, if any."""
        pairs = [
            (stream, owner)
            for stream, name in enumerate(sampler.counted)
            for owner, group in enumerate(groups or [group_of(name)])
            if group_of(name) in (None, group)
        ]
        device, count = sampler.masks.device, len(sampler.counted)
        streams, owners = torch.tensor(np.array(pairs, dtype=np.int64).reshape(-1, 2).T, device=device)
        flows = len(sampler.masks)
        group_of_flow = torch.arange(flows, device=device) * max(len(groups), 1) // max(flows, 1)
        return cls(
            masks=sampler.masks[:, streams] * (group_of_flow[:, None] == owners),
            are_cases=sampler.are_cases[streams],
            are_people=sampler.are_people[len(sampler.are_people) - count :][streams],
            owners=owners,
            to_streams=(streams[:, None] == torch.arange(count, device=device)).to(sampler.masks.dtype),
        )
