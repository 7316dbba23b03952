"""What the tables of parameters and of the trajectory share: daily values, R, and log-normal intervals."""

import numpy as np
import torch

from epikoop.dynamics.reproduction import reproduction
from epikoop.inference.effects import effects_of
from epikoop.inference.laplace import Z95, Posterior, sd
from epikoop.inference.quantities import UNBOUNDED
from epikoop.methods.method import Method


@torch.no_grad()
def daily_values(method: Method) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The states and every parameter on each day of the window and the horizon."""
    days = torch.tensor(method.observations.days)
    states = method(days).numpy()
    if method.floor.any() and method.infers_rates:  # a compartment that starts at 0 is fitted to about 0
        states = states.clip(min=0) * (states.sum(1) / states.clip(min=0).sum(1))[:, None]
    return states, {name: curve(days).numpy() for name, curve in method.curve.items()}


def reproduction_with_sd(
    method: Method, states: np.ndarray | None, values: dict[str, np.ndarray], posterior: Posterior | None
) -> tuple[np.ndarray, np.ndarray]:
    """Effective R, or without states R0, and the sd of its logarithm: of the whole, then of each group.

    R0 is that of the rates without their effects.
    """
    left_out = effects_of(method) if states is None else []
    learned = [curve for curve in method.learned if curve not in left_out]
    ones = {curve.name: np.ones_like(values[curve.name]) for curve in left_out}
    rates = method.curves.rates_from(values | ones)
    at = np.tile(method.model.disease_free, (len(rates), 1)) if states is None else states
    value, by_state, by_rate = reproduction(method.model, at, rates)
    if posterior is None:
        return value, np.full_like(value, np.nan)
    response = np.zeros((len(rates), len(value), posterior.states.shape[-1]))
    if learned:
        loadings = np.stack([method.curves.loadings(curve).numpy() for curve in learned], axis=1)
        curves = np.stack([posterior.curves[curve.name] for curve in learned], axis=1)
        response += (by_rate @ loadings).swapaxes(0, 1) @ curves
    if states is not None:
        response += (by_state * (states + method.floor.numpy())).swapaxes(0, 1) @ posterior.states
    return value, sd(response).T


def interval(
    value: np.ndarray, log_sd: np.ndarray, log_bounds: tuple[float, float] = UNBOUNDED
) -> tuple[np.ndarray, np.ndarray]:
    """The 95% interval of a log-normal with this median."""
    centre = np.log(value + 1e-300)
    margin = Z95 * log_sd
    return np.exp((centre - margin).clip(*log_bounds)), np.exp((centre + margin).clip(*log_bounds))
