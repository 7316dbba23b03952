"""Pareto smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math

import numpy as np
from scipy.special import softmax
from scipy.stats import genpareto

RELIABLE = 0.7  # the shape up to which weights can be trusted
_LEAST_TAIL = 5
_PRIOR_SHAPE, _PRIOR_POINTS = 0.5, 10


def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to 1, and the shape `k` of their tail. They have about `1 / k` finite moments.

    The largest are replaced by the quantiles of the generalised Pareto distribution that fits them.
    """
    ratios = np.exp(log_ratios - log_ratios.max())
    length = math.ceil(min(len(ratios) / 5, 3 * math.sqrt(len(ratios))))
    order = np.argsort(ratios)
    threshold = max(ratios[order[-length - 1]], 1e-300)
    tail = order[ratios[order] > threshold]
    if len(tail) < _LEAST_TAIL:
        return ratios / ratios.sum(), math.inf
    shape, scale = _fitted(ratios[tail] - threshold)
    levels = (np.arange(len(tail)) + 0.5) / len(tail)
    ratios[tail] = (threshold + genpareto.ppf(levels, shape, scale=scale)).clip(max=1)
    return ratios / ratios.sum(), shape


def _fitted(excesses: np.ndarray) -> tuple[float, float]:
    """Shape and scale from ascending values, by Zhang and Stephens's (2009) posterior mean on a grid."""
    n = len(excesses)
    points = 30 + math.isqrt(n)
    quartile = excesses[int(n / 4 + 0.5) - 1]
    thetas = 1 / excesses[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-thetas[:, None] * excesses).mean(axis=1)
    theta = softmax(n * (np.log(-thetas / shapes) - shapes - 1)) @ thetas
    shape = float(np.log1p(-theta * excesses).mean())
    return (n * shape + _PRIOR_POINTS * _PRIOR_SHAPE) / (n + _PRIOR_POINTS), -shape / theta
