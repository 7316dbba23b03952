"""Joint draws of a fit's states and parameters. Each solves the model, and is weighed by the posterior."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from epikoop.inference.fit import Fit
from epikoop.inference.sampling import metropolis, pareto, valley
from epikoop.inference.sampling.density import Density, log_density
from epikoop.inference.sampling.normal import around_mode

_LEAST_CANDIDATES = 40
_COSTLY = 2000  # of `Density.cost`: past this there is one candidate for each draw, and otherwise two
_LEAST_JUDGED = 100  # candidates: fewer show nothing of the tail of their weights
_LEAST_EFFECTIVE = 1 / 3  # of the candidates
_MOST_WEIGHED = 15  # bent directions, each of which costs the weights one more solution of each candidate
_MOST_SWEEPS = 60
_SWEEPS_BUDGET = 30_000  # over `Density.cost`
_ROUGH = (
    "The draws could not be made to follow the posterior closely, so the intervals are rough. Fix the rates "
    "that the data do not determine, or give them a smaller prior_sd."
)


@dataclass(frozen=True)
class Draws:
    """They have equal weights. Days are those of the window and the horizon."""

    states: np.ndarray  # (draws, days, states)
    values: dict[str, np.ndarray]  # (draws, days) of every curve, by its name
    warnings: list[str]


def draw(fit: Fit, count: int = 200, seed: int = 0) -> Draws:
    """From each regime as often as it holds midway through the horizon. None without a posterior."""
    days, random = fit.method.observations.days, np.random.default_rng(seed)
    states = [np.empty((0, len(days), len(fit.method.floor)))]
    values = [{name: np.empty((0, len(days))) for name in fit.method.curve}]
    rough = 0
    if fit.regimes and fit.posterior:
        weights = fit.regimes.weights(np.array([fit.method.observations.horizon / 2]))[:, 0]
        shares = np.diff(np.round(count * weights.cumsum()), prepend=0).astype(int)
        for regime, share in zip(fit.regimes.parts, shares, strict=True):
            if regime.posterior and share:
                density = Density(regime.method, regime.posterior.noise)
                points, is_reliable = sample(density, share, random)
                points, solved = _lasting(density, points, days)
                states.append(solved)
                values.append(density.values(points, days))
                rough += share * (not is_reliable or len(points) < share)
    joined = {name: np.concatenate([part[name] for part in values]) for name in values[0]}
    return Draws(np.concatenate(states), joined, [_ROUGH] if rough > count / 4 else [])


def sample(density: Density, count: int, random: np.random.Generator) -> tuple[np.ndarray, bool]:
    """Points of equal weight, and whether to trust them. Each way is tried if the cheaper one fails."""
    normal = around_mode(density)
    shape = max(count * (1 if density.cost > _COSTLY else 2), _LEAST_CANDIDATES), len(normal.centre)
    z = random.standard_normal(shape)
    residuals = normal.residuals(z)
    log_ratios = log_density(residuals) - log_density(z)
    if (weights := _trusted(log_ratios, shape[0])) is not None:
        return normal.points(_resampled(z, weights, count, random)), True

    directions = valley.bent_directions(normal, z, residuals)
    if len(in_valley := valley.brought_back(normal, random.standard_normal(shape), directions)):
        z, log_ratios = in_valley, np.zeros(len(in_valley))
        if len(directions) <= _MOST_WEIGHED:
            log_ratios = valley.log_ratios(normal, z, directions)
            if (weights := _trusted(log_ratios, shape[0])) is not None:
                return normal.points(_resampled(z, weights, count, random)), True

    z = _resampled(z, _tempered(log_ratios), count, random)
    z, has_mixed = metropolis.moved(normal, z, min(_MOST_SWEEPS, _SWEEPS_BUDGET // density.cost), random)
    return normal.points(z), has_mixed


def _trusted(log_ratios: np.ndarray, candidates: int) -> np.ndarray | None:
    """Their smoothed weights, unless those have a heavy tail or rest on too few of the `candidates`."""
    if np.isfinite(log_ratios).sum() < _LEAST_EFFECTIVE * candidates:
        return None
    weights, shape = pareto.smoothed(log_ratios)
    is_light = shape <= pareto.RELIABLE or candidates < _LEAST_JUDGED
    return weights if is_light and 1 / (weights @ weights) >= _LEAST_EFFECTIVE * candidates else None


def _tempered(log_ratios: np.ndarray) -> np.ndarray:
    """The weights, flattened until enough draws count. Metropolis moves are to do the rest."""
    for power in 0.7 ** np.arange(50):
        weights = softmax(np.maximum(power * log_ratios, -1e300))
        if 1 / (weights @ weights) >= _LEAST_EFFECTIVE * np.isfinite(log_ratios).sum():
            break
    return weights


def _resampled(z: np.ndarray, weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Systematically, which repeats the fewest."""
    levels = (random.random() + np.arange(count)) / count
    return z[np.searchsorted(weights.cumsum(), levels).clip(max=len(z) - 1)]


def _lasting(density: Density, points: np.ndarray, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and their states. Others take the place of any that turn impossible over the horizon."""
    states = density.states(points, days)
    (possible,) = np.nonzero(np.isfinite(states).all(axis=(1, 2)) & density.is_within_bounds(points))
    chosen = np.resize(possible, len(points)) if len(possible) else possible
    return points[chosen], states[chosen]
