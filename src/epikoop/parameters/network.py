"""A network's parameters in a fit: the weights that are learned, and what is settled from the inputs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epikoop.errors import InputError
from epikoop.model import network
from epikoop.model.network import Parts
from epikoop.model.system import System
from epikoop.parameters.curve import RateCurve
from epikoop.parameters.options import Rate

_FIRST_WIDTH = 2.0  # loose, until the evidence chooses
_WEIGHT = Rate(lower=-1000, prior_sd=1)
_POINTS = 25  # of a line
_KNEES = 0.005, 2.0  # in spans: the least, and the largest, which leaves the units almost even
_LOWER_PART = 0.4  # of an input's values, which get at least about half of its units
_ROUNDING = 0.05  # of the span, by which a reference may move to a round number
_MISPLACED = 0.1  # of the units' range, by which an end of the inputs may miss its own
_CLOSELY = 1e-3  # the error of the logarithm that counts as much as a weight, when the units move


def settings_of(system: System) -> dict[str, Rate]:
    """For each parameter that the networks add. As they stand, every network is 1."""
    found = {name: Rate(column=column) for name, column in system.network_columns.items()}
    for name, declared in system.networks.items():
        names = network.names_of(name, len(declared.inputs))
        usual = [*[Rate(fixed=1)] * 5, Rate(fixed=_FIRST_WIDTH), _WEIGHT]
        found |= {one: rate for part, rate in zip(names, usual, strict=True) for one in part}
    return found


class Settled(RateCurve):
    """A constant that a rule chooses and no optimiser moves. A checkpoint keeps it."""

    level: Tensor

    def __init__(self, name: str, rate: Rate) -> None:
        super().__init__(name, rate)
        self.signed = True
        self.register_buffer("level", torch.tensor([self.guess], dtype=torch.float64))

    def forward(self, times: Tensor) -> Tensor:
        return self.level.expand(len(times))


class FittedNetwork:
    """One network of a system, as its `curves` stand. Its inputs are `(points, inputs)`."""

    def __init__(self, name: str, system: System, curves: Mapping[str, RateCurve]) -> None:
        self.name, self._system = name, system
        self.declared = system.networks[name]
        self.inputs = self.declared.inputs
        self.curves = Parts(*([curves[n] for n in part] for part in network.names_of(name, len(self.inputs))))
        self.blocks = network.layer_for(len(self.inputs)).blocks

    @property
    def parts(self) -> Parts:
        return Parts(*(np.array([_held(curve).item() for curve in part]) for part in self.curves))

    def is_column(self, place: int) -> bool:
        return network.column_parameter(self.name, place) in self._system.network_columns

    def inputs_along(self, times: np.ndarray, states: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """`(times, groups, inputs)`."""
        system = self._system
        values = system.equations.evaluated(system.network_inputs[self.name], states, rates, times)
        return values.reshape(len(times), -1, len(self.inputs))

    def features(self, inputs: np.ndarray) -> np.ndarray:
        return network.Function(self.parts).features(list(inputs.T))

    def logs(self, inputs: np.ndarray) -> np.ndarray:
        return self.features(inputs) @ self.parts.weights

    def spread(self, place: int, ends: Any, points: int) -> np.ndarray:
        """Values of one input between two `ends`, as evenly as its units lie."""
        low, knee = self.parts.low[place], self.parts.knee[place]
        first, last = np.arcsinh((np.asarray(ends) - low) / knee)
        inner = low + knee * np.sinh(np.linspace(first, last, points)[1:-1])
        return np.unique(np.r_[inner.clip(*ends), ends])

    def along(self, place: int, values: np.ndarray) -> np.ndarray:
        """The inputs at these values of one, with the others at their reference."""
        return np.where(np.arange(len(self.inputs)) == place, values[:, None], self.parts.reference)

    def lines(self) -> dict[str, list[list[float]]]:
        """By a title, some values of each input over the range of its units, and the function there."""
        parts, found = self.parts, {}
        for place, name in enumerate(self.inputs):
            values = self.spread(place, parts.low[place] + np.r_[0, parts.span[place]], _POINTS)
            heights = np.exp(self.logs(self.along(place, values)).clip(-300, 300))
            found[f"{self.name} against {name}"] = [values.tolist(), heights.tolist()]
        return found

    def start_at(self, visited: np.ndarray) -> None:
        """Settle the reference and the units, from the `inputs_along` a first guess of the window."""
        reference = []
        for place, (name, values) in enumerate(zip(self.inputs, visited.T, strict=True)):
            if self.is_column(place) and not np.ptp(values):
                raise InputError(
                    f"model.networks.{self.name}: the column {name!r} does not change within the window, so "
                    "its effect cannot be learned. Lengthen data.window, or leave that input out."
                )
            first, middle = (
                _round(np.median(some), _ROUNDING * np.ptp(values)) for some in (values[:, 0], values)
            )
            # Before an outbreak, the rate beside the network is that of R0. Else the middle is known best.
            is_before = first in (0, 1) and bool(self._system.input_formulas[self.name][place].names("state"))
            reference.append(self.declared.reference.get(name, first if is_before else middle))
        self._set(reference=reference, **_placed(visited, np.array(reference)))

    def follow(self, visited: np.ndarray) -> bool:
        """Move the units, and keep the function, if the fit has taken the inputs elsewhere."""
        inputs = visited.reshape(-1, len(self.inputs))
        placed = _placed(visited, self.parts.reference)
        wanted = np.c_[placed["low"], placed["low"] + placed["span"]]
        ends = np.array(network.Function(self.parts).positions(list(wanted)))
        if not (np.abs(ends - [0, 1]).max(axis=1) * (np.ptp(inputs, axis=0) > 0)).max() > _MISPLACED:
            return False
        logs = self.logs(inputs) / _CLOSELY
        self._set(**placed)
        features = self.features(inputs) / _CLOSELY
        precision = features.T @ features + np.eye(features.shape[1])
        self._set(weights=np.linalg.solve(precision, features.T @ logs))
        return True

    def copy(self, other: "FittedNetwork") -> None:
        """Take the function and the prior of the same network in another fit."""
        self._set(**other.parts._asdict())

    def widen(self, factors: np.ndarray) -> None:
        """The prior of each block. The function stays as it is."""
        self._set(widths=self.parts.widths * factors, weights=self.parts.weights / (factors @ self.blocks))

    @torch.no_grad()
    def _set(self, **parts: Any) -> None:
        for part, values in parts.items():
            for curve, value in zip(getattr(self.curves, part), values, strict=True):
                _held(curve).fill_(value)


def _held(curve: Any) -> Tensor:
    return curve.coefficients if curve.learned else curve.level


def _placed(visited: np.ndarray, reference: np.ndarray) -> dict[str, np.ndarray]:
    """An input that is mostly small, as prevalence is in one wave, needs its units close together there."""
    low, usual, high = np.quantile(visited.reshape(-1, visited.shape[-1]), [0, _LOWER_PART, 1], axis=0)
    low = np.where(low - reference <= _ROUNDING * (high - low), np.minimum(low, reference), low)
    span = np.where(high > low, high - low, np.abs(low) + (low == 0))
    middle = (usual - low) / span
    knee = middle**2 / (1 - 2 * middle).clip(min=1e-9)
    return {"low": low, "span": span, "knee": span * knee.clip(*_KNEES)}


def _round(value: float, slack: float) -> float:
    """The roundest number within `slack` of it."""
    first = -math.ceil(math.log10(abs(value) or 1)) - 1
    rounded = (round(float(value), digits) + 0.0 for digits in range(first, first + 20))
    return next((number for number in rounded if abs(number - value) <= slack), float(value))
