"""States that are positive and keep each group's size, whatever the numbers that they are made from."""

from typing import NamedTuple

from torch import Tensor, nn


class Simplices(NamedTuple):
    """In each group, a logit is the logarithm of a compartment over the first, both with their `floor`."""

    floor: Tensor  # (compartments,), see `initial_state.floors`
    shares: Tensor  # (groups,), of the population

    @property
    def groups(self) -> int:
        return len(self.shares)

    @property
    def room(self) -> Tensor:
        """`(groups, 1)`: what the states and floors of each group add up to."""
        return (self.shares + self.floor.view(self.groups, -1).sum(1))[:, None]

    def states(self, logits: Tensor) -> Tensor:
        return (self._padded(logits).softmax(-1) * self.room).flatten(-2) - self.floor

    def logits(self, states: Tensor) -> Tensor:
        logs = (states + self.floor).clamp(min=1e-300).log().unflatten(-1, (self.groups, -1))
        return (logs[..., 1:] - logs[..., :1]).flatten(-2)

    def states_and_growth(self, logits: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The states, and from the logits' time derivatives those of `log(states + floor)`."""
        parts = self._padded(logits).softmax(-1)
        slopes = self._padded(slopes)
        growth = slopes - (parts * slopes).sum(-1, keepdim=True)
        return (parts * self.room).flatten(-2) - self.floor, growth.flatten(-2)

    def _padded(self, logits: Tensor) -> Tensor:
        return nn.functional.pad(logits.unflatten(-1, (self.groups, -1)), (1, 0))
