"""An epidemic parameter is fixed, constant and learned, or a learned function of time."""

import math
from typing import Any, Self

import numpy as np
import torch
from pydantic import Field, PositiveFloat, model_validator
from torch import Tensor, nn

from epikoop.data.observations import Observations
from epikoop.options import Options

_FIRST_GUESSES = {"beta": 0.2, "sigma": 0.15, "gamma": 0.06, "mu": 0.01, "omega": 0.01}


class Drift(Options):
    """A rate's logarithm is a cubic spline with a knot `every` so many days. Its coefficients follow

        c[k] - m = persistence (c[k-1] - m) + momentum (c[k-1] - c[k-2]) + sd ε

    around `m = log(guess)`. A persistence of 1 is a random walk.
    """

    sd: PositiveFloat = 0.2
    persistence: float = Field(1.0, ge=0, le=1)
    momentum: float = Field(0.0, gt=-1, lt=1)
    every: float = Field(7.0, ge=1)


class Rate(Options):
    """A bare number means `fixed`. Otherwise `guess` starts the search and centres a log-normal prior."""

    fixed: float | None = Field(None, ge=0, le=1000)
    guess: float | None = Field(None, gt=0, le=1000)
    lower: PositiveFloat = 1e-10
    upper: PositiveFloat = 1000.0
    prior_sd: PositiveFloat = 3.0
    drift: Drift | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, value: Any) -> Any:
        return {"fixed": value} if isinstance(value, int | float | str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lower >= self.upper:
            raise ValueError(f"lower ({self.lower}) must be below upper ({self.upper}). Change one.")
        if self.guess and not self.lower <= self.guess <= self.upper:
            raise ValueError(f"guess ({self.guess}) must lie between lower and upper. Change it.")
        return self

    def at_most_one(self, name: str) -> Self:
        if self.fixed == 0 or max(self.fixed or 0, self.guess or 0) > 1 or self.lower >= 1:
            raise ValueError(f"rates.{name} must be above 0 and at most 1. Change it.")
        return self.model_copy(update={"upper": min(self.upper, 1.0)})


class Curve(nn.Module):
    """One parameter over time. It is learned as a logarithm."""

    knots: Tensor

    def __init__(self, name: str, rate: Rate, observations: Observations) -> None:
        super().__init__()
        self.name, self.rate = name, rate
        self.learned = rate.fixed is None
        self.drift = rate.drift if self.learned else None
        usual = min(max(_FIRST_GUESSES.get(name, 0.1), rate.lower), rate.upper)
        self.guess = (rate.guess or usual) if rate.fixed is None else rate.fixed
        self.bounds = math.log(rate.lower), math.log(rate.upper)
        knots = np.zeros(1)
        if self.drift:
            every, cut_off = self.drift.every, observations.last_day + 1
            after = math.ceil((observations.span - cut_off) / every)
            knots = cut_off + every * np.arange(-math.ceil(cut_off / every) - 1, after + 2)
        self.register_buffer("knots", torch.tensor(knots))
        if self.learned:
            self.log_value = nn.Parameter(torch.full_like(self.knots, math.log(self.guess)))

    def forward(self, times: Tensor) -> Tensor:
        if not self.learned:
            return torch.full_like(times, self.guess)
        return (
            (self.log_value @ self.basis(times).T).exp()
            if self.drift
            else self.log_value.exp().expand(len(times))
        )

    def basis(self, times: Tensor) -> Tensor:
        """The weight of each coefficient in the logarithm at each time."""
        if not self.drift:
            return torch.ones_like(times)[:, None]
        distance = (times[:, None] - self.knots).abs() / self.drift.every
        return ((2 - distance).relu() ** 3 - 4 * (1 - distance).relu() ** 3) / 6

    def prior(self) -> Tensor:
        offsets = self.log_value - math.log(self.guess)
        first = offsets[:1] / self.rate.prior_sd
        if not self.drift:
            return first
        changes = offsets[:-1].diff(prepend=offsets[:1])
        expected = self.drift.persistence * offsets[:-1] + self.drift.momentum * changes
        return torch.cat([first, (offsets[1:] - expected) / self.drift.sd])

    @torch.no_grad()
    def start_from(self, times: np.ndarray, values: np.ndarray) -> None:
        """Start the search near `values`. The prior stays where it is."""
        if not self.learned:
            return
        logs = np.log(values)
        start = np.interp(self.knots.numpy(), times, logs) if self.drift else logs.mean(keepdims=True)
        self.log_value.copy_(torch.tensor(start).clamp(*self.bounds))
