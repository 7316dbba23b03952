"""Evaluating formulas over numpy arrays or torch tensors, real or complex."""

import math
import operator
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from epikoop.model.formula import ON_NUMBERS, OPERATORS, Node

_TINY = 1e-30


def library_of(array: Any) -> Any:
    """numpy or torch. Whoever passes a tensor has imported torch; nobody else should have to wait for it."""
    return np if isinstance(array, np.ndarray) else sys.modules["torch"]


class Program:
    """Formulas as one list of operations, in which what they share is computed once.

    Args:
        formulas: Trees from `Scope.read`.
        columns: For each kind of name but `time`, the names along the last axis of that kind's array.
            Any `state` comes first.
    """

    def __init__(self, formulas: Sequence[Node], columns: Mapping[str, Sequence[str]]) -> None:
        leaves = [*((kind, name) for kind, names in columns.items() for name in names), ("time", "t")]
        self._places: dict[Any, int] = {leaf: place for place, leaf in enumerate(leaves)}
        self._blank: list[Any] = [None] * len(leaves)  # the values before any is computed: just the numbers
        self._steps: list[tuple[Node, int, Any, int | None]] = []
        self._own: dict[Node, Callable[..., Any]] = {}  # the functions that nodes bring with them
        self._outputs = [self._place(formula) for formula in formulas]
        self._inputs = len(leaves)
        self._compiled: dict[str, list[tuple[Callable[..., Any], int, int, int | None]]] = {}
        self.uses = {kind for formula in formulas for kind, _ in formula.leaves}
        # A solver may leave a state just below zero.
        self._needs_positive = "state" in columns and any(_is_root_or_log(node) for node, *_ in self._steps)

    def __call__(self, *arrays: Any, time: Any = None) -> Any:
        """`(..., formulas)`, from an array for each kind of `columns`. They and `time` broadcast."""
        first, *others = arrays
        if self._needs_positive:
            first = first * (first.real >= 0) + _TINY
            time = time if time is None else time + _TINY
        values = self._values([first, *others], time)
        outputs = [values[place] for place in self._outputs]
        if isinstance(first, np.ndarray):
            return np.stack(np.broadcast_arrays(values[0], *outputs)[1:], axis=-1)
        torch = library_of(first)
        outputs = [torch.full_like(values[0], o) if isinstance(o, float) else o for o in outputs]
        return torch.stack(torch.broadcast_tensors(values[0], *outputs)[1:], dim=-1)

    def on_numbers(self, parameters: list[float]) -> Callable[..., list[float]]:
        """For one state at a time, where Python's own numbers are far quicker than arrays.

        The function takes a list of the states, the time, and perhaps other parameters than these. Unless it
        gets others, whatever follows from them alone is computed only once.
        """
        values, outputs, at_time = self._blank.copy(), self._outputs, self._inputs - 1
        of_parameters = slice(at_time - len(parameters), at_time)
        steps: dict[bool, list[Any]] = {True: [], False: []}
        for node, *places in self._steps:
            steps[all(kind == "parameter" for kind, _ in node.leaves)].append((self._of(node), *places))

        def evaluate(states: list[float], time: float, parameters: list[float] | None = None) -> list[float]:
            if parameters:
                values[of_parameters] = parameters
                _run(steps[True], values)
            values[: len(states)] = (
                [max(state, _TINY) for state in states] if self._needs_positive else states
            )
            values[at_time] = time
            _run(steps[False], values)
            return [values[place] for place in outputs]

        values[of_parameters] = parameters
        _run(steps[True], values)
        return evaluate

    def row_by_row(self) -> "Program":
        """The same for a few rows at one time, such as the groups of one state, on Python's own numbers."""
        twin = object.__new__(_RowByRow)
        vars(twin).update(vars(self), _on_numbers=[(self._of(node), *at) for node, *at in self._steps])
        return twin

    def first_fault(self, *arrays: np.ndarray, time: float) -> Node | None:
        """The first operation that gives no finite number."""
        with np.errstate(all="ignore"):
            values = self._values(arrays, time)
        return next((node for node, place, *_ in self._steps if not np.isfinite(values[place]).all()), None)

    def _values(self, arrays: Sequence[Any], time: Any) -> list[Any]:
        library = library_of(arrays[0])
        values = self._blank.copy()
        time = np.float64(time) if isinstance(time, float) else time  # or 1 / t would raise on day 0
        values[: self._inputs] = [*(column for array in arrays for column in columns_of(array)), time]
        if library.__name__ not in self._compiled:
            self._compiled[library.__name__] = [(self._of(n, library), *at) for n, *at in self._steps]  # type: ignore[misc]
        for function, place, one, other in self._compiled[library.__name__]:
            values[place] = function(values[one]) if other is None else function(values[one], values[other])
        return values

    def _of(self, node: Node, library: ModuleType | None = None) -> Callable[..., Any]:
        """The node's function, for a library's arrays or else for numbers."""
        return self._own.get(node) or (_function(node.kind, library) if library else ON_NUMBERS[node.kind])

    def _place(self, node: Node) -> int:
        if node.leaves and not node.operands:
            return self._places[node.kind, node.name]
        if node not in self._places:
            operands = [self._place(operand) for operand in node.operands]
            alike = node.kind, node.number, *operands
            if alike not in self._places:
                self._places[alike] = place = len(self._blank)
                self._blank.append(node.number)
                if node.function:  # it takes its operands from all the values before it
                    self._own[node] = partial(_applied, node.function, operator.itemgetter(*operands))
                    self._steps.append((node, place, slice(place), None))
                elif operands:
                    self._steps.append((node, place, operands[0], operands[1] if operands[1:] else None))
            self._places[node] = self._places[alike]
        return self._places[node]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}


class _RowByRow(Program):
    _on_numbers: list[Any]

    def __call__(self, *arrays: Any, time: Any = None) -> Any:
        if self._needs_positive:
            arrays, time = (np.maximum(arrays[0], _TINY), *arrays[1:]), time + _TINY
        rest = [time, *self._blank[self._inputs :]]
        rows = [row + rest for row in np.concatenate(arrays, axis=1).tolist()]
        for values in rows:
            _run(self._on_numbers, values)
        return np.array([[values[place] for place in self._outputs] for values in rows])


def _run(steps: list[Any], values: list[Any]) -> None:
    for function, at, one, other in steps:
        try:
            values[at] = function(values[one]) if other is None else function(values[one], values[other])
        except (ArithmeticError, ValueError):
            values[at] = math.nan


def _applied(function: Callable[..., Any], pick: Callable[..., Any], values: list[Any]) -> Any:
    return function(*pick(values))


def columns_of(array: Any) -> Any:
    if not isinstance(array, np.ndarray):
        return array.unbind(-1)
    return array if array.ndim == 1 else array.transpose(-1, *range(array.ndim - 1))


def _function(kind: str, library: ModuleType) -> Callable[..., Any]:
    """Comparisons go by the real part, so that a complex step passes through them."""
    own: dict[str, Callable[..., Any]] = {
        **OPERATORS,
        "^": operator.pow,
        "min": lambda a, b: library.where(a.real > b.real, b, a),
        "max": lambda a, b: library.where(a.real < b.real, b, a),
        "step": lambda a: (library.sign(a.real) + 1) / 2,
    }
    return own.get(kind) or getattr(library, kind)


def _is_root_or_log(node: Node) -> bool:
    if node.kind == "^":
        exponent = node.operands[1]
        return exponent.kind != "number" or not exponent.number.is_integer()
    return node.kind in ("sqrt", "log")
