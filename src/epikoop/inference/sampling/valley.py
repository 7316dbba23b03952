"""Randomise-then-optimise (Bardsley, Solonen, Haario and Laine, 2014), in the few directions that need it.

Where the data hold only a combination of the unknowns, the posterior is a thin curved valley, and a normal
draw flies off along its tangent. So each is brought back, to the `z` at which `z + bend(z)` is the draw.
The density of the results is known, from the determinant of that map, so that they can be weighed.
"""

import numpy as np

from epikoop.inference.sampling.density import log_density
from epikoop.inference.sampling.normal import Normal

_STRAIGHT = 0.1  # sd in each direction: a bend, or what is left of one, that does no harm
_LARGEST_BEND = 10.0  # sd: no one draw counts for more in choosing the directions
_MOST_STEPS = 20
_LONGEST_STEP = 1.5  # in any logarithm
_SHORTEST_STEP = 0.01  # of Newton's, below which a draw is given up
_NUDGE = 1e-4  # sd, of a finite difference


def bent_directions(normal: Normal, z: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """`(directions, z)`: the principal components of the bends of these draws."""
    bends = np.nan_to_num(normal.bend(z, residuals))
    bends /= np.maximum(1, np.linalg.norm(bends, axis=1, keepdims=True) / _LARGEST_BEND)
    _, sizes, directions = np.linalg.svd(bends / np.sqrt(len(z)), full_matrices=False)
    return directions[: max(1, (sizes > _STRAIGHT).sum())]


def brought_back(normal: Normal, draws: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Those of the `draws` that reach the valley, by Broyden's method with a line search for each."""

    def gaps_at(z: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        return (z + normal.bend(z, normal.residuals(z)) - wanted) @ directions.T

    z, gaps = draws.copy(), gaps_at(draws, draws)
    slopes = np.tile(np.eye(len(directions)), (len(z), 1, 1))
    lengths = np.ones((len(z), 1))
    near_enough = _STRAIGHT * np.sqrt(len(directions))
    for _ in range(_MOST_STEPS):
        (moving,) = np.nonzero((_size(gaps) > near_enough) & (lengths[:, 0] > _SHORTEST_STEP))
        if not len(moving):
            break
        steps = -np.linalg.solve(slopes[moving], gaps[moving, :, None])[..., 0]
        longest = np.abs(steps @ directions @ normal.root.T).max(axis=1, keepdims=True)
        steps *= lengths[moving] / np.maximum(1, longest / _LONGEST_STEP)
        trials = z[moving] + steps @ directions
        found = gaps_at(trials, draws[moving])

        surprise = np.nan_to_num(found - gaps[moving] - np.einsum("nab,nb->na", slopes[moving], steps))
        slopes[moving] += np.einsum("na,nb,n->nab", surprise, steps, _size(steps) ** -2)
        is_better = _size(found) < _size(gaps[moving])
        z[moving[is_better]], gaps[moving[is_better]] = trials[is_better], found[is_better]
        lengths[moving] = np.minimum(1, lengths[moving] * np.where(is_better, 2, 0.5)[:, None])
    return z[_size(gaps) <= near_enough]


def log_ratios(normal: Normal, z: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Of the posterior to the density of the draws that were `brought_back`."""
    residuals, changes = normal.density.with_slopes(normal.points(z), _NUDGE * directions @ normal.root.T)
    draws = z + normal.bend(z, residuals) @ directions.T @ directions
    along = normal.slopes @ directions.T
    jacobians = np.eye(len(directions)) + (changes / _NUDGE - along.T) @ along
    return log_density(residuals) - log_density(np.nan_to_num(draws)) - np.linalg.slogdet(jacobians)[1]


def _size(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(rows, axis=1)
