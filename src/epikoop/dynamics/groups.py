"""Ages or regions: a copy of the model for each group, coupled by who meets whom."""

from typing import Self

import numpy as np

from epikoop.dynamics.flows import Equations, Flow
from epikoop.dynamics.model import Model


def member(name: str, group: str) -> str:
    """What a compartment, rate or stream is called in one group: `beta[80+]`."""
    return f"{name}[{group}]"


def split(name: str) -> tuple[str, str | None]:
    """The plain name, and the group if there is one."""
    plain, bracket, group = name.partition("[")
    return (plain, group[:-1]) if bracket and group.endswith("]") else (name, None)


def plain_name(name: str) -> str:
    return split(name)[0]


def group_of(name: str) -> str | None:
    return split(name)[1]


def in_group(values: dict[str, float], group: str | None) -> dict[str, float]:
    """By plain name: the group's own values, and else those for all groups."""
    shared = {name: value for name, value in values.items() if group_of(name) is None}
    own = {plain_name(name): value for name, value in values.items() if group_of(name) == group}
    return shared | own


class Grouped(Model):
    """The compartments, flows and rates of `base`, group after group.

    States are fractions of the whole population, so those of a group sum to its share, and a total is a
    plain sum. The force of infection on group `a` is `beta[a] Σ_b mixing[a][b] infectious[b] / living[b]`.
    """

    base: Model
    groups: tuple[str, ...]
    shares: tuple[float, ...]
    mixing: tuple[tuple[float, ...], ...]
    own_sizes: tuple[str, ...]  # the flows of known size that are each group's own; the others are totals

    @classmethod
    def of(
        cls, base: Model, sizes: dict[str, float], mixing: np.ndarray, own_sizes: tuple[str, ...] = ()
    ) -> "Grouped":
        """`mixing` has the groups in the order of `sizes`."""
        return cls.model_construct(
            name=base.name,
            compartments=_members(base.compartments, tuple(sizes)),
            dead=_members(base.dead, tuple(sizes)),
            flows=tuple(_in_group(flow, group) for group in sizes for flow in base.flows),
            base=base,
            groups=tuple(sizes),
            shares=tuple(size / sum(sizes.values()) for size in sizes.values()),
            mixing=tuple(map(tuple, mixing.tolist())),
            own_sizes=own_sizes,
        )

    def with_mixing(self, mixing: np.ndarray) -> Self:
        return self.model_copy(update={"mixing": tuple(map(tuple, mixing.tolist()))})

    def joined(self, parts: list[np.ndarray]) -> np.ndarray:
        """From each group's states as fractions of itself to states of the whole."""
        return np.concatenate([share * part for share, part in zip(self.shares, parts, strict=True)], axis=-1)

    @property
    def contacts(self) -> float:
        """A day, of a typical case: R is this many times that of one well-mixed group."""
        return float(np.abs(np.linalg.eigvals(self.mixing)).max())

    @property
    def rate_names(self) -> tuple[str, ...]:
        return _members(self.base.rate_names, self.groups)

    @property
    def transmission(self) -> tuple[str, ...]:
        """Under their plain names."""
        return self.base.transmission

    @property
    def infectious(self) -> tuple[str, ...]:
        return _members(self.base.infectious, self.groups)

    @property
    def infected(self) -> tuple[str, ...]:
        return _members(self.base.infected, self.groups)

    @property
    def counted(self) -> dict[str, np.ndarray]:
        return self._totals_and_members(self.base.counted)

    @property
    def levels(self) -> dict[str, np.ndarray]:
        return self._totals_and_members(self.base.levels)

    @property
    def disease_free(self) -> np.ndarray:
        return np.kron(self.shares, self.base.disease_free)

    @property
    def equations(self) -> Equations:
        one = self.base.equations
        count = len(self.groups)
        copies = Equations(*(np.kron(np.eye(count), matrix) for matrix in one))
        is_total = [flow.rate not in self.own_sizes for flow in self.base.flows]
        return copies._replace(
            infectors_of=np.kron(np.transpose(self.mixing), one.infectors_of),
            spontaneous=np.tile(one.spontaneous, count),
            living=np.tile(one.living, (count, 1)),
            peers=copies.peers.repeat(len(one.living), axis=1),
            pool_of=np.maximum(copies.pool_of, np.tile(one.pool_of * is_total, (count, count))),
        )

    def _totals_and_members(self, masks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        totals = {name: np.tile(mask, len(self.groups)) for name, mask in masks.items()}
        return totals | {
            member(name, group): np.outer(only, mask).ravel()
            for name, mask in masks.items()
            for group, only in zip(self.groups, np.eye(len(self.groups)), strict=True)
        }


def one_group(model: Model) -> Model:
    """The model as the user wrote it."""
    return model.base if isinstance(model, Grouped) else model


def shares_of(model: Model) -> tuple[float, ...]:
    return model.shares if isinstance(model, Grouped) else (1.0,)


def _members(names: tuple[str, ...], groups: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(member(name, group) for group in groups for name in names)


def _in_group(flow: Flow, group: str) -> Flow:
    names = {key: getattr(flow, key) for key in ("source", "target", "rate", "out_of")}
    renamed = {key: member(name, group) for key, name in names.items() if name}
    sums = {key: _members(getattr(flow, key), (group,)) for key in ("infectors", "drawn_from")}
    return flow.model_copy(update=renamed | sums)
