"""Effects on a rate. Each multiplies it by `exp(x(t) · θ)`, with a known course `x` and coefficients `θ`."""

import math
from collections.abc import Mapping
from datetime import date

import numpy as np
import torch
from torch import Tensor, nn

from epikoop.data.observations import Observations
from epikoop.errors import InputError
from epikoop.parameters import columns
from epikoop.parameters.curve import RateCurve, between_days, rough_days
from epikoop.parameters.options import Effect, Rate

YEAR = 365.25
_LARGEST = 30.0  # logarithm of a factor, so that a trend cannot overflow in a long horizon


def effect_curves(rates: Mapping[str, Rate], observations: Observations) -> list["EffectCurve"]:
    """A curve for each effect on any of `rates`."""
    return [
        EffectCurve(name, effect, rate, observations)
        for rate, options in rates.items()
        for name, effect in options.effects.items()
    ]


class EffectCurve(RateCurve):
    """The factor by which one effect multiplies the rate `multiplies`, over time.

    A course that is the same all through the window cannot be told from the rate itself. Unless its factor
    is given, that effect is left out. So a backtest knows nothing of a measure before its date.
    """

    daily: Tensor

    def __init__(self, name: str, effect: Effect, multiplies: str, observations: Observations) -> None:
        super().__init__(name, Rate(fixed=effect.fixed or 1.0), observations)
        self.effect = effect
        self.multiplies = multiplies
        self.bounds = (-_LARGEST, _LARGEST)
        self.knots = self.knots[:0]
        first = observations.first_date
        self.days_into_year = first.timetuple().tm_yday - 1 if first else 0

        course = _course(effect, observations, f"model.rates.{multiplies}.effects.{name}")
        self.register_buffer("daily", torch.tensor(course), persistent=False)
        # The prior is on the effect of all the change that the window shows.
        in_window = course[1 : math.ceil(observations.last_day) + 2]
        self.range_in_window = 1.0 if effect.harmonics else float(np.ptp(in_window))
        self.learned = effect.fixed is None and self.range_in_window > 0
        if self.learned or effect.fixed:
            self.breaks = rough_days(course)
        if self.learned:
            self.coefficients = nn.Parameter(torch.zeros(2 * effect.harmonics or 1, dtype=torch.float64))

    @property
    def varies(self) -> bool:
        return True

    def forward(self, times: Tensor) -> Tensor:
        basis = self.basis(times)
        logs = basis @ self.coefficients if self.learned else basis[:, 0] * math.log(self.guess)
        return logs.clamp(-_LARGEST, _LARGEST).exp()

    def basis(self, times: Tensor) -> Tensor:
        if not self.effect.harmonics:
            return between_days(self.daily, times)[:, None]
        cycles = torch.arange(1, self.effect.harmonics + 1, dtype=times.dtype, device=times.device)
        angles = 2 * math.pi / YEAR * (times[:, None] + self.days_into_year) * cycles
        return torch.cat([angles.cos(), angles.sin()], dim=1)

    def prior(self) -> Tensor:
        return self.coefficients * self.range_in_window / self.effect.prior_sd

    def start_from(self, times: np.ndarray, values: np.ndarray) -> None:
        """Start the search where the factor comes closest to `values`, up to a constant."""
        if self.learned and values.min() >= 0:
            basis = self.basis(torch.tensor(times))
            logs = torch.tensor(np.log(values + 1e-300))[:, None]
            self.coefficients.data = torch.linalg.lstsq(basis - basis.mean(0), logs).solution[:, 0]


def _course(effect: Effect, observations: Observations, key: str) -> np.ndarray:
    """The mean of `x` on each of `columns.days`."""
    days = columns.days(observations)

    def day_of(moment: date | float) -> float:
        if not isinstance(moment, date):
            return moment
        if observations.first_date is None:
            raise InputError(f"{key}: the data have no dates. Give a day number, counted from their start.")
        return (moment - observations.first_date).days

    def share_after(moment: date | float) -> np.ndarray:
        return (days + 1 - day_of(moment)).clip(0, 1)

    course = np.zeros(len(days))
    if effect.column:
        course = (columns.levels(effect.column, observations) - effect.reference) / effect.per
    elif effect.step is not None:
        course = share_after(effect.step)
    elif effect.ramp:
        course = np.interp(days + 0.5, [day_of(moment) for moment in effect.ramp], [0, 1])
    elif effect.trend is not None:
        start = day_of(effect.trend)
        elapsed = days + 0.5 - start
        course = (elapsed if start <= 0 else elapsed.clip(min=0)) / effect.per
    return course if effect.until is None else course * (1 - share_after(effect.until))
