"""States that are positive, and keep a closed population's size, whatever numbers they are made from."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


class Layout(NamedTuple):
    """In each group, the first `closed` states share a simplex. The others are just positive.

    On the simplex, a logit is the logarithm of a compartment over the first. Off it, it is the logarithm of
    the state. Each state is taken with its `floor`.
    """

    floor: Tensor  # (states,), see `floors.floors`
    shares: Tensor  # (groups,), of the population
    closed: int

    @property
    def groups(self) -> int:
        return len(self.shares)

    def states(self, logits: Tensor) -> Tensor:
        if not self.closed:
            return logits.exp() - self.floor
        on, off = self._apart(logits)
        return _joined(on.softmax(-1) * self._room, *map(torch.exp, off)) - self.floor

    def logits(self, states: Tensor) -> Tensor:
        logs = (states + self.floor).clamp(min=1e-300).log().unflatten(-1, (self.groups, -1))
        on, off = logs.tensor_split([self.closed], dim=-1)
        return _joined(on[..., 1:] - on[..., :1], off)

    def states_and_growth(self, logits: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The states, and from the logits' time derivatives those of `log(states + floor)`."""
        if not self.closed:
            return self.states(logits), slopes
        on, off = self._apart(logits)
        slopes_on, slopes_off = self._apart(slopes)
        parts = on.softmax(-1)
        growth = slopes_on - (parts * slopes_on).sum(-1, keepdim=True)
        return _joined(parts * self._room, *map(torch.exp, off)) - self.floor, _joined(growth, *slopes_off)

    @property
    def _room(self) -> Tensor:
        """`(groups, 1)`: what the compartments and their floors add up to."""
        return (self.shares + self.floor.view(self.groups, -1)[:, : self.closed].sum(1))[:, None]

    def _apart(self, logits: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Those on the simplex, with the first compartment's 0. Then the others, if there are any."""
        padded = nn.functional.pad(logits.unflatten(-1, (self.groups, -1)), (1, 0))
        if padded.shape[-1] == self.closed:
            return padded, []
        return padded[..., : self.closed], [padded[..., self.closed :]]


def _joined(on: Tensor, *off: Tensor) -> Tensor:
    return (torch.cat([on, *off], dim=-1) if off else on).flatten(-2)
