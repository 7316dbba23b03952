"""How likely the data are under a fit's priors, by the Laplace approximation."""

import math

import torch

from epikoop.data.collocation import Collocation
from epikoop.inference.laplace import FAINT, Posterior
from epikoop.methods.method import Method
from epikoop.solving.factor import Precision
from epikoop.solving.fronts import Fronts
from epikoop.solving.jacobians import Stacked, blocks_of, ridge_of


def log_evidence(method: Method, posterior: Posterior, drifting: str) -> float:
    """Up to a constant that all the walks of the rate `drifting` share."""
    curve = method.curve[drifting]
    assert curve.drift
    if curve.drift.normalised_by == "model":
        return posterior.log_mass - log_mass_without_data(method)
    steps = len(curve.knots) - 1
    return posterior.log_mass - math.log(curve.rate.prior_sd) - steps * math.log(curve.drift.sd)


@torch.no_grad()
def log_mass_without_data(method: Method) -> float:
    """A network's equations are part of its prior, and leave its weights less room the more it grows.

    Hidden layers also stretch the space of weights as they move, which must not pass for evidence.
    """
    _, jacobians = method.linearise(Collocation.of(method.observations), method.final_loss)
    prior = Stacked([jacobian for name, jacobian in jacobians.items() if name != "data"])
    fronts = Fronts(blocks_of(prior), prior.shape[1])
    ridge = method.floor.new_full((fronts.size,), FAINT) + ridge_of(prior)
    return -float(Precision(fronts, blocks_of(prior), ridge).factor_with([]).diagonal().log().sum())
