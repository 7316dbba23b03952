"""The order of a fractional fit, with the drift of its rates integrated out.

At a lower order the data respond more to a rate, so a smaller drift explains them. The joint optimum thus
runs to a low order even without memory. The evidence at each order does not, since it counts how few of the
drifts that the prior allows would fit.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from epikoop.errors import InputError
from epikoop.inference.evidence import Evidence, evidence_of
from epikoop.inference.laplace import laplace, sd
from epikoop.methods.method import Method
from epikoop.methods.registry import restore, snapshot
from epikoop.parameters.curves import ORDER, stored_name

_NEGLIGIBLE = 4.0  # in the log of evidence, below its peak
_SHORTEST_STEP, _NEAR, _LONGEST_STEP = 1e-5, 0.02, 0.3  # in the order's logarithm
_TOLERANCE = 0.1
_Fits = dict[float, tuple[Method, Evidence]]


class Marginal(NamedTuple):
    method: Method  # with the order fixed at the likeliest
    lower: float  # of the order's 95% interval
    upper: float
    evidence: Evidence  # over all orders


def trades_with_drift(method: Method) -> bool:
    """Whether an order is learned beside a rate that drifts, or beside an unknown function."""
    curves = method.curves
    drifts = any(curve.drift and curve not in curves.of_order for curve in method.learned)
    return any(curve.learned for curve in curves.of_order) and (drifts or bool(method.networks))


@torch.no_grad()
def marginal_order(method: Method) -> Marginal | None:
    """Nothing unless the order that all share is one learned number, beside a rate that drifts."""
    curve = method.curve[ORDER]
    if not (trades_with_drift(method) and curve.learned) or curve.drift:
        return None
    try:
        return _over_orders(method, _fits_around(method))
    except (InputError, FloatingPointError):  # as where a subclass's own term needs the order to be learned
        return None


def _fits_around(method: Method) -> _Fits:
    """By the order's logarithm, out from the optimum until the evidence is negligible or a bound is met."""
    curve = method.curve[ORDER]
    start, spread = curve.coefficients.item(), float(sd(laplace(method).coefficients(ORDER)[0]))
    fits = {start: _held(method, start)}
    for side, bound in zip((1, -1), curve.bounds[::-1], strict=True):
        at, step = start, max(_SHORTEST_STEP, 2 * spread)
        while at != bound and fits[at][1].log() > max(one.log() for _, one in fits.values()) - _NEGLIGIBLE:
            before, at = at, float(np.clip(at + side * min(step, _LONGEST_STEP), *curve.bounds))
            fits[at], step = _held(fits[before][0], at), 2 * step
    return fits


def _over_orders(method: Method, fits: _Fits) -> Marginal | None:
    curve, logs = method.curve[ORDER], {at: evidence.log() for at, (_, evidence) in fits.items()}
    tried = sorted(at for at in logs if math.isfinite(logs[at]))
    if len(tried) < 2:
        return None
    grid = np.linspace(tried[0], tried[-1], 2001)
    prior = norm(math.log(curve.guess), curve.rate.prior_sd)
    density = CubicSpline(tried, [logs[at] for at in tried])(grid) + prior.logpdf(grid)
    likeliest = float(grid[density.argmax()])
    fitted, evidence = fits.get(likeliest) or _held(
        fits[min(tried, key=lambda at: abs(at - likeliest))][0], likeliest
    )
    log_mass = logsumexp(density) + math.log((grid[1] - grid[0]) / np.diff(prior.cdf(curve.bounds))[0])
    # The interval of highest density, which holds an order of 1 if that is the likeliest.
    ranked = np.argsort(-density)
    inside = grid[ranked[: np.searchsorted(softmax(density)[ranked].cumsum(), 0.95) + 1]]
    return Marginal(
        fitted, math.exp(inside.min()), math.exp(inside.max()), evidence.plus(log_mass - evidence.log())
    )


def _held(method: Method, log_order: float) -> tuple[Method, Evidence]:
    checkpoint, curve = snapshot(method), method.curve[ORDER]
    rate = curve.rate.plain() | {"fixed": math.exp(log_order)}
    checkpoint["hyper_parameters"]["rates"] = checkpoint["hyper_parameters"]["rates"] | {ORDER: rate}
    checkpoint["state_dict"].pop(f"curves.{stored_name(ORDER)}.coefficients", None)
    held = restore(checkpoint)
    held.refit(_TOLERANCE, from_afar=abs(math.log(curve(curve.knots)) - log_order) > _NEAR)
    return held, evidence_of(held)
