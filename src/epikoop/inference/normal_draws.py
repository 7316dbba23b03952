"""Whole courses from the Laplace approximation. With chance, no solution of the equations is one."""

import numpy as np
import torch

from epikoop.inference.laplace import Posterior
from epikoop.inference.sensitivities import daily_jacobian
from epikoop.methods.method import Method
from epikoop.solving.jacobians import blocks_of

_AT_ONCE = 5_000_000  # entries of the unknowns' draws
_FURTHEST = 10.0  # e-folds from the fit, where its linear model has long failed


@torch.no_grad()
def normal_draws(
    method: Method, posterior: Posterior, days: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """`(draws, days, states)`, and `(draws, days)` of every curve. They are linear in their logarithms."""
    times = torch.tensor(days)
    jacobian = daily_jacobian(method, times)
    shifts = np.zeros((jacobian.shape[0], count))
    for some in np.array_split(np.arange(count), 1 + count * jacobian.shape[1] // _AT_ONCE):
        moves = posterior.moves(len(some), random)
        for block in blocks_of(jacobian):
            shifts[block.rows, some[0] : some[-1] + 1] = (block.values @ moves[block.columns]).numpy()
    shifts = np.nan_to_num(shifts).T.reshape(count, len(days), -1).clip(-_FURTHEST, _FURTHEST)

    floor = method.floor.numpy()
    states = (method(times).numpy() + floor) * np.exp(shifts[..., : len(floor)]) - floor
    values = {name: np.tile(curve(times).numpy(), (count, 1)) for name, curve in method.curve.items()}
    for at, curve in enumerate(method.learned, len(floor)):
        coordinates = curve.coordinate(values[curve.name]) + shifts[..., at]
        is_bounded = curve.name == curve.multiplies  # an effect's bounds are those of its coefficients
        values[curve.name] = curve.value(coordinates.clip(*curve.bounds) if is_bounded else coordinates)
    return method.system.rescaled(states.clip(min=0)), values
