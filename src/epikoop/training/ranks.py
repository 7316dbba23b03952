"""Sums across the processes of a distributed run."""

from torch import Tensor, distributed


def count() -> int:
    return distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1


def total(value: Tensor) -> Tensor:
    """`value` summed over the ranks. Every decision is taken on such sums, so that the ranks stay in step."""
    if count() > 1:
        value = value.detach().clone()
        distributed.all_reduce(value)
    return value
