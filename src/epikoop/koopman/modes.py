"""Which modes of a learned operator belong to the dynamics, and how much of an outbreak each carries."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from epikoop.koopman.operator import LearnedOperator
from epikoop.koopman.region import SPANS, Region
from epikoop.koopman.spectrum import Spectrum, spectrum

OTHER_SPANS = (0.8, 1.5)  # of the operators against which the modes are checked
_TOLERANCE = 0.05  # of the eigenvalue's modulus
_STEADY = 0.1  # e-folds over all the days that were learned
_LEAST_SIZE = 0.04  # of the outbreak's own: among the many smaller modes, a few meet by chance


@torch.no_grad()
def surviving_modes(
    operator: LearnedOperator, others: list[LearnedOperator], region: Region, states: Tensor
) -> Spectrum:
    """The modes at the region's rates, in the order of their share of its own outbreak.

    On a path that never returns, any complex number is an eigenvalue with a small residual on the `states`.
    So that is needed but proves nothing: a mode is spurious unless each of the `others` has it too.
    """
    rates = states.new_tensor(region.rates)
    lifting = operator.lifting
    velocities = region.system.equations.converted(states.new_tensor).rhs(states, rates)
    slopes = lifting.slopes(states, lifting.features(states), velocities) @ operator.whitening.T
    generator, latent = operator.generator(rates), operator.encode(states)
    modes = spectrum(
        generator.cpu().numpy(), latent.cpu().numpy(), slopes.cpu().numpy(), tolerance=_TOLERANCE
    )

    values = modes.eigenvalues
    moves = np.max([_distances(values, other.generator(rates)) for other in others], axis=0)
    steady = np.abs(values) * SPANS * region.span < _STEADY
    sizes = _sizes(operator, region, modes, steady)
    shares = sizes / sizes.sum()
    survives = (steady | (moves <= _TOLERANCE * np.abs(values))) & (sizes > _LEAST_SIZE)
    grows = values.real * SPANS * region.span > 1
    modes = replace(modes, spurious=modes.spurious | ~survives, unstable=grows, shares=shares)
    # Rounding splits a repeated 0, perhaps into a complex pair, which would read as a wave.
    values = np.where(steady, 0, values)
    periods = np.where(steady, np.inf, modes.periods)
    modes = replace(modes, eigenvalues=values, growth_rates=values.real, periods=periods)
    order = np.lexsort((-values.imag, -shares.round(9)))
    return replace(modes, **{name: part[order] for name, part in vars(modes).items() if part is not None})


def _distances(eigenvalues: np.ndarray, generator: Tensor) -> np.ndarray:
    """From each to the nearest eigenvalue of `generator`."""
    return np.abs(eigenvalues[:, None] - np.linalg.eigvals(generator.cpu().numpy())).min(axis=1)


def _sizes(operator: LearnedOperator, region: Region, modes: Spectrum, steady: np.ndarray) -> np.ndarray:
    """The root mean square of what each mode adds to the compartments, over that of the compartments.

    The steady modes are nearly parallel, and only their sum means anything. The slowest stands for all.
    """
    tensor = operator.readout.new_tensor
    times = np.linspace(0, region.span, 101)
    path = region.solve(region.initial[None], region.rates, times)[0]
    start = operator.encode(tensor(region.initial)).cpu().numpy()
    amplitudes = np.where(steady, 0, np.linalg.solve(modes.modes.T, start))
    exponents = np.outer(times, modes.eigenvalues)
    courses = amplitudes * np.exp(np.where(exponents.real < 100, exponents, 100))
    parts = courses[:, None] * (operator.readout.cpu().numpy() @ modes.modes.T)  # (times, outputs, modes)
    rest = operator.lifting.outputs(tensor(path)).cpu().numpy() - parts.sum(axis=-1)
    parts[..., np.abs(modes.eigenvalues).argmin()] += rest
    path = path / operator.lifting.sizes.cpu().numpy()
    # Some outputs are logarithms, whose change moves a compartment in proportion to its size.
    parts *= np.where(operator.lifting.logged.any(1).cpu().numpy(), path, 1)[..., None]
    return np.linalg.norm(parts, axis=(0, 1)) / np.linalg.norm(path)
