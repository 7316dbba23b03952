"""How far a learned operator can be trusted: its errors, and the limits of its region."""

import warnings
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from epikoop.errors import InputError, suggest
from epikoop.koopman.operator import LearnedOperator
from epikoop.koopman.region import SPANS, Region

_SEED_FACTOR, _MOST_IMMUNE, _QUANTITY_FACTOR = 3.0, 0.25, 1.2  # of the unseen starts
_FORECAST_GAP, _UNSEEN_ERROR = 1e-3, 1e-2  # of the population or a quantity's size, past which a run warns
_OUTSIDE = 10  # times the largest leverage of a collocation state


def unseen_starts(region: Region, count: int = 20) -> np.ndarray:
    """The fit's start with its infected times or over up to 3, and up to 25% more immune."""
    random = np.random.default_rng(list(b"unseen"))
    seeds = _SEED_FACTOR ** random.uniform(-1, 1, (count, 1))
    immune = random.uniform(0, _MOST_IMMUNE, (count, 1))
    mixes = _QUANTITY_FACTOR ** random.uniform(-1, 1, (count, len(region.initial)))
    return region.moved(seeds, np.where(region.system.is_infected, 1, mixes), immune)


def unseen_errors(operator: LearnedOperator, region: Region, days: float, rates: np.ndarray) -> np.ndarray:
    """E_L∞ from each of the unseen starts, rolled out in latent space alone, against the ODE solver."""
    starts = unseen_starts(region)
    times = np.linspace(0, days, 201)
    states = _rolled_out(operator, starts, rates, times[1], len(times))
    return _gaps(operator, states, region.solve(starts, rates, times)).max(axis=(1, 2))


def unseen_figures(operator: LearnedOperator, region: Region) -> dict[str, float]:
    """The errors over the span; the worst with 20% less transmission; and the worst over `SPANS` spans."""
    transmits = np.isin(region.system.rate_names, region.system.transmission)
    errors = unseen_errors(operator, region, region.span, region.rates)
    lower = unseen_errors(operator, region, region.span, np.where(transmits, 0.8, 1) * region.rates)
    return {
        "unseen_median": float(np.median(errors)),
        "unseen_worst": errors.max(),
        "unseen_lower_beta": lower.max(),
        "unseen_three_spans": unseen_errors(operator, region, SPANS * region.span, region.rates).max(),
    }


def operator_warnings(operator: LearnedOperator, region: Region, forecast: Tensor) -> list[str]:
    """Warnings about the operator. `forecast` holds the fitted states on each day from the cut-off."""
    states = forecast.cpu().numpy()
    gap = _gaps(operator, _rolled_out(operator, states[:1], region.rates, 1.0, len(states))[0], states).max()
    worst = unseen_errors(operator, region, region.span, region.rates).max()
    if gap <= _FORECAST_GAP and worst <= _UNSEEN_ERROR:
        return []
    unit = "the population" if region.system.is_compartment.all() else "a state's size"
    return [
        f"The Koopman operator is rough: it is up to {worst:.2g} of {unit} off from unseen starts, "
        f"and {gap:.2g} off the forecast. Raise model.units before you rely on it or on its spectrum."
    ]


def _gaps(operator: LearnedOperator, states: np.ndarray, solved: np.ndarray) -> np.ndarray:
    return np.abs(states - solved) / operator.lifting.sizes.cpu().numpy()


def changed_rates(region: Region, changes: Mapping[str, float]) -> np.ndarray:
    """The region's rates with these in their place. Warns of any outside it."""
    names = region.system.rate_names
    rates = region.rates.copy()
    for name, value in changes.items():
        if name not in names:
            raise InputError(f"the model has no rate {name!r}. {suggest(name, names)}")
        index = names.index(name)
        lower, upper = region.varied(np.array([[-1], [1]]))[:, index]
        if not (np.isfinite(value) and (value >= 0 or np.broadcast_to(region.units, len(names))[index])):
            raise InputError(f"{name} is {value}, but a rate is at least 0. Change it.")
        if not lower <= value <= upper:
            _warn(f"{name} = {value:.3g} is outside the region that was learned, {lower:.3g} to {upper:.3g}")
        rates[index] = value
    return rates


def check_leverage(latent: Tensor, largest: float) -> None:
    """Warn of states outside the region. The coordinates are whitened, so a squared length is a leverage."""
    outside = ~(latent.square().sum(-1) <= _OUTSIDE * largest)
    if outside.any():
        _warn(f"{int(outside.sum())} of {outside.numel()} state(s) lie outside the region that was learned")


def _warn(problem: str) -> None:
    """At the line of the user's program that called the K-PINN."""
    warnings.warn(f"{problem}, so the operator may be far off. Solve the model instead.", stacklevel=4)


@torch.no_grad()
def _rolled_out(
    operator: LearnedOperator, starts: np.ndarray, rates: np.ndarray, step: float, count: int
) -> np.ndarray:
    tensor = operator.readout.new_tensor
    propagator = torch.matrix_exp(step * operator.generator(tensor(rates))).T
    latents = [operator.encode(tensor(starts))]
    for _ in range(count - 1):
        latents.append(latents[-1] @ propagator)
    return operator.decode(torch.stack(latents, dim=1)).cpu().numpy()
