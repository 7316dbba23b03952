"""Joint paths of the forecast: the model says how its weeks go together, and its quantiles how each spreads.

This is ensemble copula coupling. The model's paths give only ranks, and each rank takes its quantile.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from epikoop.inference.forecast import relative_noise
from epikoop.inference.quantile_table import QUANTILES
from epikoop.inference.regimes import Regimes
from epikoop.observation.noise import COUNT_OFFSET

WRITTEN = 200  # paths in samples.csv


def normal_paths(regimes: Regimes, count: int, random: np.random.Generator) -> np.ndarray:
    """`(paths, the forecast's weeks)`, as logarithms. Weeks share the fit's error, but not the noise."""
    parts = []
    for regime, share in regimes.shares(count):
        mean, noise = (part.numpy() for part in relative_noise(regime.method, regime.posterior))
        logs = np.log(mean + COUNT_OFFSET) + noise * random.standard_normal((share, len(mean)))
        if regime.posterior:
            root = np.linalg.qr(regime.posterior.forecast.T, mode="r")
            logs += random.standard_normal((share, len(root))) @ root
        parts.append(logs)
    return random.permutation(np.concatenate(parts))


def coupled(paths: np.ndarray, levels: np.ndarray, quantiles: np.ndarray, count: int) -> np.ndarray:
    """`(count, weeks)`, ranked as `paths` are, and spread as the `quantiles` `(weeks, levels)` say.

    If there are too few paths, they repeat, at neighbouring ranks. Whole quantiles give whole values.
    """
    paths = paths[np.arange(count) % len(paths)]
    # Among equals, the path that is lower on the whole comes first: an outbreak that has ended stays at 0.
    overall = paths.argsort(axis=0, kind="stable").argsort(axis=0).sum(axis=1)
    ranks = np.column_stack([np.lexsort([overall, week]).argsort() for week in paths.T])
    scores, known = ndtri((np.arange(count) + 0.5) / count), ndtri(levels)
    # Between its quantiles and beyond them, a value is linear in its normal score.
    right = np.searchsorted(known, scores).clip(1, len(known) - 1)
    way = (scores - known[right - 1]) / (known[right] - known[right - 1])
    ordered = (quantiles[:, right - 1] * (1 - way) + quantiles[:, right] * way).clip(min=0)
    ordered = np.where((quantiles % 1 == 0).all(axis=1, keepdims=True), ordered.round(), ordered)
    return np.take_along_axis(ordered.T, ranks, axis=0)


def sample_table(forecast: pd.DataFrame, paths: np.ndarray, count: int, are_exact: bool) -> pd.DataFrame:
    """The rows of `forecast`'s weeks, path after path. Each path has its number as `output_type_id`.

    If the forecast was read off the `paths`, they `are_exact`, and give their own finer quantiles.
    """
    levels, quantiles = QUANTILES, forecast["value"].to_numpy().reshape(-1, len(QUANTILES))
    if are_exact:
        levels, quantiles = (np.arange(len(paths)) + 0.5) / len(paths), np.sort(paths.T)
    weeks = forecast.iloc[:: len(QUANTILES)]
    table = weeks.iloc[np.tile(np.arange(len(weeks)), count)].reset_index(drop=True)
    numbers = np.arange(1, count + 1).repeat(len(weeks))
    values = coupled(paths, levels, quantiles, count)
    return table.assign(output_type="sample", output_type_id=numbers, value=values.ravel())
