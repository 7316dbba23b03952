"""Ages or regions: who meets whom, and what a group's states, rates and streams are called."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

Value = TypeVar("Value")


class Groups(NamedTuple):
    """Each has a copy of the model.

    Compartments are fractions of the whole population, so those of a group sum to its share, and a total is
    a plain sum. The force of infection on group `a` is `beta[a] Σ_b mixing[a][b] infectious[b] / living[b]`.
    """

    names: tuple[str, ...]
    shares: np.ndarray
    mixing: np.ndarray
    own_sizes: tuple[str, ...] = ()  # the flows of known size that are each group's own, and not totals

    @classmethod
    def of(cls, sizes: dict[str, float], mixing: np.ndarray, own_sizes: tuple[str, ...] = ()) -> "Groups":
        """`mixing` has the groups in the order of `sizes`."""
        return cls(tuple(sizes), np.divide(list(sizes.values()), sum(sizes.values())), mixing, own_sizes)

    @property
    def contacts(self) -> float:
        """A day, of a typical case: R is this many times that of one well-mixed group."""
        return float(np.abs(np.linalg.eigvals(self.mixing)).max())

    def members(self, names: Iterable[str]) -> tuple[str, ...]:
        """Group after group."""
        return tuple(member(name, group) for group in self.names for name in names)


def member(name: str, group: str) -> str:
    """What a state, rate or stream is called in one group: `beta[80+]`."""
    return f"{name}[{group}]"


def split(name: str) -> tuple[str, str | None]:
    """The plain name, and the group if there is one."""
    plain, bracket, group = name.partition("[")
    return (plain, group[:-1]) if bracket and group.endswith("]") else (name, None)


def plain_name(name: str) -> str:
    return split(name)[0]


def group_of(name: str) -> str | None:
    return split(name)[1]


def in_group(values: Mapping[str, Value], group: str | None) -> dict[str, Value]:
    """By plain name: the group's own values, and else those for all groups."""
    shared = {name: value for name, value in values.items() if group_of(name) is None}
    own = {plain_name(name): value for name, value in values.items() if group_of(name) == group}
    return shared | own
