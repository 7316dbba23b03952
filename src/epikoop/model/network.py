"""An unknown positive function, as one operation of a formula: the exponential of a layer of tanh units.

All that a fit learns or settles about it is a parameter of the system. So whatever can solve a model, or
differentiate it by its rates, can do so with a network in it.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache, partial
from itertools import accumulate, combinations, pairwise, product
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from epikoop.model.formula import Node
from epikoop.model.program import columns_of, library_of
from epikoop.options import Options

HEADINGS = ("network", "estimate", "lower", "upper")  # of networks.csv, beside the inputs
# Stored weights rest on these numbers, so a change needs a migration.
_UNITS, _UNITS_IN_PAIRS = 12, 3  # over the range of an input
_MARGINS = np.array([1.5, 3])  # the reach of further units beyond that range, in spacings
_PERSISTENCE = 0.3  # the share of the range over which the prior's slope forgets itself
# Units that no data reach, so that a function which is flat where it was seen may still change elsewhere.
_FAR = np.array([0.35, 0.7, 1.4])  # ranges beyond each end
_FAR_SHARPNESS, _FAR_HEIGHT = 3.0, 0.3


class Network(Options):
    """An unknown positive function, which formulas use by its name.

    Args:
        inputs: One to three states, definitions, columns of the data, or `t`.
        reference: By input, the value at which the function is 1. By default that is 0 or 1 for a state
            that starts near there, and otherwise a round number near the input's median.

    Example:
        >>> contacts = Network.parse({"inputs": ["i", "temperature"], "reference": {"temperature": 10}})
    """

    inputs: tuple[str, ...] = Field(min_length=1, max_length=3)
    reference: dict[str, float] = {}

    @field_validator("inputs", mode="before")
    @classmethod
    def _from_one(cls, inputs: Any) -> Any:
        return [inputs] if isinstance(inputs, str) else inputs

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in self.inputs:
            if not name.strip() or name in HEADINGS or self.inputs.count(name) > 1:
                raise ValueError(f"the input {name!r} is empty, reserved or given twice. Choose another.")
        if others := [name for name in self.reference if name not in self.inputs]:
            raise ValueError(f"reference has {others[0]!r}, which is not among the inputs. Correct it.")
        return self


class Parts(NamedTuple):
    """A network's parameters: their names, or their values along a last axis.

    The first four have one for each input. Its units lie between `low` and `low + span`, evenly up to
    `knee` above `low`, and from there on evenly in the logarithm.
    """

    low: Any
    span: Any
    knee: Any
    reference: Any
    factor: Any  # on the whole function: 1, unless a scenario changes it
    widths: Any  # of the prior, for each block of `Layer`
    weights: Any  # in those widths, so that their prior is a standard normal


class Layer(NamedTuple):
    """The hidden units, and the terms that they make: one for each weight.

    A block of terms belongs to one input or to a pair. Those of a pair vanish where either input is at its
    reference, so that they cannot pass for the effect of one alone.
    """

    slopes: Any  # (inputs, units)
    biases: Any  # (units,)
    pairs: Any  # (products, 2): the units that make the last terms. The others are single units
    steps: Any  # (weights, terms): what each weight adds to the height of each term
    blocks: Any  # (blocks, weights)


def names_of(name: str, inputs: int) -> Parts:
    """No formula can hold such a name, so none is taken."""
    return Parts(
        *(
            [f"{name}.{part}.{at}" for at in range(size)]
            for part, size in zip(Parts._fields, _sizes(inputs), strict=True)
        )
    )


def column_parameter(name: str, place: int) -> str:
    """The parameter that holds the column at this place among a network's inputs."""
    return f"{name}.inputs.{place}"


def node_of(name: str, inputs: Sequence[Node]) -> Node:
    own = [Node("parameter", name=one) for part in names_of(name, len(inputs)) for one in part]
    function = partial(_value, len(inputs))
    return Node("network", (*inputs, *own), where=f"networks.{name}", function=function)


class Function:
    """A network at given `parts`, which are arrays or tensors. It takes a list of its inputs."""

    def __init__(self, parts: Parts) -> None:
        self._library = library = library_of(parts.low)
        layer = layer_for(parts.low.shape[-1])
        if library is not np:
            layer = Layer(*(library.as_tensor(array, device=parts.low.device) for array in layer))
        self._layer, self._widths = layer, parts.widths @ layer.blocks
        ends = library.arcsinh(parts.span / parts.knee)
        self._warps = list(zip(*map(columns_of, (parts.low, parts.knee, ends)), strict=True))
        self._at_reference = self._units(columns_of(parts.reference))
        self._heights = parts.weights * self._widths @ layer.steps
        (self._factor,) = columns_of(parts.factor)

    def __call__(self, inputs: Sequence[Any]) -> Any:
        return self._factor * self._library.exp((self._terms(inputs) * self._heights).sum(-1))

    def features(self, inputs: Sequence[Any]) -> Any:
        """`(..., weights)`. The function's logarithm is their sum, each times its weight."""
        return self._terms(inputs) @ self._layer.steps.T * self._widths

    def positions(self, inputs: Sequence[Any]) -> list[Any]:
        """Of each input among its units: 0 at `low`, and 1 at `low + span`."""
        pairs = zip(inputs, self._warps, strict=True)
        return [self._library.arcsinh((-low + value) / knee) / end for value, (low, knee, end) in pairs]

    def _terms(self, inputs: Sequence[Any]) -> Any:
        moved, pairs = self._units(inputs) - self._at_reference, self._layer.pairs
        if not len(pairs):
            return moved
        singles = moved[..., : len(self._layer.steps) - len(pairs)]
        return self._library.concatenate([singles, moved[..., pairs[:, 0]] * moved[..., pairs[:, 1]]], -1)

    def _units(self, inputs: Sequence[Any]) -> Any:
        sums = self._layer.biases
        for at, position in enumerate(self.positions(inputs)):
            sums = sums + position[..., None] * self._layer.slopes[at]
        return self._library.tanh(sums)


@cache
def layer_for(inputs: int) -> Layer:
    """Each input has a fine row of units and a far one. Pairs multiply the units of two coarse rows."""
    fine, coarse = _Row.even(_UNITS, _MARGINS), _Row.even(_UNITS_IN_PAIRS, _MARGINS[:0])
    far = _Row(np.r_[-_FAR, 1 + _FAR], np.tile(_FAR / _FAR_SHARPNESS, 2))
    rows = [fine] * inputs + [far] * inputs + [coarse] * inputs * (inputs > 1)
    slopes = np.hstack([np.outer(np.eye(inputs)[at % inputs], 1 / r.reaches) for at, r in enumerate(rows)])
    biases = np.concatenate([-row.centres / row.reaches for row in rows])
    of_coarse = np.arange(len(biases))[-inputs * _UNITS_IN_PAIRS :].reshape(inputs, -1)
    pairs = [pair for both in combinations(of_coarse, 2) for pair in product(*both)]
    of_far = np.diag(_FAR_HEIGHT * np.tile(_FAR**0.5, 2 * inputs))
    blocks = [fine.steps] * inputs + [of_far] + [np.kron(coarse.steps, coarse.steps)] * math.comb(inputs, 2)
    owners = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
    steps = np.zeros((len(owners), len(owners)))
    steps[owners[:, None] == owners] = np.concatenate(blocks, axis=None)
    return Layer(slopes, biases, np.array(pairs, int).reshape(-1, 2), steps, np.eye(len(blocks))[:, owners])


class _Row(NamedTuple):
    """Units of one input: `tanh((position - centre) / reach)`."""

    centres: np.ndarray
    reaches: np.ndarray

    @classmethod
    def even(cls, units: int, margins: np.ndarray) -> "_Row":
        beyond = margins.cumsum() / units
        edges = np.r_[-beyond[::-1], np.linspace(0, 1, units + 1), 1 + beyond]
        return cls((edges[1:] + edges[:-1]) / 2, np.diff(edges))

    @property
    def steps(self) -> np.ndarray:
        """A unit's height over its reach is the slope there, and neighbouring slopes go together."""
        correlations = np.exp(-np.abs(self.centres[:, None] - self.centres) / _PERSISTENCE)
        return np.linalg.cholesky(correlations).T * self.reaches / 2


@cache
def _sizes(inputs: int) -> Parts:
    return Parts(inputs, inputs, inputs, inputs, 1, *layer_for(inputs).blocks.shape)


def _value(inputs: int, *operands: Any) -> Any:
    """Of numbers, arrays or tensors: the inputs, and then the `Parts` one by one."""
    own = operands[inputs:]
    return (_of_numbers if isinstance(own[0], float) else _function)(inputs, own)(operands[:inputs])


def _function(inputs: int, own: tuple[Any, ...]) -> Function:
    is_numpy = isinstance(own[0], float | np.ndarray)
    stacked = np.moveaxis(np.array(own), 0, -1) if is_numpy else library_of(own[0]).stack(own, -1)
    edges = accumulate(_sizes(inputs), initial=0)
    return Function(Parts(*(stacked[..., first:stop] for first, stop in pairwise(edges))))


_of_numbers = lru_cache(maxsize=16)(_function)  # a solver asks thousands of times at the same parameters
