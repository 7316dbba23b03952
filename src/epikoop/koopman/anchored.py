"""An operator whose roll-out from day 0 is the polished trajectory, and not only close to it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from epikoop.koopman.operator import LearnedOperator


class Anchored(NamedTuple):
    """The operator's latent coordinates, followed by those of a linear flow that carries the difference.

    An encoded state has zeros in the latter, so from there the operator acts alone.
    """

    operator: LearnedOperator
    flow: Tensor  # the generator of the added coordinates
    correction: Tensor  # from those to the decoder's linear outputs
    start: Tensor

    @classmethod
    def through(
        cls, operator: LearnedOperator, rates: Tensor, path: Tensor, step: float, flow: Tensor, basis: Tensor
    ) -> "Anchored":
        """`path` holds states `step` days apart, and `basis` a solution of `dw/dt = flow w` then."""
        propagator = torch.matrix_exp(step * operator.generator(rates))
        latents = [operator.encode(path[0])]
        for _ in path[1:]:
            latents.append(propagator @ latents[-1])
        gaps = operator.lifting.outputs(path) - torch.stack(latents) @ operator.readout.T
        flow = nn.functional.pad(flow, (0, 1, 0, 1))
        basis = nn.functional.pad(basis, (0, 1), value=1.0)
        correction = torch.linalg.pinv(basis, rtol=1e-9) @ gaps
        return cls(operator, flow, correction, torch.cat([latents[0], basis[0]]))

    def generator(self, rates: Tensor) -> Tensor:
        return torch.block_diag(self.operator.generator(rates), self.flow)

    def encode(self, states: Tensor) -> Tensor:
        return nn.functional.pad(self.operator.encode(states), (0, len(self.flow)))

    def decode(self, latent: Tensor) -> Tensor:
        return self.operator.lifting.states(latent @ torch.cat([self.operator.readout.T, self.correction]))
