"""Least squares on the ordinary equations themselves: the baseline, and the statistical limit."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from pydantic import field_validator
from torch import Tensor, nn

from epikoop.errors import InputError
from epikoop.methods.method import Method
from epikoop.methods.options import MethodOptions
from epikoop.model.system import System
from epikoop.parameters.first_guess import FirstGuess
from epikoop.simulate import reference
from epikoop.simulate.stepping import rate_spline
from epikoop.solving.flat import DIRECTIONS_AT_ONCE
from epikoop.training.objective import POLISH
from epikoop.training.stages import ScheduleOptions

_NO_FIRST_ORDER: dict[str, Any] = {"pretrain": None, "joint": None, "lbfgs": None}
_MOST_ENTRIES = 200_000_000
_STIFF = 1.0  # e-folds of decay in one step, past which the trapezoid rule is too rough


class LeastSquaresOptions(MethodOptions):
    schedule: ScheduleOptions = ScheduleOptions(**_NO_FIRST_ORDER)

    @field_validator("schedule", mode="before")
    @classmethod
    def _still_alone(cls, schedule: Any) -> Any:
        """A setting of the last stage does not bring in the others."""
        is_of_last = isinstance(schedule, dict) and list(schedule) == [POLISH] and schedule[POLISH]
        return _NO_FIRST_ORDER | schedule if is_of_last else schedule


class LeastSquares(Method):
    """The trajectory is scipy's solution from a learned initial state. The solver runs on the CPU.

    Args:
        **options: the `model` keys of a config, such as `dynamics` and `rates`. By default the `schedule`
            is Levenberg-Marquardt alone.

    Example:
        >>> model = epikoop.LeastSquares(dynamics="SIR", rates={"gamma": 0.2})
    """

    Options = LeastSquaresOptions

    def _start(self, guess: FirstGuess) -> None:
        self.initial_logits = nn.Parameter(self.logits(torch.tensor(guess.states[0])))
        self._check_size(len(guess.times))

    def _follow(self, times: Tensor, states: Tensor) -> None:
        self.initial_logits.copy_(self.logits(states[0]))

    def _start_again(self, guess: FirstGuess) -> None:
        """The solver chooses its own steps."""

    @property
    def _has_room_to_refine(self) -> bool:
        return self._entries(2 * len(self.observations.collocation()[0])) <= _MOST_ENTRIES

    def _entries(self, points: int) -> int:
        unknowns = sum(parameter.numel() for parameter in self.parameters())
        n_states = len(self.floor)
        # A state depends on every rate before it, so nothing in the Jacobian of the daily results is zero.
        of_results = points * (n_states + len(self.learned)) * unknowns
        # Each direction of a Jacobian takes its own copy of the propagators, on a mesh twice as fine.
        of_propagators = 2 * points * n_states**2 * min(unknowns, DIRECTIONS_AT_ONCE)
        return max(of_results, of_propagators)

    def _check_size(self, points: int) -> None:
        if (entries := self._entries(points)) > _MOST_ENTRIES:
            raise InputError(
                f"LeastSquares would need {entries:,} derivatives, past the limit of {_MOST_ENTRIES:,}. "
                "Take fewer days or groups, or use --model PINN, which needs far fewer."
            )

    @property
    def follows_breaks(self) -> bool:
        return True

    def initial_state(self) -> Tensor:
        return self.states_of(self.initial_logits)

    def forward(self, times: Tensor) -> Tensor:
        """The solver's states, with derivatives from the equations linearised around them."""
        step = self.observations.collocation_step / 2
        mesh = torch.arange(int(times.max() / step) + 2, dtype=times.dtype, device=times.device) * step
        mesh, places = torch.cat([times, mesh]).unique(return_inverse=True)
        rates = self.rates(mesh)
        initial = self.initial_prior.with_given_quantities(self.initial_state(), rates[0])
        states = _Solve.apply(self.system, mesh, initial.detach(), rates.detach())
        if not (torch.is_grad_enabled() or self._has_floor):
            return states[places[: len(times)]]
        propagators, weights = _Linearise.apply(self.system, mesh, states, rates.detach())

        # The forward sensitivity equations, `δx' = (∂F/∂x) δx + (∂F/∂θ) δθ`. Their forcing is `F` less its
        # detached self: zero, with the gradient that autograd is to carry forward. The first term also holds
        # any part of the initial state below zero, which the solver cannot take.
        change = self.equations.rhs(states, rates, mesh)
        drive = (change - change.detach())[..., None]
        first = (initial - states[0])[None, :, None]
        forcing = torch.cat([first, weights[0] @ drive[:-1] + weights[1] @ drive[1:]])
        return (states + _solve_recurrence(propagators, forcing)[..., 0])[places[: len(times)]]


@lru_cache(maxsize=2)  # a step's loss, its Jacobian and its checks all ask for the same one
def _solution(system: System, *arrays: bytes) -> np.ndarray:
    times, start, values = map(np.frombuffer, arrays)
    values = values.reshape(len(times), -1)
    steady = (values == values[0]).all() or not np.isfinite(values).all()
    rates_in_time = values[0] if steady else rate_spline(times, values)
    return reference.solve(system, system.rescaled(start.clip(min=0)), rates_in_time, times, rtol=1e-10)


class _Solve(torch.autograd.Function):
    """The states on a mesh. It is a Function only because that is how numpy is reached from `torch.func`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(system: System, mesh: Tensor, initial: Tensor, rates: Tensor) -> Tensor:
        arrays = (tensor.double().cpu().numpy().tobytes() for tensor in (mesh, initial, rates))
        return mesh.new_tensor(_solution(system, *arrays))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(output)


class _Linearise(torch.autograd.Function):
    """The matrices that carry a small change to each point of a mesh from the last.

    With them come the weights of a forcing at the start and at the end of each step.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(system: System, mesh: Tensor, states: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
        arrays = (tensor.cpu().numpy() for tensor in (states, rates, mesh))
        with np.errstate(all="ignore"):
            jacobians = mesh.new_tensor(system.equations.jacobian(*arrays)).nan_to_num(posinf=0, neginf=0)
        steps = mesh.diff()[:, None, None]
        exponents = (jacobians[1:] + jacobians[:-1]) * steps / 2
        if exponents.diagonal(dim1=1, dim2=2).min() > -_STIFF:  # the trapezoid rule
            propagators = exponents.matrix_exp()
            weights = (
                torch.stack([propagators, mesh.new_ones(states.shape[1]).diag().expand_as(exponents)]) / 2
            )
        else:
            propagators, weights = _exponential_weights(exponents)
        return nn.functional.pad(propagators, (0, 0, 0, 0, 1, 0)), weights * steps

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output)


def _exponential_weights(exponents: Tensor) -> tuple[Tensor, Tensor]:
    """`exp(A)`, and `φ₁ - φ₂` and `φ₂`, which are exact for a linear forcing however fast a state decays."""
    size = exponents.shape[1]
    chain = exponents.new_ones(2 * size).diag(size)
    blocks = (nn.functional.pad(exponents, (0, 2 * size, 0, 2 * size)) + chain).matrix_exp()
    propagators, first, second = blocks[:, :size].split(size, dim=2)
    return propagators, torch.stack([first - second, second])


def _solve_recurrence(propagators: Tensor, forcing: Tensor) -> Tensor:
    """Solve `d[k] = propagators[k] @ d[k-1] + forcing[k]` by a parallel scan, in log n operations."""
    lag = 1
    while lag < len(forcing):
        forcing = torch.cat([forcing[:lag], forcing[lag:] + propagators[lag:] @ forcing[:-lag]])
        propagators = torch.cat([propagators[:lag], propagators[lag:] @ propagators[:-lag]])
        lag *= 2
    return forcing
