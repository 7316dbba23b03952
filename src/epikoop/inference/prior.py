"""How widely the priors alone would spread the results. Verdicts set the posterior against this."""

import numpy as np
import torch

from epikoop.inference.laplace import FAINT, Responses, sd
from epikoop.methods.method import Method
from epikoop.parameters.curve import RateCurve
from epikoop.solving.flat import dense_jacobian


@torch.no_grad()
def prior_responses(method: Method) -> Responses:
    """Each curve and each initial state has a normal of its own. Of the states, only day 0 is told."""
    days = torch.tensor(method.observations.days)
    n_states = len(method.floor)
    of_states, of_curves = np.split(np.eye(n_states + len(method.learned)), [n_states])
    curves = {
        curve.name: np.outer(sd(curve.basis(days).numpy() @ prior_root(method, curve)), own)
        for curve, own in zip(method.learned, of_curves, strict=True)
    }
    start = method.initial_prior.sd.numpy()[:, None] * of_states * _widening(method.options.weights.initial)
    return Responses(np.broadcast_to(start, (len(days), *start.shape)), curves)


@torch.no_grad()
def prior_root(method: Method, curve: RateCurve) -> np.ndarray:
    """`(coefficients, normals)`. The prior's residuals are those normals."""
    by_coefficient = dense_jacobian(curve, [curve.coefficients], curve.prior, len(curve.coefficients))
    return np.linalg.inv(by_coefficient.numpy()) * _widening(method.options.weights.constraint)


def _widening(weight: float) -> float:
    """Of a prior's sd, by the weight of its loss term."""
    return max(weight, FAINT) ** -0.5
