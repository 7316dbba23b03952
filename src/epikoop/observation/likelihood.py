"""How far observations may stray from what the model expects."""

from typing import Literal

import numpy as np
import torch
from pydantic import PositiveFloat
from torch import Tensor, nn

from epikoop.data.observations import Observations, Stream
from epikoop.dynamics.groups import in_group, plain_name, split
from epikoop.errors import InputError
from epikoop.observation import roughness
from epikoop.options import Options

LEAST_NOISE = 1e-3  # relative; exact data are weighed as if they had this much
# Anscombe's (1948) offsets: `√(count + 3/8)` is nearly normal around `√(mean + 1/8)`.
COUNT_OFFSET, MEAN_OFFSET = 3 / 8, 1 / 8
_POISSON = 1e-6  # a dispersion too small to matter


class NoiseOptions(Options):
    levels: Literal["auto", "lognormal", "gaussian", "poisson", "negative_binomial"] = "auto"
    dispersion: dict[str, PositiveFloat] = {}  # a count's relative sd beyond Poisson; estimated if not given
    outliers: PositiveFloat = 2.0  # counts further off than this many sd lose their pull


class Likelihood(nn.Module):
    """Maps levels and counts to a scale on which their noise is standard normal.

    Measured levels are log-normal or Gaussian. Counts, and levels that count people, are negative binomial
    with variance `m + (φ m)²`, which `2 asinh(φ √m) / φ` makes constant (Anscombe, 1948), and have heavy
    tails on top of that. The size of the noise is read from the data before the fit.
    """

    observed: Tensor  # measured levels first
    floors: Tensor
    dispersion: Tensor
    uncertainty: Tensor  # of the counts that are themselves estimates, such as nowcasts
    people: Tensor  # for each unit of a counted row

    def __init__(self, observations: Observations, options: NoiseOptions, floors: dict[str, float]) -> None:
        super().__init__()
        self.options = options
        self.levels = _kind_of_levels(options, observations)
        measured = observations.levels if self.levels in ("lognormal", "gaussian") else []
        self._counted = observations.streams[len(measured) :]
        self.n_measured = sum(len(stream.values) for stream in measured)
        self.level_noise, self.relative_noise = _noise_of_levels(measured, self.levels, floors)

        people = {s.name: 1.0 if s.is_count else observations.population or 1.0 for s in self._counted}
        dispersions = {s.name: self._dispersion_of(s, people[s.name]) for s in self._counted}
        # The groups' noise may go together, so that of their sum is read from the sum itself.
        self._of_totals = {
            total.name: min(
                roughness.dispersion(total),
                max(value for name, value in dispersions.items() if plain_name(name) == total.name),
            )
            for total in observations.totals
        }
        stored = {
            "observed": [value for stream in observations.streams for value in stream.values],
            "floors": [floors[stream.name] for stream in measured for _ in stream.values],
            "dispersion": [dispersions[stream.name] for stream in self._counted for _ in stream.values],
        }
        derived = {
            "uncertainty": [sd for s in self._counted for sd in s.uncertainty or [0.0] * len(s.values)],
            "people": [people[stream.name] for stream in self._counted for _ in stream.values],
        }
        for name, values in (stored | derived).items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64), persistent=name in stored)

    def _dispersion_of(self, stream: Stream, people: float) -> float:
        if self.levels == "poisson" and not stream.is_count:
            return _POISSON
        in_people = stream.model_copy(update={"values": [value * people for value in stream.values]})
        name, group = split(stream.name)
        return in_group(self.options.dispersion, group).get(name) or roughness.dispersion(in_people)

    @property
    def dispersions(self) -> dict[str, float]:
        """φ for each stream that counts people, and for their sums. A checkpoint brings its own."""
        rows = self.dispersion.split([len(stream.values) for stream in self._counted])
        return {s.name: float(row[0]) for s, row in zip(self._counted, rows, strict=True)} | self._of_totals

    def forward(self, expected: Tensor) -> Tensor:
        """The residuals, in the order of the streams."""
        n, parts = self.n_measured, []
        if n:
            parts.append(self._level_scale(expected[:n]) - self._level_scale(self.observed[:n]))
        if self._counted:
            mean, counts = (values[n:].clamp(min=0) * self.people for values in (expected, self.observed))
            residual = -anscombe_residual(mean, self.dispersion.hypot(self.uncertainty), counts)
            # Linear near 0 and logarithmic far out, so that outliers lose their pull.
            parts.append(self.options.outliers * (residual / self.options.outliers).asinh())
        return torch.cat(parts)

    def with_noise(self, expected: Tensor, normal: Tensor) -> Tensor:
        """Observations whose residuals would be `-normal`."""
        n = self.n_measured
        levels = expected[:n] + self.level_noise * normal[:n]
        if self.levels == "lognormal":
            levels = (expected[:n] + self.floors) * (self.level_noise * normal[:n]).exp() - self.floors
        residual = self.options.outliers * (normal[n:] / self.options.outliers).sinh()
        counts = counts_at_residual(
            expected[n:] * self.people, self.dispersion.hypot(self.uncertainty), residual
        )
        return torch.cat([levels, counts / self.people])

    def _level_scale(self, levels: Tensor) -> Tensor:
        return ((levels + self.floors).log() if self.levels == "lognormal" else levels) / self.level_noise


def _kind_of_levels(options: NoiseOptions, observations: Observations) -> str:
    """Unless the user says otherwise, whole numbers of people are counts."""
    if options.levels in ("poisson", "negative_binomial") and not observations.population:
        raise InputError(f"model.noise.levels: {options.levels} counts people. Give --data.population.")
    if options.levels != "auto":
        return options.levels
    people = np.array([v * (observations.population or 0) for s in observations.levels for v in s.values])
    whole = people.any() and np.allclose(people, people.round().clip(min=0), rtol=1e-12, atol=1e-6)
    return "negative_binomial" if whole else "lognormal"


def _noise_of_levels(measured: list[Stream], kind: str, floors: dict[str, float]) -> tuple[float, float]:
    """The sd on the scale of their residuals, and as a share of their size."""
    if not measured:
        return roughness.USUAL_NOISE, roughness.USUAL_NOISE
    if kind == "lognormal":
        logs = [(stream.middle, np.log(np.add(stream.values, floors[stream.name]))) for stream in measured]
        relative = max(roughness.white_noise(logs), LEAST_NOISE)
        return relative, relative
    largest = max(max(stream.values) for stream in measured) or 1.0
    noise = roughness.white_noise([(stream.middle, np.array(stream.values)) for stream in measured])
    relative = max(noise / largest, LEAST_NOISE)
    return relative * largest, relative


def anscombe_residual(mean: Tensor, dispersion: Tensor, counts: Tensor) -> Tensor:
    """How many standard deviations `counts` lie above `mean`."""
    return _variance_stabilised(counts + COUNT_OFFSET, dispersion) - _variance_stabilised(
        mean + MEAN_OFFSET, dispersion
    )


def counts_at_residual(mean: Tensor, dispersion: Tensor, residual: Tensor) -> Tensor:
    """The counts that lie `residual` standard deviations above `mean`."""
    scaled = (_variance_stabilised(mean + MEAN_OFFSET, dispersion) + residual).relu()
    return (((scaled * dispersion / 2).sinh() / dispersion) ** 2 - COUNT_OFFSET).relu()


def _variance_stabilised(counts: Tensor, dispersion: Tensor) -> Tensor:
    return 2 / dispersion * (dispersion * counts.sqrt()).asinh()
