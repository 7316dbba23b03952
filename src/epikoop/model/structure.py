"""What can be read off a formula's shape: its factors, and the states that it vanishes with."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from epikoop.model.formula import Node
from epikoop.model.program import Program


def nodes_of(formulas: Sequence[Node], stop_at: str = "") -> Iterator[Node]:
    """Each node once, however many formulas share it. It does not look into those of the kind `stop_at`."""
    waiting, seen = list(formulas), set(formulas)
    while waiting:
        yield (node := waiting.pop())
        new = [operand for operand in node.operands if operand not in seen and node.kind != stop_at]
        waiting += new
        seen.update(new)


def scaling_parameters(terms: Sequence[Node]) -> tuple[str, ...]:
    """Those that multiply the sum of `terms`: `beta` in `beta * (i + k * a)`, both in `b * i + c * w`."""

    def of_sum(parts: list[tuple[str, ...]]) -> tuple[str, ...]:
        names = tuple(dict.fromkeys(name for part in parts for name in part))
        common = tuple(name for name in names if all(name in part for part in parts))
        return common or (names if all(parts) else ())

    @cache
    def factors(node: Node) -> tuple[str, ...]:
        parts = [factors(operand) for operand in node.operands]
        if node.kind in ("+", "-"):
            return of_sum(parts)
        if node.kind in ("*", "/"):
            return tuple(dict.fromkeys(parts[0] + parts[1])) if node.kind == "*" else parts[0]
        return (node.name,) if node.kind == "parameter" else ()

    return of_sum([factors(term) for term in terms])


def shares_in(formulas: Sequence[Node]) -> set[str]:
    """The parameters `p` for which one of `formulas` has the factor `1 - p`."""

    @cache
    def shares(node: Node) -> frozenset[str]:
        if node.kind in ("*", "/"):
            return frozenset().union(*map(shares, node.operands[: 2 if node.kind == "*" else 1]))
        if node.kind != "-":
            return frozenset()
        one, part = node.operands
        is_complement = one.kind == "number" and one.number == 1 and part.kind == "parameter"
        return frozenset([part.name] if is_complement else [])

    return set().union(*map(shares, formulas))


def with_carriers(formula: Node, states: Collection[str]) -> Node | None:
    """`formula` with those `states` that carry it as names of the kind `met`. None unless it is 0 with them.

    In `beta * i / (1 + alpha * i)` the first `i` carries the infection, and the second only damps it.
    """

    @cache
    def all_met(node: Node) -> Node:
        if node.kind == "state" and node.name in states:
            return replace(node, kind="met")
        return replace(node, operands=tuple(map(all_met, node.operands))) if node.operands else node

    @cache
    def carried(node: Node) -> Node | None:
        if not any(name in states for name in node.names("state")):
            return None
        if node.kind in ("*", "/"):
            left, right = node.operands
            if carrier := carried(left):
                return replace(node, operands=(carrier, right))
            carrier = carried(right) if node.kind == "*" else None
            return carrier and replace(node, operands=(left, carrier))
        if node.kind in ("+", "-") and all(terms := list(map(carried, node.operands))):
            return replace(node, operands=tuple(filter(None, terms)))
        return all_met(node) if node.kind != "step" and _vanishes(node, states) else None

    return carried(formula)


def _vanishes(node: Node, states: Collection[str]) -> bool:
    """At an arbitrary point, as `1 - exp(-b / k)` does."""
    columns = {kind: node.names(kind) for kind in ("state", "parameter")}
    random = np.random.default_rng(0)
    values = [random.uniform(0.1, 0.9, len(names)) for names in columns.values()]
    values[0] *= ~np.isin(columns["state"], list(states))
    with np.errstate(all="ignore"):
        return bool(abs(Program([node], columns)(*values, time=1e3)[0]) < 1e-25)
