"""Whether a fit's grid is fine enough, as a solver of boundary-value problems would ask.

A network that cannot meet the equations pulls the rates to where it can. So does a rule of integration that
is too rough. Both errors are measured in the loss's own unit, χ², in which 1 moves an estimate by at most
one standard error.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch

from epikoop.data.window import MAX_POINTS
from epikoop.simulate import reference
from epikoop.simulate.stepping import rate_spline

if TYPE_CHECKING:
    from epikoop.methods.method import Method

# What the grid may add to the loss: so much, or this share of the data's own term if the model fits poorly.
_ALLOWED, _SHARE = 1.0, 0.01
_ALLOWED_WITH_DRIFT, _SHARE_WITH_DRIFT = 5.0, 0.25  # a drift is meant to be followed loosely
_MOST_HALVINGS = 5
_FINER = 4  # than the fit's grid is the one that it is checked on


def excess(method: "Method", losses: dict[str, float]) -> float:
    """The grid's error over what is allowed. `losses` are those of the last stage."""
    drifts = any(curve.drift for curve in method.learned)
    allowed, share = (_ALLOWED_WITH_DRIFT, _SHARE_WITH_DRIFT) if drifts else (_ALLOWED, _SHARE)
    error = losses.get("physics", 0.0) + (0.0 if drifts else _error_between_points(method))
    return error / max(allowed, share * losses["data"])


def can_halve(method: "Method") -> bool:
    step = method.observations.collocation_step
    is_new = step > method.given.collocation_step / 2**_MOST_HALVINGS * 1.5
    return is_new and 2 * method.observations.span / step <= MAX_POINTS


@torch.no_grad()
def _error_between_points(method: "Method") -> float:
    """How far the data's residuals move when counts, and a trajectory with kinks, are integrated closely."""
    observations = method.observations
    has_kinks = method.drivers.need_fine_basis and method.follows_breaks and "physics" in method.term_names()
    if method.options.has_order or not (observations.counts or has_kinks):
        return 0.0
    finer = observations.model_copy(update={"collocation_step": observations.collocation_step / _FINER})
    sampler = method.sampler_for(observations.streams, finer).to(method.floor.device)
    states = method(sampler.times)
    if has_kinks:  # splines that meet the equations at every point show no error there
        times = sampler.times.cpu().numpy()
        mesh = finer.grid(finer.collocation_step)
        rates = rate_spline(mesh, method.rates(states.new_tensor(mesh)).cpu().numpy())
        start = method.system.rescaled(states[0].clamp(min=0).cpu().numpy())
        states = states.new_tensor(reference.solve(method.system, start, rates, times, rtol=1e-7))
    moves = method.misfit(method.shown_by(sampler, states)) - method.misfit(method.expected(method.sampler))
    return float(np.nan_to_num(float(moves.square().sum())))
