"""From the text of a formula to a tree. The text is data: Python never sees it."""

import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from epikoop.errors import suggest

NAME = r"[A-Za-z][A-Za-z0-9_]{0,63}"
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[A-Za-z][A-Za-z0-9_]*|\*\*|\S")
_LONGEST, _MOST_BRACKETS, _DEEPEST = 5000, 40, 150
_SHOWN = 30  # characters on either side of a fault

OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "negative": operator.neg,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "min": min,
    "max": max,
    "step": lambda x: (1 + (x > 0) - (x < 0)) / 2,
}
ON_NUMBERS = OPERATORS | _FUNCTIONS


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """An operator or a function of its `operands`, or else a leaf: a `number`, or some kind of `name`."""

    kind: str
    operands: tuple["Node", ...] = ()
    name: str = ""
    number: float = 0.0
    where: str = ""  # for messages
    function: Callable[..., Any] | None = None  # of a network, which takes any number of operands
    depth: int = field(init=False)
    leaves: tuple[tuple[str, str], ...] = field(init=False)  # the kind and name of each, as they first come

    def __post_init__(self) -> None:
        own = [(self.kind, self.name)] if self.name and self.kind != "number" else []
        leaves = dict.fromkeys(own + [leaf for operand in self.operands for leaf in operand.leaves])
        object.__setattr__(self, "leaves", tuple(leaves))
        object.__setattr__(self, "depth", 1 + max((operand.depth for operand in self.operands), default=0))
        if self.depth > _DEEPEST:
            raise ValueError(
                f"{self.where}: over {_DEEPEST} operations rest on one another. Group the terms."
            )

    def names(self, kind: str) -> tuple[str, ...]:
        return tuple(name for own, name in self.leaves if own == kind)

    @property
    def fault(self) -> str:
        """What to say if its value is not finite."""
        return f"{self.where}: this {'divides by zero' if self.kind == '/' else 'gives no finite number'}"


def folded(node: Node) -> Node:
    """The number that an operation on numbers gives. Any other node stays, unless it divides by 0."""
    are_numbers = [operand.kind == "number" for operand in node.operands]
    if node.kind == "/" and are_numbers[1] and not node.operands[1].number:
        raise ValueError(f"{node.fault}. Correct it.")
    if not (are_numbers and all(are_numbers)):
        return node
    try:
        value = ON_NUMBERS[node.kind](*(operand.number for operand in node.operands))
    except (OverflowError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{node.fault}. Correct it.")
    return Node("number", number=value, where=node.where)


@lru_cache(maxsize=1024)
def parse(text: str) -> Node:
    """The tree as it is written. Raises a `ValueError` that points at the fault, as a validator does."""
    if len(text) > _LONGEST:
        raise ValueError(
            f"{text[:_SHOWN]!r}... has {len(text):,} characters, past the limit of {_LONGEST:,}. "
            "Name its parts under define."
        )
    return _Parser(text).whole()


class _Parser:
    """Recursive descent. A power binds tighter than a sign, and groups to the right: `-a^b^c`."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [(match[0], match.start()) for match in _TOKEN.finditer(text)] + [("", len(text))]
        self._at = 0
        self._nesting = 0

    def whole(self) -> Node:
        node = self._sum()
        self._expect("")
        return node

    def _sum(self) -> Node:
        return self._chain(("+", "-"), self._product)

    def _product(self) -> Node:
        return self._chain(("*", "/"), self._signed)

    def _chain(self, operators: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        node = operand()
        while self._next in operators:
            kind, where = self._take()
            node = Node(kind, (node, operand()), where=where)
        return node

    def _signed(self) -> Node:
        self._nesting += 1
        if self._nesting > _MOST_BRACKETS:
            raise self._fault(f"brackets, signs and powers nest over {_MOST_BRACKETS} deep. Use fewer")
        if self._next in ("+", "-"):
            sign, where = self._take()
            node = self._signed() if sign == "+" else Node("negative", (self._signed(),), where=where)
        else:
            node = self._atom()
            if self._next in ("^", "**"):
                _, where = self._take()
                node = Node("^", (node, self._signed()), where=where)
        self._nesting -= 1
        return node

    def _atom(self) -> Node:
        word = self._next
        if word == "(":
            self._take()
            node = self._sum()
            self._expect(")")
            return node
        if re.match(r"\.?[0-9]", word):
            if not math.isfinite(float(word)):
                raise self._fault("this number is too large. Correct it")
            return Node("number", number=float(word), where=self._take()[1])
        if not re.fullmatch(NAME, word):
            raise self._unexpected("a number, a name or a bracket")
        if self._tokens[self._at + 1][0] == "(":
            return self._call()
        return Node("name", name=word, where=self._take()[1])

    def _call(self) -> Node:
        if self._next not in _FUNCTIONS:
            hint = suggest(self._next, _FUNCTIONS)
            raise self._fault(f"{self._next!r} is no function. {hint} For a product, write *")
        function, where = self._take()
        operands: list[Node] = []
        while not operands or self._next == ",":
            self._take()
            operands.append(self._sum())
        self._expect(")")
        if (len(operands) > 1) != (function in ("min", "max")):
            wanted = "two values or more" if len(operands) == 1 else "one value"
            raise ValueError(f"{where}: {function} takes {wanted}. Correct it.")
        node = Node(function, tuple(operands[:2]), where=where)
        for operand in operands[2:]:
            node = Node(function, (node, operand), where=where)
        return node

    @property
    def _next(self) -> str:
        return self._tokens[self._at][0]

    @property
    def _where(self) -> str:
        text, place = self._text, self._tokens[self._at][1]
        first, stop = max(place - _SHOWN, 0), place + _SHOWN
        excerpt = f"{'...' * (first > 0)}{text[first:stop]}{'...' * (stop < len(text))}"
        return f"{excerpt!r}, character {place + 1}"

    def _take(self) -> tuple[str, str]:
        taken = self._next, self._where
        self._at += 1
        return taken

    def _expect(self, word: str) -> None:
        if self._next != word:
            raise self._unexpected("one of + - * / ^" + (" or a closing bracket" if word else ""))
        self._at += 1

    def _unexpected(self, wanted: str) -> ValueError:
        found = repr(self._next[:_SHOWN]) if self._next else "the end"
        return self._fault(f"{found} stands where {wanted} belongs. Correct the formula")

    def _fault(self, problem: str) -> ValueError:
        return ValueError(f"{self._where}: {problem}.")
