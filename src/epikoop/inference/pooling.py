"""Mixtures of distributions that are known by a few quantiles each."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

_HALVINGS = 24


def pooled(quantiles: np.ndarray, levels: np.ndarray, weights: np.ndarray, offset: float = 0.0) -> np.ndarray:
    """The mixture's quantiles at `levels`, by bisection between those of its parts.

    `quantiles` is `(parts, rows, levels)`, and `weights` is `(parts, rows)`. Between and beyond its own
    quantiles, each part is taken to be normal in `log(value + offset)`, or if it can be negative,
    nearly normal as it is.
    """
    if len(quantiles) == 1:
        return quantiles[0]
    lowest, highest = (extreme(quantiles, axis=(0, 2))[:, None] for extreme in (np.min, np.max))
    shift = np.where(lowest < 0, 100 * (highest - lowest) - lowest, offset)
    logs = np.log(quantiles + shift + 1e-300)
    distribution = _mixture(logs, levels, weights)
    low, high = logs.min(axis=0), logs.max(axis=0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        too_low = distribution(middle) < levels
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    found = np.maximum.accumulate(np.exp((low + high) / 2) - shift, axis=-1)
    return found.clip(quantiles.min(axis=0), quantiles.max(axis=0))


def _mixture(
    knots: np.ndarray, levels: np.ndarray, weights: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Its distribution function. A part's normal score is piecewise linear through its `knots`."""
    scores = ndtri(levels)
    slopes = (np.diff(scores) / (np.diff(knots) + 1e-12)).ravel()
    left_ends = knots[..., :-1].ravel()
    first_segments = np.arange(0, len(left_ends), len(levels) - 1).reshape(*weights.shape, 1)

    def distribution(values: np.ndarray) -> np.ndarray:
        segment = (values[..., None] >= knots[..., None, 1:-1]).sum(axis=-1)
        at = first_segments + segment
        chances = ndtr(scores[segment] + slopes[at] * (values - left_ends[at]))
        return (weights[..., None] * chances).sum(axis=0)

    return distribution
