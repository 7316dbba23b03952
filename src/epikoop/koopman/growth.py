"""The spectrum of an operator whose rates change: growth and period over time."""

import numpy as np

from epikoop.koopman.corridor import Corridor
from epikoop.koopman.operator import LearnedOperator
from epikoop.koopman.region import immune_weights
from epikoop.koopman.spectrum import Spectrum
from epikoop.koopman.stretches import rolled_out
from epikoop.model.system import System

_NUDGE = 0.01  # of a state
_LEAD = 3.0  # days, or the system's shortest time scales, after which the response is read
_ROWS, _WEEK = 120, 7  # a longer fit has a row for every few days
_TOLERANCE, _SLOW = 0.1, 0.1  # of the eigenvalue's modulus, or of this much a day if that is more
_MOST_FADING = 2.0  # e-folds in a radian, past which nobody would see a wave


def over_time(operator: LearnedOperator, corridor: Corridor) -> Spectrum:
    """From the operator's response to small changes of a day's state, if that day's rates were to stay.

    The `residuals` are the gaps to the same figures from the solver's response.
    """
    system, span = corridor.system, corridor.span
    stride = min(_WEEK, np.ceil(span / _ROWS))
    days = np.arange(corridor.cut_off % stride, span, stride)
    kept, directions = _free_directions(system)
    lead = _LEAD / max(1, corridor.speed)
    reach = np.where(system.is_susceptible, corridor.reach, np.inf)
    found = []
    for state, rates in zip(corridor.states_on(days), corridor.rates_on(days), strict=True):
        sizes = _NUDGE * np.minimum(state + corridor.lowest, reach)[kept, None] + 1e-300
        starts = state + np.vstack([sizes * directions, -sizes * directions])
        ours = rolled_out(operator, starts, rates[None, None], lead)
        for paths in (ours, corridor.solve(starts, rates, np.array([0, lead]))):
            above, below = np.split(paths[:, -1, kept], 2)
            found.append(_leading(system, (above - below) / (2 * sizes), system.is_infected[kept]) / lead)
    values, exact = np.reshape(found, (-1, 2)).T
    residuals = np.abs(values - exact)
    with np.errstate(divide="ignore"):
        periods = 2 * np.pi / values.imag
    spurious = residuals > _TOLERANCE * np.abs(exact).clip(min=_SLOW)
    no_modes = np.empty((len(days), 0))
    return Spectrum(values, values.real, periods, no_modes, residuals, spurious, values.real > 0, days=days)


def _free_directions(system: System) -> tuple[np.ndarray, np.ndarray]:
    """Which states can change freely, and how. In a closed group, an immune compartment makes up for it."""
    one = system.base
    directions, kept = np.eye(len(one.states)), np.ones(len(one.states), bool)
    if system.is_closed:
        rest = immune_weights(one).argmax()
        directions[one.is_compartment, rest], kept[rest] = -1, False
    groups = len(system.shares)
    return np.tile(kept, groups), np.kron(np.eye(groups), directions[kept])


def _leading(system: System, response: np.ndarray, is_infected: np.ndarray) -> complex:
    """The growth of the infected, and as the imaginary part the frequency of the slowest-fading wave.

    An epidemic has waves only if something refills the susceptible. The cycle of generations is none.
    """
    exponents = _exponents(response)
    waves = exponents[_MOST_FADING * exponents.imag > np.abs(exponents.real)]
    if is_infected.any():
        exponents = _exponents(response[is_infected][:, is_infected])
        refills = any(flow.target == system.roles.susceptible for flow in system.model.flows)
        waves = waves[refills & (np.abs(waves[:, None] - exponents).min(axis=1) > waves.imag / 2)]
    return complex(exponents.real.max(), waves[waves.real.argmax()].imag if len(waves) else 0)


def _exponents(response: np.ndarray) -> np.ndarray:
    """An eigenvalue below 0 is the error of a mode that has all but gone, and no wave."""
    values = np.linalg.eigvals(np.nan_to_num(response, posinf=0, neginf=0))
    return np.log(np.where(values.imag == 0, np.abs(values) + 1e-300, values) + 0j)
