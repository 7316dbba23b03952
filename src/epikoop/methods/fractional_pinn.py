"""The PINN for the Caputo model `D^α x = F(x)` (Zinihi, 2025)."""

from typing import ClassVar, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from epikoop.data.collocation import Collocation
from epikoop.methods.network import NetworkOptions
from epikoop.methods.pinn import PINN
from epikoop.observation.sampler import Sampler
from epikoop.parameters.first_guess import FirstGuess
from epikoop.parameters.options import Rate
from epikoop.simulate.caputo import Caputo
from epikoop.training.objective import LossSettings

_LEAST_ORDER = 0.5


class FractionalOptions(NetworkOptions):
    has_order: ClassVar[bool] = True

    output: Literal["softmax", "softplus"] = "softmax"
    scheme: Literal["averaged", "l1"] = "averaged"
    substeps: int = Field(2, ge=1, le=100)  # steps of the Caputo grid in one collocation step

    def all_rates(self) -> dict[str, Rate]:
        system = self.system
        if "alpha" in (*system.parameters, *system.readouts, *self.dynamics.define):
            raise ValueError("alpha is the order of FractionalPINN. Give the model's alpha another name.")
        order = self.rates.get("alpha", Rate()).at_most_one("alpha")
        # Unless told otherwise, it starts without memory and stays above a half.
        guess = order.guess or order.upper
        lower = min(_LEAST_ORDER, guess / 2) if order.lower == Rate().lower else order.lower
        return {**super().all_rates(), "alpha": order.model_copy(update={"guess": guess, "lower": lower})}


class FractionalPINN(PINN):
    """Learns the order `alpha` with the rates. It starts at 1, and pretraining has no term that moves it.

    One grid runs from the window's start to the horizon's end, so that forecasts keep the whole memory.

    Args:
        output: `softmax`, which conserves the population, or `softplus` with a conservation term.
        scheme: `averaged`, the L1 sum averaged over each step, or the plain `l1`.
        substeps: steps of the Caputo grid in one collocation step.
        **options: the other `model` keys of a config. `alpha` is set among the `rates`.

    Example:
        >>> model = epikoop.FractionalPINN(dynamics="SIR", rates={"alpha": {"guess": 0.9}})
    """

    Options = FractionalOptions  # type: ignore[assignment]
    takes_groups = False
    _split_terms = frozenset()  # each point needs all those before it
    grid: Tensor

    def _start(self, guess: FirstGuess) -> None:
        step = self.observations.collocation_step / self.options.substeps
        self.register_buffer("grid", torch.tensor(self.observations.grid(step)), persistent=False)
        self.caputo = Caputo(step, averaged=self.options.scheme == "averaged")
        super()._start(guess)

    def states_of(self, logits: Tensor) -> Tensor:
        if not self._softplus:
            return super().states_of(logits)
        states = nn.functional.softplus(logits)
        return (states if self.system.is_compartment.all() else states * self.sizes) - self.floor

    def logits(self, states: Tensor) -> Tensor:
        if self._softplus:
            return ((states + self.floor) / self.sizes).clamp(min=1e-300).expm1().log()
        return super().logits(states)

    @property
    def _physics_is_local(self) -> bool:
        return False

    @property
    def _softplus(self) -> bool:
        return self.options.output == "softplus"

    def _alpha(self) -> Tensor:
        return self.curve["alpha"](self.grid[:1])[0]

    def _running_totals(self, sampler: Sampler, states: Tensor) -> Tensor:
        """A total obeys `D^α total = flow`, as `d` does. So it is the flow's integral, derived to 1 - α."""
        integrals = self._integrated_flows(sampler, self.grid, self(self.grid))
        totals = nn.functional.pad(Caputo(self.caputo.step)(integrals, 1 - self._alpha()), (0, 0, 1, 0))
        position = sampler.times / self.caputo.step
        before = position.long().clamp(max=len(totals) - 2)
        return totals[before].lerp(totals[before + 1], (position - before)[:, None])

    def _terms(self, gauss_newton: bool) -> set[str]:
        return super()._terms(gauss_newton) | ({"conservation"} if self.options.system.is_closed else set())

    def _residuals(self, name: str, batch: Collocation, loss_settings: LossSettings) -> Tensor:
        if name != "conservation":
            return super()._residuals(name, batch, loss_settings)
        states = self(self.grid if self._softplus else self.grid[:1])  # softmax is exact
        total = states[:, : self.system.on_simplex].sum(1, keepdim=True)
        weight = loss_settings.physics_weight
        return self._weighed(total - 1, torch.ones_like(total), self.caputo.step, weight).flatten()

    def _physics(self, batch: Collocation, weight: float) -> Tensor:
        states = self(self.grid)
        sizes = states + self.floor
        change = self.equations.rhs(states, self.rates(self.grid), self.grid)
        change = (change[1:] + change[:-1]) / 2 if self.caputo.averaged else change[1:]
        gap = self.caputo(states, self._alpha()) - change
        return self._weighed(gap / sizes[1:], sizes[1:], self.caputo.step, weight).flatten()
