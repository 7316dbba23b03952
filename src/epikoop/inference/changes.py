"""What a scenario can change: rates, effects, contacts between groups, and where people are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from epikoop.errors import InputError, suggest
from epikoop.inference.effects import effects_of
from epikoop.inference.fit import Fit
from epikoop.model.flows import Flow
from epikoop.model.groups import group_of, member, plain_name, split
from epikoop.model.network import names_of
from epikoop.model.system import System

_CONTACTS = "contacts"


class Change(NamedTuple):
    """`rate` is multiplied by `factor` from `day` on. Changes to one rate multiply.

    `rate` may be one group's, as `beta[80+]`; or `contacts`, `contacts[a]` or `contacts[a,b]`; or an effect,
    whose logarithm is multiplied, so that 0 removes it.
    """

    rate: str
    factor: float
    day: int


class Move(NamedTuple):
    """So many `people` a day go from `source` to `target`, from `day` to `last_day` or the end."""

    source: str
    target: str
    people: float
    day: int
    last_day: int | None = None


def _renamed(rate: str, names: dict[str, str]) -> str:
    plain, group = split(rate)
    return member(names.get(plain, plain), group) if group else names.get(plain, plain)


class Plan:
    """A scenario's model, and its rates and contacts on each day."""

    def __init__(self, fit: Fit, changes: Sequence[Change | Move]) -> None:
        if fit.status == "failed" or not fit.method.infers_rates:
            raise InputError("this run has no fitted rates to change. Use one of a PINN or LeastSquares.")
        self._fit = fit
        self.people = fit.people
        days = len(fit.trajectory)
        self._effects = {c.name: c for c in effects_of(fit.method) if fit.method.curves.loadings(c).any()}
        self.system = fit.method.system
        self.moves: dict[str, np.ndarray] = {}  # by rate, the share of the population that moves on each day
        self._factors = np.ones((days, len(self.system.rate_names)))
        self._strengths = {name: np.ones(days) for name in self._effects}
        self._contacts: list[tuple[int, np.ndarray]] = []
        for change in changes:
            if isinstance(change, Move):
                self._add_move(change)
            else:
                self._add_change(change)

    @property
    def receiving(self) -> np.ndarray:
        """A mask of the compartments that people are moved to."""
        system = self.system
        moving = (self.is_move.reshape(len(system.shares), -1) * 1.0) @ system.equations.matrices.change.clip(
            min=0
        )
        return moving.ravel() > 0

    @property
    def is_move(self) -> np.ndarray:
        """For each flow."""
        moves = set(map(plain_name, self.moves))
        return np.array([flow.rate in moves for flow in self.system.flows])

    def rates(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """On each day, from those of the curves. That of a move is 1, as its factors hold its size."""
        return self._widened(self._fit.method.curves.rates_from(values), {})

    def factors(self, values: dict[str, np.ndarray], changed: bool) -> np.ndarray:
        """What multiplies `rates` all through each day, with the changes or without them."""
        ones = np.ones((*values["reporting"].shape, 1))  # for each draw, if there are many
        if not changed:
            return self._widened(ones * np.ones_like(self._factors), dict.fromkeys(self.moves, 0.0))
        factors = ones * self._factors
        days = torch.arange(len(self._factors), dtype=torch.float64)
        for name, curve in self._effects.items():
            coefficients = np.linalg.lstsq(curve.basis(days).numpy(), np.log(values[name]).T)[0]
            added = (self._strengths[name] - 1) * (curve.basis(days + 0.5).numpy() @ coefficients).T
            factors *= np.exp(added[..., None] * self._fit.method.curves.loadings(curve).numpy())
        return self._widened(factors, self.moves)

    def periods(self, start: int, changed: bool) -> list[tuple[int, System]]:
        """The system from each day on which the contacts change."""
        system = self.system
        periods = {start: system}
        contacts = self._contacts if changed else []
        for day, factors in sorted(contacts, key=lambda change: change[0]):
            assert system.groups
            periods[day] = system = system.with_mixing(factors * system.groups.mixing)
        return list(periods.items())

    def _widened(self, table: np.ndarray, moves: dict) -> np.ndarray:
        columns = (
            dict(zip(self._fit.method.system.rate_names, np.moveaxis(table, -1, 0), strict=True)) | moves
        )
        ones = np.ones(table.shape[:-1])
        return np.stack([ones * columns.get(name, 1) for name in self.system.rate_names], axis=-1)

    def _add_change(self, change: Change) -> None:
        name, factor, day = change
        system = self._fit.method.system
        called = {names_of(key, len(own.inputs)).factor[0]: key for key, own in system.networks.items()}
        names = [_renamed(rate, called) for rate in system.rate_names]
        rates = [name in (rate, plain_name(rate)) and plain_name(rate) not in system.inner for rate in names]
        is_contacts = system.groups and plain_name(name) == _CONTACTS
        if not (any(rates) or is_contacts or name in self._effects):
            names = [rate for rate in names if plain_name(rate) not in system.inner]
            known = dict.fromkeys([*map(plain_name, names), *self._effects, *names])
            raise InputError(f"--change: the model has no rate {name!r}. {suggest(name, known)}")
        in_flows = {called.get(rate, rate) for law in system.laws for rate in law.names("parameter")}
        if any(rates) and plain_name(name) not in in_flows:
            raise InputError(f"--change {name}: no flow or equation has it, so it would change nothing.")
        if not 0 <= factor <= 100:
            raise InputError(f"--change {name}: the factor must be from 0 to 100; 0.7 is down by 30%.")
        self._check_day(f"--change {name}", day)
        if any(rates):
            self._factors[day:, rates] *= factor
        elif name in self._effects:
            self._strengths[name][day:] *= factor
        else:
            self._contacts.append((day, np.where(self._pairs(name), factor, 1)))

    def _pairs(self, name: str) -> np.ndarray:
        """Which entries of the contact matrix `name` means. A contact has two sides, and both change."""
        assert self.system.groups
        groups = self.system.groups.names
        chosen = group_of(name)
        if chosen is None:
            return np.array(True)
        pairs = np.array([[chosen in (a, f"{a},{b}", f"{a}, {b}") for b in groups] for a in groups])
        if not pairs.any():
            raise InputError(
                f"--change {name}: name a group or two, as in '{member(_CONTACTS, ','.join(groups[:2]))}'. "
                f"{suggest(chosen, groups)}"
            )
        return pairs | pairs.T

    def _add_move(self, move: Move) -> None:
        """As a flow of known size."""
        self._check_move(move)
        model, groups = self.system.model, self.system.groups
        rate = f"move{len(self.moves)}"
        while rate in (*self.system.parameters, *self.system.readouts, *model.define):
            rate += "_"
        source = plain_name(move.source)
        flow = Flow(source=source, target=plain_name(move.target), rate=rate, drawn_from=(source,))
        self.system = self.system.with_model(model.model_copy(update={"flows": (*model.flows, flow)}))

        days = np.arange(len(self.people))
        last_day = days[-1] if move.last_day is None else move.last_day
        shares = ((days >= move.day) & (days <= last_day)) * move.people / self.people
        if not groups:
            self.moves[rate] = shares
            return
        group = group_of(move.source)
        own_sizes = (*groups.own_sizes, rate) if group else groups.own_sizes
        self.system = self.system.in_groups(groups._replace(own_sizes=own_sizes))
        self.moves |= {member(rate, own): shares * (group in (None, own)) for own in groups.names}

    def _check_move(self, move: Move) -> None:
        key = f"--move {move.source} {move.target}"
        levels = [name for name in self.system.levels if self.system.is_people(name)]
        if not levels:
            raise InputError("--move: the model has no compartments to move people between. Use --change.")
        for name in (move.source, move.target):
            if name not in levels:
                raise InputError(f"--move: there is no compartment {name!r}. {suggest(name, levels)}")
        (source, group), (target, target_group) = split(move.source), split(move.target)
        if source == target or source in self.system.model.dead or target_group not in (None, group):
            raise InputError(f"{key}: the living can move, to another compartment of their own group.")
        if not 0 <= move.people <= self.people.max():
            raise InputError(f"{key}: give the people a day, from 0 to {self.people.max():,.0f}.")
        self._check_day(key, move.day)
        if move.last_day is not None and move.last_day < move.day:
            raise InputError(f"{key}: its last day must not come before its first.")

    def _check_day(self, key: str, day: int) -> None:
        trajectory = self._fit.trajectory
        if not 0 <= day < len(trajectory) - 1:
            first, last = trajectory.get("date", trajectory.t).astype(str).iloc[[0, -2]]
            raise InputError(
                f"{key}: its day must be from {first} to {last}. "
                "To look further ahead, fit again with a longer --data.horizon."
            )
