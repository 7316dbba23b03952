"""The normal distribution that fits the true posterior around a mode. Sampling starts from it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from epikoop.inference.sampling.density import Density

_NUDGE = 1e-6  # of a finite difference
_INSIDE = 1e-4  # how far from its bound a coefficient starts
_MOST_STEPS = 8
_STEPS_BUDGET = 50_000_000  # over the unknowns times `Density.cost`
_NEAR_ENOUGH = 0.5  # sd from the mode
_LENGTHS = np.r_[0, 0.5 ** np.arange(8)]  # of a step, which are all tried at once
_MOST_MODES = 3
_APART = 3.0  # sd, within which two modes are one
_WIDEST = 10.0  # the sd of a coordinate that nothing else holds


@dataclass(frozen=True)
class Normal:
    """In its coordinates `z`, the posterior would be standard normal if the residuals were linear."""

    density: Density
    centre: np.ndarray
    root: np.ndarray  # (unknowns, z), an upper triangle
    at_centre: np.ndarray  # the residuals
    slopes: np.ndarray  # (residuals, z)

    def points(self, z: np.ndarray) -> np.ndarray:
        return self.centre + z @ self.root.T

    def z_of(self, points: np.ndarray) -> np.ndarray:
        return solve_triangular(self.root, (points - self.centre).T).T

    def residuals(self, z: np.ndarray) -> np.ndarray:
        return self.density.residuals(self.points(z))

    def bend(self, z: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """How far these `residuals` are from linear, as the move in `z` that would do as much."""
        return (residuals - self.at_centre - z @ self.slopes.T) @ self.slopes


def around_modes(density: Density) -> list[Normal]:
    """That of the fit, and those of any other optima that it met."""
    found: list[Normal] = []
    for start in density.optima:
        normal = _around_mode(density, start)
        if all(np.linalg.norm(known.z_of(normal.centre)) > _APART for known in found):
            found.append(normal)
    return found[:_MOST_MODES]


def _around_mode(density: Density, start: np.ndarray) -> Normal:
    """By Gauss-Newton steps from `start`, since a network meets the equations only nearly.

    A logarithmic barrier keeps the centre about one sd inside any bound, so that most draws are within it.
    """
    margin = np.minimum(_INSIDE, (density.upper - density.lower) / 2)
    centre = start.clip(density.lower + margin, density.upper - margin)
    for _ in range(np.clip(_STEPS_BUDGET // (len(centre) * density.cost), 1, _MOST_STEPS)):
        residuals, jacobian = _linearised(density, centre)
        below, above = centre - density.lower, density.upper - centre
        barrier = np.sqrt(below**-2 + above**-2 + _WIDEST**-2)
        triangle = np.linalg.qr(np.vstack([jacobian, np.diag(barrier)]), mode="r")
        root = solve_triangular(triangle, np.eye(len(centre)))
        normal = Normal(density, centre, root, residuals, jacobian @ root)
        step = root.T @ (1 / below - 1 / above - jacobian.T @ residuals)
        if np.linalg.norm(step) < _NEAR_ENOUGH:
            break
        trials = normal.points(np.outer(_LENGTHS, step))
        rooms = np.hstack([trials - density.lower, density.upper - trials]).clip(1e-300, 1e10)
        if not (best := np.argmax(density(trials) + np.log(rooms).sum(axis=1))):
            break
        centre = trials[best]
    return normal


def _linearised(density: Density, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    residuals, slopes = density.with_slopes(point[None], _NUDGE * np.eye(len(point)))
    return np.nan_to_num(residuals[0]), slopes[0].T / _NUDGE
