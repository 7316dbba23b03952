"""What the open totals of a reporting triangle will come to.

The chain ladder (Mack, 1993) gives the share `F` of a total `N` that is known at each age. Its past errors
give the variance `W` of the known count `C` around `F N`. The totals before predict `N` as `m`, with variance
`V`. The best linear estimate from both is

    N = m + V F (C - F m) / (F² V + W),  with variance  V W / (F² V + W).

That is `C / F` where reports are regular, `C + (1 - F) m` for Poisson counts, and `m` if nothing is known.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from epikoop.data.observations import Nowcast
from epikoop.data.triangle import Triangle, reporting_triangle

TAILS = 4  # Student's degrees of freedom. At 4, the mean absolute error is the distribution's scale
_HALF_LIFE = 13  # in totals: reporting habits change over months
_POWER = 0.75  # errors grow as the count to this power, between Poisson noise (0.5) and a share of it (1)
# Each of these counts as one past error, so that a short history is not taken at its word.
_USUAL_LATE_ERROR = 0.25  # of what is still to come
_USUAL_CHANGE = 0.3  # from one total to the next
SURELY_SOME = 10  # where more were expected and none came, the report itself is missing


def nowcast_of(
    name: str, vintages: pd.DataFrame, edge: float, bin_days: int, max_delay: int
) -> Nowcast | None:
    """Of the totals up to `edge`. None if the vintages are too few to show each delay."""
    triangle = reporting_triangle(vintages, edge, bin_days, max_delay)
    is_learned = len(triangle.end) and np.isfinite(shares_known(triangle)).all()
    return completed(name, triangle) if is_learned else None


def shares_known(triangle: Triangle) -> np.ndarray:
    """`F` for each open total, or NaN if no earlier total was seen at its age.

    It is what earlier totals had at that age, over what they came to or are expected to.
    """
    totals = triangle.final.copy()
    shares = np.full(triangle.known.shape[1], np.nan)
    for age in reversed(range(len(shares))):
        known, final, weights = _precedents(triangle, totals, age)
        if len(known):
            shares[age] = (weights @ known) / (weights @ final) if weights @ final > 0 else 1.0
            totals[age] = triangle.known[age, age] / shares[age] if shares[age] > 0 else np.nan
    return shares


def completed(name: str, triangle: Triangle) -> Nowcast:
    """The open totals as they will be, and the final ones before them. All `shares_known` must be finite."""
    totals, _ = _estimates(triangle, shares_known(triangle))
    # A growing total has more of its counts in its last days, which are the least known. So the shares are
    # learned again as if no total had grown.
    per_day = (totals + 1) / (triangle.end - triangle.start)
    growth = np.append(np.log(per_day[:-1] / per_day[1:]), 0).clip(-1, 1)
    tilt = np.exp(-growth[:, None] * triangle.lag)
    level = replace(triangle, known=triangle.known / tilt)
    totals, variances = _estimates(level, shares_known(level) * tilt.diagonal())

    latest = triangle.latest.clip(min=0)
    only_rises = not (triangle.known > triangle.final[:, None]).any()
    is_open = np.isnan(triangle.final)
    totals = np.where(is_open, np.maximum(totals, latest if only_rises else 0), latest)
    scale = np.sqrt(variances) / (totals + 1)
    columns = {
        "start": triangle.start,
        "end": triangle.end,
        "reported": latest,
        "values": totals,
        "scale": scale,
    }
    oldest_first = {key: column[::-1].tolist() for key, column in columns.items()}
    return Nowcast(name=name, only_rises=only_rises, **oldest_first)


def _estimates(triangle: Triangle, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`N` and its variance for every total. The oldest open one comes first, to predict the next."""
    latest = triangle.latest.clip(min=0)
    days = triangle.end - triangle.start
    totals = triangle.final.clip(min=0)
    variances = np.zeros(len(latest))
    for age in reversed(range(len(shares))):
        earlier = slice(age + 1, None)
        prior, prior_variance = _predicted(totals[earlier] * days[age] / days[earlier])
        prior_variance += variances[age + 1] * ((prior + 1) / (totals[age + 1] + 1)) ** 2
        is_unreported = latest[age] == 0 and shares[age] * prior > SURELY_SOME
        share = 0.0 if is_unreported else max(shares[age], 0.0)
        if share == 0:
            totals[age] = max(latest[age], prior)
            variances[age] = prior_variance
            continue
        size = latest[age] + max(1 - share, 0) * prior + 1
        noise = _reporting_variance(triangle, totals, variances, age, share, size)
        surprise = latest[age] - share * prior
        # A total far above its prediction has shown that the prediction's error is larger, too.
        prior_variance *= max(size / (prior + 1), 1) ** 2
        surprise_variance = share**2 * prior_variance + noise
        totals[age] = max(prior + prior_variance * share * surprise / surprise_variance, 0)
        # With Student's tails, two sources that disagree leave more doubt.
        conflict = (TAILS + surprise**2 / surprise_variance) / (TAILS + 1)
        variances[age] = max(conflict, 1) * prior_variance * noise / surprise_variance

    return totals, variances


def _precedents(triangle: Triangle, totals: np.ndarray, age: int) -> tuple[np.ndarray, ...]:
    """Of the earlier totals that were seen at this age: what was known, what they came to, their weights."""
    known = triangle.known[:, age]
    seen = np.flatnonzero(np.isfinite(known + totals) & (np.arange(len(known)) > age))
    return known[seen], totals[seen], _recency(seen - age - 1)


def _reporting_variance(
    triangle: Triangle, totals: np.ndarray, variances: np.ndarray, age: int, share: float, size: float
) -> float:
    """`W` for a total of about `size`, from the chain ladder's errors at this age."""
    known, final, weights = _precedents(triangle, totals, age)
    unsettled = _precedents(triangle, variances, age)[1]
    # Each precedent is judged by the share that the others give, which takes in the error of the share.
    others = weights @ final - weights * final
    shares = np.divide(
        weights @ known - weights * known, others, np.full(len(known), share), where=others > 0
    )
    errors = np.sqrt((known - shares * final) ** 2 + share**2 * unsettled)
    late = share * abs(1 - share)
    error = _typical(errors, final, weights * (others > 0), size, _USUAL_LATE_ERROR * late * size)
    return max(error**2, late * size, 1e-9)


def _predicted(earlier: np.ndarray) -> tuple[float, float]:
    """`m` and `V` from the totals before, the latest first: their growth carries on as far as it used to."""
    if len(earlier) < 3:
        return earlier[0], earlier[0] + 1 + (earlier[0] + 1) ** 2
    padded = earlier + 1
    growth = np.log(padded[:-1] / padded[1:])
    weights = _recency(np.arange(len(growth) - 1))
    precision = weights * np.sqrt(np.minimum(padded[1:-1], padded[2:]))  # small counts grow erratically
    later = growth[:-1]
    before = growth[1:]
    persistence = np.clip(precision @ (later * before) / (precision @ before**2 + 1e-9), 0, 1)  # an AR(1)
    predictions = padded[:-1] * np.exp(persistence * growth.clip(-1, 1))
    size = predictions[0]
    errors = np.abs(padded[:-2] - predictions[1:])
    error = _typical(errors, np.maximum(predictions[1:], padded[:-2]), weights, size, _USUAL_CHANGE * size)
    return max(size - 1, 0.5), max(error**2, 2 * size)


def _typical(errors: np.ndarray, sizes: np.ndarray, weights: np.ndarray, size: float, usual: float) -> float:
    """The weighted mean of absolute errors, carried over to a count of `size`, and of the `usual` one."""
    carried = errors * (size / (sizes.clip(min=0) + 1)) ** _POWER
    return float((weights @ carried + usual) / (weights.sum() + 1))


def _recency(steps_back: np.ndarray) -> np.ndarray:
    return 0.5 ** (steps_back / _HALF_LIFE)
