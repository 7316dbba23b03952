"""The simplest of a few textbook laws that lies within the band of a learned function."""

from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from epikoop.model.program import Program
from epikoop.model.scope import Scope

_SLACK = 1e-3  # of the logarithm: the band has no width at the reference, and a law's numbers are rounded
_DIGITS = (2, 3, 4, 6)
# By the letter of a number: where the search for it starts, and its bounds. See `_in_units`.
_NUMBERS = {
    "k": ([0.0], -50, 50),
    "p": ([0.0], -10, 10),
    "K": ([-2.0, -0.5], -8, 8),
    "n": ([1.0], -1.5, 3),
    "f": ([-1.0, 1.0], -8, 8),
    "m": ([0.5], 0.1, 0.9),
    "w": ([-0.5], -4, 3),
}


class _Shape(NamedTuple):
    name: str
    template: str  # of the input `x`, whose reference is `r`
    least: float = -np.inf  # input that it takes

    @property
    def letters(self) -> list[str]:
        return [letter for letter in _NUMBERS if f"{{{letter}}}" in self.template]


_SHAPES = (  # by the count of their numbers
    _Shape("no effect", "1"),
    _Shape("exponential", "exp({k} * ({x} - {r}))"),
    _Shape("hyperbolic", "1 / (1 + {x} / {K})", least=0),
    _Shape("power", "({x} / {r})^{p}", least=1e-300),
    _Shape("Hill", "1 / (1 + ({x} / {K})^{n})", least=0),
    _Shape("bell", "exp(-(({x} - {m}) / {w})^2)"),
    _Shape("Hill with a plateau", "({f} + (1 - {f}) / (1 + ({x} / {K})^{n}))", least=0),
)


class Law(NamedTuple):
    name: str
    formula: str


class Band(NamedTuple):
    inputs: dict[str, np.ndarray]  # by their names in a formula
    lower: np.ndarray
    upper: np.ndarray

    def misses(self, values: np.ndarray) -> np.ndarray:
        """From its middle, so that its ends are at -1 and 1."""
        with np.errstate(all="ignore"):
            lower, upper = np.log(self.lower) - _SLACK, np.log(self.upper) + _SLACK
            misses = (2 * np.log(values) - lower - upper) / (upper - lower)
        return np.nan_to_num(misses, nan=1e4).clip(-1e4, 1e4)

    def holds(self, formula: str) -> bool:
        values = _program(formula, list(self.inputs))(np.column_stack(list(self.inputs.values())))
        return bool(np.abs(self.misses(values[:, 0])).max() <= 1)


@np.errstate(all="ignore")
def simplest(band: Band, reference: float) -> Law | None:
    """Of one input. Among those with as many numbers, the one that keeps furthest from the band's ends."""
    ((name, values),) = band.inputs.items()
    possible = [shape for shape in _SHAPES if min(values.min(), reference) >= shape.least]
    for _, shapes in groupby(possible, key=lambda shape: len(shape.letters)):
        fits = [(*_closest(shape, band, reference), shape) for shape in shapes]
        for miss, numbers, scale, shape in sorted(fits, key=lambda fit: fit[0]):
            for digits in _DIGITS if miss <= 1 else ():
                if band.holds(formula := _written(shape, numbers, scale, name, reference, digits)):
                    return Law(shape.name, formula)
    return None


@np.errstate(all="ignore")
def product_of(laws: list[Law], band: Band) -> Law | None:
    """Of a law for each input, if it lies within the band of all together."""
    acting = [law for law in laws if law.formula != "1"] or laws[:1]
    formula = " * ".join(law.formula for law in acting)
    return Law(" times ".join(law.name for law in acting), formula) if band.holds(formula) else None


def _closest(shape: _Shape, band: Band, reference: float) -> tuple[float, dict[str, float], float]:
    """Its largest miss, its numbers, and the factor that makes it 1 at the reference."""
    (values,) = band.inputs.values()
    letters = shape.letters
    formula = shape.template.format(x="x", r="r", **{letter: letter for letter in letters})
    program = _program(formula, ["x"], ["r", *letters])
    places = np.r_[reference, values][:, None]

    def curve(free: np.ndarray) -> np.ndarray:
        return program(places, np.r_[reference, list(_in_units(letters, free, values).values())])[:, 0]

    def misses(free: np.ndarray, power: int = 1) -> np.ndarray:
        heights = curve(free)
        return band.misses(heights[1:] / heights[0]) ** power

    free = np.zeros(0)
    if letters:
        starts, *bounds = zip(*map(_NUMBERS.__getitem__, letters), strict=True)
        trials = (least_squares(misses, start, bounds=bounds, max_nfev=30) for start in product(*starts))
        free = min(trials, key=lambda trial: trial.cost).x
        if 1 < np.abs(misses(free)).max() < 3:  # a high power comes close to the least largest miss
            free = least_squares(misses, free, bounds=bounds, args=(5,), max_nfev=30).x
    return np.abs(misses(free)).max(), _in_units(letters, free, values), 1 / curve(free)[0]


def _in_units(letters: list[str], free: np.ndarray, values: np.ndarray) -> dict[str, float]:
    """The search is in numbers of order 1, whatever the input's units."""
    span = np.ptp(values) or 1.0
    return {
        letter: {
            "k": number / span,
            "p": number,
            "K": np.exp(number) * values.max(),
            "m": values.min() + number * span,
            "w": np.exp(number) * span,
        }.get(letter, np.exp(number))
        for letter, number in zip(letters, free, strict=True)
    }


def _written(
    shape: _Shape, numbers: dict[str, float], scale: float, name: str, reference: float, digits: int
) -> str:
    shown = {letter: f"{float(f'{number:.{digits}g}'):g}" for letter, number in numbers.items()}
    formula = shape.template.format(x=name, r=f"{reference:.10g}", **shown)
    if (factor := f"{scale:.{max(digits, 4)}g}") != "1":
        formula = f"{factor} * {formula}".replace(" * 1 / ", " / ")
    return formula.replace(f"({name} - 0)", name).replace("+ -", "- ").replace("- -", "+ ")


def _program(formula: str, inputs: list[str], numbers: list[str] | None = None) -> Program:
    columns = {"state": inputs} | ({"parameter": numbers} if numbers else {})
    return Program([Scope(inputs, {}, []).read(formula, "law")], columns)
