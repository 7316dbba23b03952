"""What the schedule asks of a method, and the forms in which the optimisers read it."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning import LightningModule
from torch import Tensor, nn

from epikoop.koopman.region import Region
from epikoop.solving import ranks
from epikoop.solving.flat import assign, dense_jacobian, split
from epikoop.solving.jacobians import Jacobian, Stacked
from epikoop.solving.levenberg_marquardt import Problem

POLISH = "levenberg_marquardt"  # the last stage
_PRETRAINED_TERMS = frozenset({"data", "initial", "koopman"})

Sketches = dict[str, list[list[float]]]  # by its title, the two coordinates of a curve


class LossSettings(NamedTuple):
    """Which loss terms a stage minimises, and how strictly it holds to the equations."""

    terms: frozenset[str]
    physics_weight: float = 1.0


class Found(NamedTuple):
    """What came of trying other starts."""

    starts: int
    has_moved: bool
    rivals: list[dict[str, Any]]  # the optima that fit alike: their `excess` of χ², and `coefficients`


class Objective(LightningModule):
    """A loss made of named vectors of residuals, each in units of its own standard deviation."""

    extra_terms: frozenset[str] = frozenset()  # a subclass's own, which go wherever the data's term does

    def term(self, name: str, batch: Any, loss_settings: LossSettings) -> Tensor:
        """This rank's residuals of one term."""
        raise NotImplementedError

    def term_names(self, gauss_newton: bool = False) -> frozenset[str]:
        """All the terms, or those that Gauss-Newton steps minimise."""
        raise NotImplementedError

    def stage_terms(self, stage: str) -> frozenset[str]:
        """The terms that the stage of this name minimises."""
        terms = self.term_names(gauss_newton=stage == POLISH)
        return terms & (_PRETRAINED_TERMS | self.extra_terms) if stage == "pretrain" else terms

    def step_scales(self) -> dict[nn.Parameter, Any]:
        """What a step of Adam or L-BFGS is multiplied by, if not 1: a number, or a symmetric linear map."""
        return {}

    def wanted_region(self) -> Region | None:
        """Where the next batch's collocation states are to lie, if it needs any."""
        return None

    def begin(self, stage: str | None) -> None:
        """Get ready for the stage of this name, or with `None` for the results."""

    def has_little_to_gain(self, stage: str, steps: int) -> bool:
        """Whether that stage may end after so many steps, though its loss still falls."""
        return False

    def solved_parameters(self) -> list[nn.Parameter]:
        """The parameters that Gauss-Newton steps move."""
        raise NotImplementedError

    def bounds(self) -> dict[nn.Parameter, tuple[float, float]]:
        raise NotImplementedError

    def estimates(self) -> dict[str, float]:
        """The learned epidemic parameters, a time-varying one at the cut-off."""
        raise NotImplementedError

    def refit_noise(self) -> None:
        """Move the size of any noise that is fitted to the likeliest, for the fit as it stands."""

    def sketches(self) -> Sketches:
        """The learned functions, as they stand."""
        return {}

    def retune_priors(self) -> bool:
        """At an optimum, let the data choose among priors. Returns whether the optimum has moved."""
        return False

    def is_resolved(self, losses: dict[str, float]) -> bool:
        """Whether a fit that ends with these losses would stay as it is on a finer grid."""
        return True

    def refine(self) -> bool:
        """Go over to a finer grid, if there is room for one. The solved parameters may be new ones then."""
        return False

    def try_other_starts(self, budget: int | None, is_final: bool) -> Found | None:
        """Move to the best optimum that they reach. None if the fit gives no cause yet.

        Unless it `is_final`, it is still to be refined.
        """
        return None

    def objection(self) -> str | None:
        """Why the fit, as it has ended, is no answer."""
        return None

    def solve_remaining_parameters(self) -> None:
        """Bring whatever has a closed form up to date with the other parameters."""

    def residuals(self, batch: Any, loss_settings: LossSettings) -> dict[str, Tensor]:
        return {name: self.term(name, batch, loss_settings) for name in sorted(loss_settings.terms)}

    def jacobian(self, name: str, rows: int, batch: Any, loss_settings: LossSettings) -> Jacobian:
        """Of a term with so many `rows`, by the solved parameters. A method may know a quicker way."""
        compute = partial(self.term, name, batch, loss_settings)
        return dense_jacobian(self, self.solved_parameters(), compute, rows)

    @torch.no_grad()
    def linearise(
        self, batch: Any, loss_settings: LossSettings
    ) -> tuple[dict[str, Tensor], dict[str, Jacobian]]:
        """The residuals of each term, and their Jacobians."""
        terms = self.residuals(batch, loss_settings)
        jacobians = {name: self.jacobian(name, len(terms[name]), batch, loss_settings) for name in terms}
        return terms, jacobians

    def backpropagate(self, batch: Any, loss_settings: LossSettings, unit: float) -> Tensor:
        """The loss over all ranks in multiples of `unit`, with its gradient left in the parameters."""
        parameters = list(self.parameters())
        loss = self._stacked(batch, loss_settings).square().sum() / unit
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        summed = ranks.total(torch.cat([loss.detach()[None], *(part.flatten() for part in gradients)]))
        for parameter, gradient in zip(parameters, split(summed[1:], parameters), strict=True):
            parameter.grad = gradient.clone()
        return summed[0]

    def problem(self, batch: Any, loss_settings: LossSettings) -> Problem:
        """The loss as Levenberg-Marquardt takes it, linearised where the parameters stand."""
        parameters, bounds = self.solved_parameters(), self.bounds()

        def residuals(vector: Tensor) -> Tensor:
            assign(parameters, vector)
            with torch.inference_mode():
                return self._stacked(batch, loss_settings)

        limits = [
            parameter.new_tensor(bounds.get(parameter, (-math.inf, math.inf))).expand(parameter.numel(), 2)
            for parameter in parameters
        ]
        lower, upper = torch.cat(limits).T
        terms, jacobians = self.linearise(batch, loss_settings)
        return Problem(
            residuals, torch.cat(list(terms.values())), Stacked(list(jacobians.values())), lower, upper
        )

    @torch.no_grad()
    def losses(self, batch: Any, loss_settings: LossSettings) -> dict[str, float]:
        """Every term's sum of squares over all ranks, and the `total` of those in `loss_settings`."""
        terms = self.residuals(batch, loss_settings._replace(terms=self.term_names()))
        sums = ranks.total(torch.stack([rows.square().sum() for rows in terms.values()]))
        losses = dict(zip(terms, sums.tolist(), strict=True))
        return {**losses, "total": sum(loss for name, loss in losses.items() if name in loss_settings.terms)}

    @torch.no_grad()
    def keep_within_bounds(self) -> None:
        for parameter, (lower, upper) in self.bounds().items():
            parameter.clamp_(lower, upper)

    def _stacked(self, batch: Any, loss_settings: LossSettings) -> Tensor:
        return torch.cat(list(self.residuals(batch, loss_settings).values()))
