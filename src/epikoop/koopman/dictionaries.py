"""Observables: the functions of the state in which the dynamics are taken to be linear."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from operator import add, mul
from typing import Any

from epikoop.errors import InputError, suggest
from epikoop.model.declaration import Model
from epikoop.model.program import library_of
from epikoop.model.system import System

# From states `(..., compartments)` to one value for each, `(...)`.
Observable = Callable[[Any], Any]

_KINDS = ("d1", "d2")
_FACTOR = re.compile(r"\s*([A-Za-z]\w*)\s*(?:\^\s*([1-9][0-9]?)\s*)?")


@dataclass(frozen=True)
class Dictionary:
    """Lifts states `(..., compartments)` to `(..., observables)`, as numpy arrays or torch tensors."""

    names: tuple[str, ...]
    observables: tuple[Observable, ...]

    def __call__(self, state: Any) -> Any:
        columns = [observable(state) for observable in self.observables]
        for name, column in zip(self.names, columns, strict=True):
            if getattr(column, "shape", None) != state.shape[:-1]:
                raise InputError(f"observable {name!r}: return one value for each state, as x[..., 0] does.")
        return library_of(state).stack(columns, -1)


def dictionary(model: Model, kind: str, extra: Iterable[str | Observable] = ()) -> Dictionary:
    """The states, in the model's order, then further observables; none appears twice.

    Args:
        model: whose states are lifted.
        kind: "d1" adds the incidence `source * infector / (1 - dead)` of each infection. "d2" also adds the
            product of each pair of states but the dead, and the square of every state.
        extra: monomials such as "s*i^2", or functions of the state.

    Example:
        >>> lift = dictionary(Model.named("SIR"), "d1")
        >>> lift(np.array([[0.9, 0.1, 0.0]])).shape
        (1, 4)
    """
    return dictionary_of(System(model.model_copy(update={"stages": {}})), kind, extra)


def dictionary_of(system: System, kind: str, extra: Iterable[str | Observable] = ()) -> Dictionary:
    if kind not in _KINDS:
        raise InputError(f"unknown dictionary {kind!r}. {suggest(kind, _KINDS)}")
    names, dead = system.states, system.model.dead
    infections = system.encounters
    terms = [_Monomial.of(names, pair, over=dead if system.is_closed else ()) for pair in infections]
    if kind == "d2":
        pairs = combinations([name for name in names if name not in dead], 2)
        products = [_Monomial.of(names, pair) for pair in (*infections, *pairs)]
        terms = [*products, *terms, *(_Monomial.of(names, (name, name)) for name in names)]
    states = [_Monomial.of(names, (name,)) for name in names]
    own: list[Observable] = [
        _Monomial.of(names, _factors(names, item)) if isinstance(item, str) else item for item in extra
    ]
    observables: tuple[Observable, ...] = tuple(dict.fromkeys([*states, *terms, *own]))
    return Dictionary(tuple(_name(item, place) for place, item in enumerate(observables)), observables)


@dataclass(frozen=True)
class _Monomial:
    """A product of compartments, divided by the share that is not dead."""

    name: str
    factors: tuple[int, ...]
    dead: tuple[int, ...]

    @classmethod
    def of(cls, states: tuple[str, ...], factors: Iterable[str], over: tuple[str, ...] = ()) -> "_Monomial":
        index = states.index
        ordered = sorted(factors, key=index)
        powers = {name: ordered.count(name) for name in ordered}
        name = "*".join(name if power == 1 else f"{name}^{power}" for name, power in powers.items())
        name += f"/(1-{'-'.join(over)})" if over else ""
        return cls(name, tuple(map(index, ordered)), tuple(map(index, over)))

    def __call__(self, state: Any) -> Any:
        product = reduce(mul, (state[..., index] for index in self.factors))
        return product / (1 - reduce(add, (state[..., i] for i in self.dead))) if self.dead else product


def _factors(states: tuple[str, ...], text: str) -> list[str]:
    factors = []
    for part in text.split("*"):
        if not (match := _FACTOR.fullmatch(part)):
            raise InputError(
                f"observable {text!r}: write a product of compartments with powers from 1 to 99, as in s*i^2."
            )
        name, power = match.groups("1")
        if name not in states:
            raise InputError(f"observable {text!r}: {name!r} is not a compartment. {suggest(name, states)}")
        factors += [name] * int(power)
    return factors


def _name(observable: Observable, place: int) -> str:
    if isinstance(observable, _Monomial):
        return observable.name
    name = getattr(observable, "__name__", "")
    return name if name.isidentifier() else f"observable_{place}"
