"""Metropolis moves of many draws at once, by preconditioned Crank-Nicolson (Cotter and others, 2013)."""

import numpy as np

from epikoop.inference.sampling.density import log_density
from epikoop.inference.sampling.normal import Normal

_ACCEPTANCE = 0.3  # that the step is tuned to
_FORGOTTEN = 0.4  # the correlation with its start that a draw may keep, on average


def moved(normal: Normal, z: np.ndarray, sweeps: int, random: np.random.Generator) -> tuple[np.ndarray, bool]:
    """The draws, and whether they forgot where they started within so many `sweeps`.

    A proposal leaves the normal that fits the draws unchanged, so only the departure from it is judged.
    That keeps the steps long however many unknowns there are.
    """
    count, size = z.shape
    mean = z.mean(axis=0)
    # Few draws tell a covariance poorly, so it leans on the one at the mode.
    root = np.linalg.cholesky(((z - mean).T @ (z - mean) + size * np.eye(size)) / (count + size))

    def log_ratio(white: np.ndarray) -> np.ndarray:
        return log_density(normal.residuals(mean + white @ root.T)) - log_density(white)

    white = np.linalg.solve(root, (z - mean).T).T
    ratios, memory, step = log_ratio(white), np.ones(count), 0.5
    for _ in range(sweeps):
        fresh = np.minimum(1, step * random.lognormal(0, 0.5, (count, 1)))
        kept = np.sqrt(1 - fresh**2)
        trials = kept * white + fresh * random.standard_normal(white.shape)
        found = log_ratio(trials)
        accepted = found > ratios - random.exponential(size=count)
        white[accepted], ratios[accepted] = trials[accepted], found[accepted]
        memory[accepted] *= kept[accepted, 0]
        if memory.mean() < _FORGOTTEN:
            break
        step *= np.exp(2 * (accepted.mean() - _ACCEPTANCE))
    return mean + white @ root.T, bool(memory.mean() < _FORGOTTEN)
