"""Checks of what the user wrote, and of how it fits, that need the fit's own numbers."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch

from epikoop.errors import InputError
from epikoop.methods.options import Weights
from epikoop.model.formula import NAME
from epikoop.model.guards import backward_flow
from epikoop.parameters.first_guess import FirstGuess
from epikoop.parameters.slips import unit_slips

if TYPE_CHECKING:
    from epikoop.methods.method import Method

_TAKEN = {*Weights.model_fields, "total"}
NEGLIGIBLE = 0.01  # a relative error that nobody would act on, however exact the data
_TOO_LARGE = 2.0  # the residuals' root mean square, in sd of the noise
_ROUGHNESS_ERROR = 5.6  # over √n: 3.5 sd of the logarithm of the noise that is read from n points
_TOO_SMOOTH = 0.5  # the correlation of neighbouring residuals


@torch.enable_grad()
def extra_terms(method: "Method") -> frozenset[str]:
    """The names in a subclass's `extra_residuals`."""
    place = f"{type(method).__name__}.extra_residuals"
    terms = method.extra_residuals()
    if not isinstance(terms, Mapping) or not all(map(torch.is_tensor, terms.values())):
        raise InputError(f"{place} must return tensors by name, as in {{'survey': residuals}}.")
    if terms and not method.infers_rates:
        raise InputError(f"{place}: this method minimises no loss. Extend PINN or LeastSquares.")
    for name, rows in terms.items():
        if not re.fullmatch(NAME, str(name)) or name in _TAKEN:
            raise InputError(f"{place}: {name!r} is taken, or is not one word. Choose another name.")
        if not (rows.requires_grad or torch.is_inference_mode_enabled()):
            raise InputError(
                f"{place}: {name} does not depend on the fit. Compute it with torch from self(times) or "
                "self.rate(name, times), with no numpy, float() or detach() between."
            )
    return frozenset(terms)


@torch.no_grad()
def observed_formulas(method: "Method", guess: FirstGuess) -> list[str]:
    """Refuses one that gives what the noise of its stream cannot take, and returns any slips of units."""
    system, observations, slips = method.system, method.observations, []
    readable = system.readable(system.equations, guess.states, guess.rates, guess.times)
    for stream in observations.levels if system.observed else ():
        if stream.name not in system.levels:
            in_window = (guess.times >= stream.end[0]) & (guess.times <= stream.end[-1])
            method.likelihood.check(stream.name, readable[in_window] @ system.readouts[stream.name])
            slips += unit_slips(system, stream, guess, observations.population)
    return slips


@torch.no_grad()
def negative_flow(method: "Method") -> str | None:
    if method.system.is_mass_action and not any(flow.out_of for flow in method.model.flows):
        return None
    days = method.floor.new_tensor(method.observations.days)
    days = days[days <= method.observations.last_day]
    states, rates = (part.cpu().numpy() for part in (method(days), method.rates(days)))
    problem = backward_flow(method.system, states, rates, days.cpu().numpy())
    return problem and (
        f"At the fitted rates, {problem}. Bound the parameters with lower and upper under model.rates, "
        "or correct the flow."
    )


@torch.no_grad()
def unfitted_streams(method: "Method", too_smooth: float = _TOO_SMOOTH) -> list[str]:
    """Those whose residuals are too large or too orderly to be noise."""
    likelihood, streams = method.likelihood, method.observations.streams
    residuals = likelihood(method.expected(method.sampler)).split([len(s.values) for s in streams])
    shared = sum(len(stream.values) for stream in streams if not likelihood.noises[stream.name].pool)
    unfitted = []
    for stream, rows in zip(streams, residuals, strict=True):
        is_counted = stream.name in likelihood.dispersions
        negligible = 0 if is_counted else NEGLIGIBLE / likelihood.relative_sd_of(stream.name)
        if method.options.noise.has_chance:  # the quickest of chance is left in them, and is orderly
            negligible = max(negligible, 1)
        is_read = not likelihood.noises[stream.name].pool  # from the roughness, which few points tell poorly
        too_large = max(_TOO_LARGE, np.exp(_ROUGHNESS_ERROR / np.sqrt(shared))) if is_read else _TOO_LARGE
        if _is_systematic(rows.cpu().numpy(), negligible, too_large, too_smooth):
            unfitted.append(stream.name)
    return unfitted


def _is_systematic(residuals: np.ndarray, negligible: float, too_large: float, too_smooth: float) -> bool:
    """The lag-1 autocorrelation of white noise has the sd `1 / √n`, and must pass 3.5 of those too."""
    size = np.sqrt(np.mean(residuals**2))
    if not np.isfinite(size):
        return True
    if size <= negligible:
        return False
    correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    return bool(size > too_large or correlation > max(too_smooth, 3.5 / np.sqrt(len(residuals))))
