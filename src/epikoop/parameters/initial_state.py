"""The prior on the state on day 0."""

import numpy as np
import torch
from torch import Tensor, nn

from epikoop.data.observations import Observations
from epikoop.model.groups import plain_name
from epikoop.model.system import System

_VAGUE_SD, _UNKNOWABLE_SD = 2.0, 0.3
_UNSCALED_SD = 5.0  # of a quantity that no data show, whose very order of magnitude is a guess


class InitialPrior(nn.Module):
    """Log-normal around the first guess. It is tight around what `model.initial_state` gives.

    Where people enter and leave, nothing else keeps their sum at 1. So there the susceptible, unless they are
    given or observed, are tied to the rest of the population.
    """

    centre: Tensor
    sd: Tensor
    _spread: Tensor  # see `KnownStart`
    _are_known: Tensor
    _is_exact: Tensor
    _others: Tensor  # (states, states): 1 where the row is one of the other compartments of a tied column

    def __init__(self, system: System, observations: Observations, guessed: np.ndarray, noise: float) -> None:
        """`noise` is the relative noise of the data."""
        super().__init__()
        self._start = start = system.known_start
        is_seen = system.mask({plain_name(stream.name) for stream in observations.levels})
        is_tied = system.is_susceptible & ~start.is_known & ~is_seen & (not system.is_closed)
        is_tied &= system.totals(guessed * ~system.is_susceptible).sum() < 1
        group = np.arange(len(system.shares)).repeat(len(system.base.states))
        others = np.outer(system.is_compartment & ~is_tied, is_tied) & (group[:, None] == group)
        self._has_ties = bool(is_tied.any())

        # Counts say nothing of who had recovered or died before the window, so those stay near the guess.
        knowable = system.mask({flow.source for flow in system.model.flows}) | (not observations.counts)
        kinds = [
            start.is_known | is_tied,
            ~system.is_compartment & ~is_seen,
            knowable | is_seen & ~system.is_compartment,
        ]
        sd = np.select(
            kinds,
            [noise / np.where(system.is_compartment, 100, 1000), _UNSCALED_SD, _VAGUE_SD],
            _UNKNOWABLE_SD,
        )
        self.register_buffer("centre", torch.tensor(guessed))
        self.register_buffer("sd", torch.tensor(sd))
        derived = {"_spread": start.spread, "_are_known": start.is_known, "_others": others * 1.0}
        derived["_is_exact"] = start.is_known & ~system.is_compartment
        for name, array in derived.items():
            self.register_buffer(name, torch.tensor(array), persistent=False)

    @property
    def has_parameters(self) -> bool:
        return self._start.has_parameters

    def wanted(self, state: Tensor, rates: Tensor | None) -> Tensor:
        """The prior's centre. It needs the `rates` on day 0 if it `has_parameters`."""
        centre = self.centre
        if rates is not None:
            centre = torch.where(self._are_known, self._start.values(rates) @ self._spread, centre)
        return centre - (state - self.centre) @ self._others if self._has_ties else centre

    def with_given_quantities(self, state: Tensor, rates: Tensor) -> Tensor:
        """Exactly as given, since growth from nothing can turn the least slack into another trajectory."""
        if not self._is_exact.any():
            return state
        return torch.where(self._is_exact, self.wanted(state, rates), state)

    def forward(self, state: Tensor, rates: Tensor | None, floor: Tensor) -> Tensor:
        centre = self.wanted(state, rates)
        return ((state - centre) / (centre + floor)).log1p() / self.sd
