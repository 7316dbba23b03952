"""The K-PINN's operator as a module: the encoder's trained units, and all that is regressed on them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn

from epikoop.data.collocation import OUTBREAKS, CollocationStates
from epikoop.koopman import expansion
from epikoop.koopman.lifting import Lifting
from epikoop.koopman.modes import OTHER_SPANS, surviving_modes
from epikoop.koopman.operator import LearnedOperator, regress_operator
from epikoop.koopman.region import Region
from epikoop.koopman.spectrum import Spectrum
from epikoop.koopman.validation import Accuracy
from epikoop.model.system import System
from epikoop.solving import ranks

_COPIES = 7  # of each trained unit in the final operator
_JITTER = 0.3  # between them, in multiples of a random unit
_WORTH_ANOTHER = 0.5  # the `Accuracy.shortfall` past which the final operator gets another attempt
_OUTBREAKS_A_UNIT = 2  # in the final regression
_LEAST_OFFSET = 1e-9
_ERROR_SD = 1e-3  # of a rolled-out state, as a fraction of the population
_OUTLIER = 5  # standard deviations, past which an error loses its pull
_SMALL = 0.01  # below this size, a logarithm's error counts as if the compartment had this size
_OF_LIFTING = ("sizes", "offsets", "centre", "spread", "weight", "bias")
_SOLVED = (*_OF_LIFTING, "probes", "projection", "whitening", "generators", "readout")


class KoopmanNetwork(nn.Module):
    """Adam trains a narrow layer of units on small batches. `solve_wide` adds more, on a large batch.

    The buffers hold the operator as it was last solved, the `rates` at the centre of its region, a `step`
    in days that resolves them, and the largest squared length of a latent state there.
    """

    logged: Tensor
    dead: Tensor
    on_simplex: Tensor
    active: Tensor
    rates: Tensor
    step: Tensor
    max_leverage: Tensor
    _accuracy: Accuracy | None = None
    _frozen: tuple[CollocationStates, Tensor] | None = None

    def __init__(self, system: System, units: int) -> None:
        super().__init__()
        self._system = system
        for name, array in zip(Lifting._fields, Lifting.layout(system), strict=False):
            self.register_buffer(name, torch.tensor(array), persistent=False)
        self.register_buffer("active", torch.tensor(Lifting.active_inputs(system)), persistent=False)
        self.units = nn.Parameter(
            _as_units(torch.randn(sum(self.logged.shape) + 1, units, dtype=torch.float64))
        )
        for name in (*(f"solved_{name}" for name in _SOLVED), "rates", "step", "max_leverage"):
            self.register_buffer(name, torch.empty(0, dtype=torch.float64))

    @property
    def is_solved(self) -> bool:
        return len(self.rates) > 0

    @property
    def operator(self) -> LearnedOperator:
        solved = (self.get_buffer(f"solved_{name}") for name in _SOLVED)
        *lifting, probes, projection, whitening, generators, readout = solved
        field = self._field if len(probes) else None
        return LearnedOperator(
            Lifting(self.logged, self.dead, self.on_simplex, *lifting),
            expansion.Weights(field, probes, projection),
            whitening,
            generators,
            readout,
        )

    @property
    def _field(self) -> expansion.Field:
        return expansion.Field(self._system.equations.converted(self.dead.new_tensor), self._system.uses_time)

    def errors(self, states: CollocationStates, weight: float, is_frozen: bool = False) -> Tensor:
        """Solve the operator on a batch, and give the errors of its roll-outs, which train the units.

        If those are frozen, one solution serves all the steps on that batch.
        """
        if not is_frozen:
            return self._errors(states, weight)
        if not self._frozen or self._frozen[0] is not states:
            with torch.no_grad():
                self._frozen = states, self._errors(states, weight)
        return self._frozen[1] + 0 * self.units.sum()  # a stage may have no other term to differentiate

    def _errors(self, states: CollocationStates, weight: float) -> Tensor:
        operator = self._solve(states, weight, self.units)
        self._keep(operator, states, weight)
        paths, lifting = states.paths, operator.lifting
        outputs = operator.roll_out(paths[:, :, 0], states.path_rates, states.step, paths.shape[2])
        gaps = (outputs - lifting.outputs(paths)) * torch.where(
            self.logged.any(1), paths / lifting.sizes + _SMALL, 1.0
        )
        outbreaks = ranks.total(paths.new_tensor(paths.shape[0] * paths.shape[1]))
        return _OUTLIER * (gaps / _ERROR_SD / _OUTLIER).asinh().flatten() / outbreaks.sqrt()

    def solve_wide(self, region: Region, weight: float) -> None:
        self._keep(*self._widened(region, weight, seed=0), weight)

    def solve_best(self, region: Region, weight: float) -> None:
        """Now and then a spurious mode grows. Other copies of the units, on other outbreaks, lack it."""
        tried = []
        for seed in range(len(region.regressions)):
            operator, states = self._widened(region, weight, seed)
            tried.append((Accuracy.of(operator, region), operator, states))
            if tried[-1][0].shortfall <= _WORTH_ANOTHER:
                break
        accuracy, operator, states = min(tried, key=lambda attempt: attempt[0].shortfall)
        self._keep(operator, states, weight)
        self._accuracy = accuracy

    def shortfall_if_widened(self, region: Region, weight: float) -> float:
        return Accuracy.of(self._widened(region, weight, seed=0)[0], region).shortfall

    def accuracy(self, region: Callable[[], Region]) -> Accuracy:
        self._accuracy = self._accuracy or Accuracy.of(self.operator, region())
        return self._accuracy

    def forget(self) -> None:
        self.rates = self.rates[:0]

    @torch.no_grad()
    def _widened(self, region: Region, weight: float, seed: int) -> tuple[LearnedOperator, CollocationStates]:
        """Solved on a large batch, with the trained units and jittered copies of them."""
        copies = self.units.repeat(1, _COPIES) + _JITTER * self._random_units(seed)
        units = torch.cat([self.units, copies[:, self.units.shape[1] :]], dim=1)
        return self._solve_on_many(region, weight, units, seed, attempt=seed)

    @torch.no_grad()
    def spectrum(self, region: Region, weight: float) -> Spectrum:
        """The solved operator's, checked against operators of other units, outbreaks and spans."""
        others = []
        for seed, factor in enumerate(OTHER_SPANS, start=1):
            other = replace(region, span=factor * region.span)
            others.append(self._solve_on_many(other, weight, self._random_units(seed), seed)[0])
        states = CollocationStates.drawn(region, [len(others) + 1], device=self.units.device).around
        return surviving_modes(self.operator, others, region, states)

    def _random_units(self, seed: int) -> Tensor:
        rows, units = self.units.shape
        normal = np.random.default_rng(seed).standard_normal((rows, _COPIES * units))
        return _as_units(self.units.new_tensor(normal))

    def _solve_on_many(
        self, region: Region, weight: float, units: Tensor, seed: int, attempt: int = 0
    ) -> tuple[LearnedOperator, CollocationStates]:
        outbreaks = max(_OUTBREAKS_A_UNIT * units.shape[1], OUTBREAKS)
        states = CollocationStates.drawn(region, [seed], outbreaks, units.device)
        states = states._replace(regression=region.regressions[attempt])
        with ranks.sharing(1):  # each rank does all of it
            return self._solve(states, weight, units), states

    def _solve(self, states: CollocationStates, weight: float, units: Tensor) -> LearnedOperator:
        """The fit's own outbreak weighs as much as all those around it, times `weight`."""
        points = torch.cat([states.own, states.around])
        counts = ranks.total(points.new_tensor([len(states.own), len(states.around)]))
        shares = points.new_tensor([1, weight]) / (1 + weight) / counts
        weights = torch.cat([shares[0].expand(len(states.own)), shares[1].expand(len(states.around))])

        offsets = (states.lowest / states.sizes).clamp(min=_LEAST_OFFSET)
        zero, one = points.new_zeros(()), points.new_ones(())
        layout = self.logged, self.dead, self.on_simplex
        raw = Lifting(*layout, states.sizes, offsets, zero, one, weight=units[:-1], bias=units[-1])
        centre = ranks.total(weights @ raw.inputs(points))
        spread = ranks.total(weights @ (raw.inputs(points) - centre) ** 2).sqrt() + _LEAST_OFFSET
        lifting = raw._replace(centre=centre, spread=spread)
        if states.regression.whitens:
            lifting = lifting.decorrelated(points, weights, self.active)
        if self._system.is_mass_action and not self._system.sizes:
            fields = expansion.linear_in_rates(self._field, states.rates[0], points)
        else:
            fields = expansion.around(
                self._field, states.rates[0], points, states.other_rates, states.probes, states.speed
            )
        return regress_operator(lifting, fields, states.rates, points, weights, states.regression, _total)

    @torch.no_grad()
    def _keep(self, operator: LearnedOperator, states: CollocationStates, weight: float) -> None:
        solved = [*operator.lifting[-len(_OF_LIFTING) :], *operator.weights[1:], *operator[2:]]
        for name, value in zip(_SOLVED, solved, strict=True):
            setattr(self, f"solved_{name}", value.detach().contiguous().clone())
        self.rates, self._accuracy = states.rates[0], None
        self.step = states.rates.new_tensor([states.step])
        self.max_leverage = (
            operator.encode(states.around if weight else states.own).square().sum(-1).max()[None]
        )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *more: Any) -> None:
        """The buffers take the stored shapes, which depend on how far training had come."""
        self._accuracy = None
        for name, buffer in list(self.named_buffers()):
            if prefix + name in state_dict:
                setattr(self, name, buffer.new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *more)


def _as_units(normal: Tensor) -> Tensor:
    """Standard normal draws as weights and, in the last row, biases, to suit standardised inputs."""
    return 2 * torch.cat([normal[:-1] / (len(normal) - 1) ** 0.5, normal[-1:]])


def _total(value: Tensor) -> Tensor:
    return _Total.apply(value) if ranks.count() > 1 else value


class _Total(torch.autograd.Function):
    """A sum over the ranks. Each rank's loss depends on every rank's part, so the gradient is a sum too."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return ranks.total(value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        with ranks.sharing(distributed.get_world_size()):
            return ranks.total(gradient)
