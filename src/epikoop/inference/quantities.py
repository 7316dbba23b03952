"""The parameters that results speak of. Each is a curve, or with groups a product of powers of curves."""

import math
from typing import NamedTuple

import numpy as np

from epikoop.dynamics.groups import Grouped, member
from epikoop.inference.laplace import Posterior
from epikoop.rates.curve import RateCurve
from epikoop.rates.curves import RateCurves

SUSCEPTIBILITY = "susceptibility"
UNBOUNDED = (-np.inf, 50.0)  # logarithms that no bound holds, short of an overflow


class Quantity(NamedTuple):
    powers: dict[RateCurve, float]

    @property
    def learned(self) -> dict[RateCurve, float]:
        return {curve: power for curve, power in self.powers.items() if curve.learned}

    @property
    def drifts(self) -> bool:
        return any(curve.drift for curve in self.powers)

    @property
    def bounds(self) -> tuple[float, float]:
        """Of its logarithm. A product has none."""
        return next(iter(self.powers)).bounds if len(self.powers) == 1 else UNBOUNDED

    @property
    def prior_sd(self) -> float:
        return float(np.linalg.norm([power * curve.rate.prior_sd for curve, power in self.learned.items()]))

    def value(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """On each day, from `estimates.daily_values`."""
        factors = (values[curve.name] ** power for curve, power in self.powers.items())
        return math.prod(factors, start=np.ones_like(values["reporting"]))

    def response(self, posterior: Posterior) -> np.ndarray:
        """`(days, normals)`, of its logarithm."""
        return np.asarray(sum(power * posterior.curves[c.name] for c, power in self.learned.items()))


def quantities(curves: RateCurves) -> dict[str, Quantity]:
    """The shared parameters under their plain names, and then those of each group.

    Where transmission differs, a group's `susceptibility` is its rate over the shared one.
    """
    model, exponents = curves.model, curves.exponents
    found = {
        name: Quantity({curve: 1.0})
        for name, curve in curves.named.items()
        if name not in curves.of_groups and exponents[name].any()
    }
    if not isinstance(model, Grouped):
        return found
    for rate in dict.fromkeys(curves.named[name].multiplies for name in curves.of_groups):
        shared, *others = parts = curves.parts_of(rate)
        names = {rate: parts}
        if model.transmission == (rate,) and exponents[shared.name].all():
            names[SUSCEPTIBILITY] = others
        for name, factors in names.items():
            for at, group in enumerate(model.groups):
                powers = {curve: exponents[curve.name][at] for curve in factors if exponents[curve.name][at]}
                found[member(name, group)] = Quantity(powers)
    return found
