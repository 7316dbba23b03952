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
        cls,
        operator: LearnedOperator,
        rates: Tensor | None,
        path: Tensor,
        step: float,
        flow: Tensor,
        basis: Tensor,
    ) -> "Anchored":
        """`path` holds states `step` days apart, and `basis` a solution of `dw/dt = flow w` then.

        Without `rates` that hold all along, the flow carries the whole path.
        """
        latents = [operator.encode(path[0]) * (rates is not None)]
        gaps = operator.lifting.outputs(path)
        if rates is not None:
            propagator = torch.matrix_exp(step * operator.generator(rates))
            for _ in path[1:]:
                latents.append(propagator @ latents[-1])
            gaps = gaps - torch.stack(latents) @ operator.readout.T
        flow = nn.functional.pad(flow, (0, 1, 0, 1))
        basis = nn.functional.pad(basis, (0, 1), value=1.0)
        correction = torch.linalg.pinv(basis, rtol=1e-9) @ gaps
        return cls(operator, flow, correction, torch.cat([latents[0], basis[0]]))

    def generator(self, rates: Tensor) -> Tensor:
        """`(..., latent, latent)`, from `(..., rates)`."""
        own, added = self.operator.generators.shape[1], len(self.flow)
        padded = nn.functional.pad(self.operator.generator(rates), (0, added, 0, added))
        return padded + nn.functional.pad(self.flow, (own, 0, own, 0))

    def encode(self, states: Tensor) -> Tensor:
        return nn.functional.pad(self.operator.encode(states), (0, len(self.flow)))

    def decode(self, latent: Tensor) -> Tensor:
        return self.operator.lifting.states(latent @ torch.cat([self.operator.readout.T, self.correction]))
