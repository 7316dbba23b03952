"""Nonlinear least squares within bounds."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from epikoop.solving.factor import Factor, NormalEquations
from epikoop.solving.flat import assign
from epikoop.solving.fronts import Fronts
from epikoop.solving.jacobians import Jacobian, blocks_of, ridge_of, transposed_times
from epikoop.solving.ranks import total

_FIRST_DAMPING = 1e-6  # all four are relative to the mean curvature
_WARM_DAMPING = 1e-14
_LEAST_DAMPING = 1e-16
_MOST_DAMPING = 1e4
_PROBE = 0.1  # the share of a step over which the second derivative is taken
_LENGTHS = (1, 1 / 2, 1 / 4)
_CORRECTIONS = 3  # at each length. They spare a quarter of the steps of a surveillance fit
_FAIR_SHARE, _GOOD_SHARE = 0.7, 0.9  # of the predicted gain: not to shorten a step, and not to correct it


class Problem(NamedTuple):
    """Minimise `|residuals(x)|²` over `lower <= x <= upper`. Under DDP each rank holds some rows."""

    residuals: Callable[[Tensor], Tensor]  # it may leave the parameters at its argument
    at_start: Tensor
    jacobian: Jacobian  # at the start
    lower: Tensor
    upper: Tensor


class LevenbergMarquardt(torch.optim.Optimizer):
    """Levenberg-Marquardt with geodesic acceleration (Transtrum and Sethna, 2012), and box bounds.

    With residuals `r`, their Jacobian `J` and a damping `λ`, a step searches the curve `x + t v + t² a`:

        (JᵀJ + λI) v = -Jᵀr,    (JᵀJ + λI) a = -Jᵀr_vv / 2,

    where `r_vv` is the second derivative of `r` along `v`. A point that gains less than the linear
    model predicted is corrected, with the same factor, towards the residuals `r + t J v`. `λ` rises until
    some point lowers the loss, and falls tenfold afterwards. An unknown on a bound is held there
    if the gradient or `v` would take it out, and `v` is solved again.

    Args:
        parameters: what to move. The closure of `step` returns a `Problem` in these, laid end to end.
        tolerance: a step that gains less than this, and this again for each 200 of the loss, has stalled.
        warm: whether the start is near the optimum, so that the first step needs hardly any damping.

    Example:
        >>> x = torch.nn.Parameter(torch.tensor([3.0], dtype=torch.float64))
        >>> optimizer = LevenbergMarquardt([x], tolerance=1e-9)
        >>> while not optimizer.converged:
        ...     optimizer.step(lambda: Problem(torch.log, x.log(), 1 / x[None], x * 0 + 0.1, x * 0 + 9))
    """

    def __init__(self, parameters: Iterable[Tensor], tolerance: float, warm: bool = False) -> None:
        defaults = {
            "tolerance": tolerance,
            "damping": _WARM_DAMPING if warm else _FIRST_DAMPING,
            "converged": False,
        }
        super().__init__([{"params": list(parameters)}], defaults)

    @property
    def converged(self) -> bool:
        """Whether the last step stalled, and no less damped step is predicted to gain more."""
        return self.param_groups[0]["converged"]

    def start_over(self, parameters: Iterable[Tensor]) -> None:
        """As if it had just been made for these."""
        self.param_groups[0].update(self.defaults, params=list(parameters))

    @torch.no_grad()
    def step(self, closure: Callable[[], Problem]) -> None:  # type: ignore[override]
        """Take the least damped step that lowers the loss."""
        group: dict[str, Any] = self.param_groups[0]
        here = _Linearised(closure(), parameters_to_vector(group["params"]))
        damping = group["damping"]
        gain = 0.0
        while damping < _MOST_DAMPING:
            point, gain, damping_to_halve = here.search(damping)
            assign(group["params"], point)
            if gain:
                break
            damping = max(10 * damping, damping_to_halve)
        self._adapt(here, damping, gain)

    def _adapt(self, here: "_Linearised", damping: float, gain: float) -> None:
        """Judge a step that had this damping and gain, and choose the next one's damping."""
        group = self.param_groups[0]
        enough = group["tolerance"] * (1 + here.loss / 200)
        stalled = gain < enough
        can_damp_less = _LEAST_DAMPING < damping <= group["damping"]
        group["converged"] = stalled and (not can_damp_less or here.undamped_gain() < enough)
        eased = max(damping / (1000 if stalled else 10), _LEAST_DAMPING)
        group["damping"] = min(eased, _FIRST_DAMPING) if group["converged"] else eased


class _Linearised:
    """A problem around the point `x`, with sums over all ranks."""

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self._problem, self._x = problem, x
        residuals, jacobian = problem.at_start, problem.jacobian
        self.loss = float(total(residuals @ residuals))
        gradient = total(transposed_times(jacobian, residuals))
        self._free = torch.ones_like(x, dtype=torch.bool)
        self._descent = -gradient

        blocks = blocks_of(jacobian)
        ridge = torch.zeros_like(x) + ridge_of(jacobian)
        self._normal = NormalEquations(Fronts(blocks, len(x)), blocks, ridge)
        self._hold_against(self._descent)
        self._curvature = float(self._normal.diagonal().mean())
        if not math.isfinite(self._curvature):
            raise FloatingPointError("the Jacobian is not finite")

    def search(self, damping: float) -> tuple[Tensor, float, float]:
        """The best of a few points along the geodesic, its gain or 0, and the damping that halves the step.

        Outlier-tolerant residuals make a step overshoot where the data are strong, and damping hardly helps.
        """
        best, best_gain = self._x, 0.0
        while True:
            if (factor := self._normal.cholesky(damping * self._curvature)) is None:
                return best, best_gain, 0.0
            velocity = factor.solve(self._descent)
            if not self._hold_against(velocity):
                break
        change = self._problem.jacobian @ velocity
        slope = float(self._descent @ velocity)
        acceleration = self._acceleration(factor, velocity, change)
        for length in _LENGTHS:
            step = length * velocity + length**2 * acceleration
            predicted = slope * length * (2 - length)
            point, gain = self._corrected(factor, step, length * change, _GOOD_SHARE * predicted)
            if gain > best_gain:
                best, best_gain = point, gain
            if best_gain > _FAIR_SHARE * predicted:
                break
        curvature_along = slope / (float(velocity @ velocity) + 1e-300)
        return best, best_gain, curvature_along / self._curvature

    def undamped_gain(self) -> float:
        """What the least damped step would gain if the residuals were linear."""
        factor = self._normal.cholesky(_LEAST_DAMPING * self._curvature)
        return math.inf if factor is None else float(factor.forward(self._descent[:, None]).square().sum())

    def _hold_against(self, direction: Tensor) -> bool:
        """Hold the unknowns on a bound that this direction would take past it. Returns whether there are any.

        The gradient alone does not tell. A step that is cut off at a bound leaves the valley, and fails.
        """
        problem, x = self._problem, self._x
        leaving = ((x <= problem.lower) & (direction < 0)) | ((x >= problem.upper) & (direction > 0))
        if not (leaving := leaving & self._free).any():
            return False
        self._free = self._free & ~leaving
        self._descent = self._descent * self._free
        self._normal.hold(leaving)
        return True

    def _acceleration(self, factor: Factor, velocity: Tensor, change: Tensor) -> Tensor:
        """By a finite difference. It is zero where it is too large for the expansion to hold."""
        probed = self._problem.residuals(self._moved(_PROBE * velocity))
        acceleration = self._correction(factor, probed - self._problem.at_start - _PROBE * change) / _PROBE**2
        return acceleration if acceleration.norm() < velocity.norm() else torch.zeros_like(velocity)

    def _corrected(self, factor: Factor, step: Tensor, change: Tensor, enough: float) -> tuple[Tensor, float]:
        """The point that a step reaches and its gain, once brought closer to this `change` of the residuals.

        The equations' residuals are stiff, so the loss is a narrow curved valley, which a long step leaves.
        """
        best, best_gain = self._x, -math.inf
        for corrections in range(1 + _CORRECTIONS):
            point = self._moved(step)
            residuals = self._problem.residuals(point)
            gain = self.loss - float(total(residuals @ residuals))
            if not gain > best_gain:  # also if it is NaN
                break
            best, best_gain = point, gain
            if gain > enough or corrections == _CORRECTIONS:
                break
            step = step + self._correction(factor, residuals - self._problem.at_start - change)
        return best, best_gain

    def _correction(self, factor: Factor, error: Tensor) -> Tensor:
        """The move that best takes this error off the residuals."""
        return factor.solve(-total(transposed_times(self._problem.jacobian, error)) * self._free)

    def _moved(self, step: Tensor) -> Tensor:
        return (self._x + step).clamp(self._problem.lower, self._problem.upper)
