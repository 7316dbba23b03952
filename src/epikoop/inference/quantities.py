"""The parameters that results speak of. Each is a curve, or with groups a product of powers of curves."""

import math
from typing import Any, NamedTuple

import numpy as np

from epikoop.inference.laplace import Z95, Posterior, Responses, sd
from epikoop.inference.verdicts import UNBOUNDED, interval
from epikoop.model.groups import member
from epikoop.parameters.curve import RateCurve
from epikoop.parameters.curves import ORDER, RateCurves

SUSCEPTIBILITY = "susceptibility"


class Quantity(NamedTuple):
    powers: dict[RateCurve, float]
    most: float = math.inf  # at which a product is cut off

    @property
    def learned(self) -> dict[RateCurve, float]:
        return {curve: power for curve, power in self.powers.items() if curve.learned}

    @property
    def drifts(self) -> bool:
        return any(curve.drift for curve in self.powers)

    @property
    def signed(self) -> RateCurve | None:
        """Its factor of either sign, if it has one."""
        return next((curve for curve in self.powers if curve.signed), None)

    def value(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """On each day, from `estimates.daily_values`."""
        factors = (values[curve.name] ** power for curve, power in self.powers.items())
        return math.prod(factors, start=np.ones_like(values["reporting"])).clip(max=self.most)

    def sd(self, values: dict[str, np.ndarray], responses: Responses) -> np.ndarray:
        """On each day: of its logarithm, or if it is `signed`, of its value."""
        slopes: dict[RateCurve, Any] = dict(self.learned)
        if signed := self.signed:
            by_own = self.value(values | {signed.name: np.full_like(values[signed.name], signed.unit)})
            slopes = {
                c: (by_own if c is signed else p * self.value(values))[:, None] for c, p in slopes.items()
            }
        return sd(np.asarray(sum(slope * responses.curves[curve.name] for curve, slope in slopes.items())))

    def band(self, values: dict[str, np.ndarray], posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        """Its 95% interval on each day, within its bounds. A product has none."""
        value, spread = self.value(values), self.sd(values, posterior)
        first, *others = self.powers
        if not self.signed:
            return interval(
                value,
                spread,
                (UNBOUNDED[0], min(UNBOUNDED[1], math.log(self.most))) if others else first.bounds,
            )
        bounds = (-np.inf, np.inf) if others else (first.rate.lower, first.rate.upper)
        return (value - Z95 * spread).clip(*bounds), (value + Z95 * spread).clip(*bounds)


def quantities(curves: RateCurves) -> dict[str, Quantity]:
    """The shared parameters under their plain names, and then those of each group.

    Where transmission differs, a group's `susceptibility` is its rate over the shared one.
    """
    system, exponents = curves.system, curves.exponents
    found = {
        name: Quantity({curve: 1.0})
        for name, curve in curves.named.items()
        if name not in curves.of_groups and name not in system.inner and exponents[name].any()
    }
    if not system.groups:
        return found
    differing = dict.fromkeys(curves.named[name].multiplies for name in curves.of_groups)
    for rate in (rate for rate in differing if rate not in system.inner):
        shared, *others = parts = curves.parts_of(rate)
        names = {rate: parts}
        if system.transmission == (rate,) and exponents[shared.name].all():
            names[SUSCEPTIBILITY] = others
        for name, factors in names.items():
            for at, group in enumerate(system.groups.names):
                powers = {curve: exponents[curve.name][at] for curve in factors if exponents[curve.name][at]}
                found[member(name, group)] = Quantity(powers, 1.0 if shared in curves.of_order else math.inf)
    return found


def changing_orders(curves: RateCurves) -> dict[str, Quantity]:
    """The order of a fractional fit with all its effects, or that of each group, if it changes with time."""
    names = [member(ORDER, group) for group in curves.groups_with_an_order] or [ORDER]
    return {
        name: Quantity({c: power for c in curves.of_order if (power := curves.exponents[c.name][at])}, 1.0)
        for at, name in enumerate(names if curves.order_changes else [])
    }
