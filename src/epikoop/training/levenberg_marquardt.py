"""Levenberg-Marquardt with geodesic acceleration (Transtrum and Sethna, 2012) and box bounds."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from epikoop.training.flat import assign
from epikoop.training.ranks import total

_FIRST_DAMPING = 1e-6  # all four are relative to the mean curvature
_WARM_DAMPING = 1e-14
_LEAST_DAMPING = 1e-16
_MOST_DAMPING = 1e4
_PROBE = 0.1  # the share of a step over which the second derivative is taken


class Problem(NamedTuple):
    """Minimise `|residuals(x)|²` over `lower <= x <= upper`. Under DDP each rank holds some rows."""

    residuals: Callable[[Tensor], Tensor]
    at_start: Tensor
    jacobian: Tensor  # at the start
    lower: Tensor
    upper: Tensor


class LevenbergMarquardt(torch.optim.Optimizer):
    """The closure returns a `Problem` in the parameters laid end to end. `warm` ones are near the optimum."""

    def __init__(self, parameters: Iterable[Tensor], tolerance: float, warm: bool = False) -> None:
        defaults = {
            "tolerance": tolerance,
            "damping": _WARM_DAMPING if warm else _FIRST_DAMPING,
            "converged": False,
        }
        super().__init__([{"params": list(parameters)}], defaults)

    @property
    def converged(self) -> bool:
        """Whether the last step gained less than the tolerance, with no bolder step left to try."""
        return self.param_groups[0]["converged"]

    @torch.no_grad()
    def step(self, closure: Callable[[], Problem]) -> None:  # type: ignore[override]
        group: dict[str, Any] = self.param_groups[0]
        problem = closure()
        x = parameters_to_vector(group["params"])
        residuals, jacobian = problem.at_start, problem.jacobian
        loss, gradient = total(residuals @ residuals), total(residuals @ jacobian)
        held = ((x <= problem.lower) & (gradient > 0)) | ((x >= problem.upper) & (gradient < 0))
        jacobian[:, held], gradient[held] = 0, 0
        curvature = total(jacobian.T @ jacobian)
        if not curvature.trace().isfinite():
            raise FloatingPointError("the Jacobian is not finite")
        unit = torch.eye(len(x), dtype=x.dtype, device=x.device) * curvature.diagonal().mean()

        damping, gain = group["damping"], 0.0
        while damping < _MOST_DAMPING:
            factor, singular = torch.linalg.cholesky_ex(curvature + damping * unit)
            if not singular:
                velocity = _solve(factor, -gradient)
                probed = problem.residuals((x + _PROBE * velocity).clamp(problem.lower, problem.upper))
                bend = ((probed - residuals) / _PROBE - jacobian @ velocity) / _PROBE
                correction = _solve(factor, -total(bend @ jacobian))
                step = velocity + correction if correction.norm() < velocity.norm() else velocity
                trial = (x + step).clamp(problem.lower, problem.upper)
                if (trial_loss := total(problem.residuals(trial).square().sum())) < loss:
                    assign(group["params"], trial)
                    gain = float(loss - trial_loss)
                    break
            damping *= 10

        stalled = gain < group["tolerance"] * (1 + float(loss) / 200)
        boldest = damping > group["damping"] or damping <= _LEAST_DAMPING
        group["converged"] = stalled and boldest
        eased = max(damping / (1000 if stalled else 10), _LEAST_DAMPING)
        group["damping"] = min(eased, _FIRST_DAMPING) if group["converged"] else eased


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    return torch.cholesky_solve(right[:, None], factor)[:, 0]
