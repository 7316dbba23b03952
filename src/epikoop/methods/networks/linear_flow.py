"""A linear flow as a basis of functions of time, which can carry any one smooth trajectory."""

import math

import torch
from torch import Tensor, nn

_PERIOD = 1.3  # of the slowest rotation, in spans; above 1, the trajectory need not end where it began
_DECAYS_AN_E_FOLD = 2.4


class LinearFlow(nn.Module):
    """`exp(K t) z0` in closed form. `K` is damped rotations and plain decays, so it is always stable."""

    def __init__(self, span: float, rotations: int, decays: Tensor) -> None:
        super().__init__()
        self.span = span
        # Per span, so that an optimiser's step means as much for any window.
        self.turns = nn.Parameter(2 * math.pi / _PERIOD * torch.arange(1, rotations + 1, dtype=torch.float64))
        self.log_dampings = nn.Parameter(torch.zeros_like(self.turns))
        self.log_decays = nn.Parameter((decays.double() * span).log())

    @classmethod
    def resolving(cls, span: float, resolution: float, onset: float, size: int | None = None) -> "LinearFlow":
        """Rotations down to a period of two `resolution`s, and decays that take up the onset.

        With a `size`, it has just so many coordinates.
        """
        slowest, fastest = 0.36 / resolution, (0.5 if size else 7.5) / onset
        rotations = size // 3 if size else math.ceil(_PERIOD * span / resolution / 2)
        e_folds = math.log(fastest / slowest)
        decays = size - 2 * rotations if size else max(2, math.ceil(_DECAYS_AN_E_FOLD * e_folds))
        return cls(span, rotations, torch.logspace(math.log10(slowest), math.log10(fastest), decays))

    @property
    def start(self) -> Tensor:
        return self(self.turns.new_zeros(1))[0][0]

    @property
    def generator(self) -> Tensor:
        return self.slopes(torch.ones_like(self.start).diag()).T

    def forward(self, times: Tensor) -> tuple[Tensor, Tensor]:
        elapsed = times[:, None] / self.span
        radius = (-self.log_dampings.exp() * elapsed).exp()
        angle = self.turns * elapsed
        # Fast decays are cut off before they reach subnormal numbers, which are slow to multiply.
        decayed = (-self.log_decays.exp() * elapsed).clamp(min=-100).exp()
        latent = torch.cat([radius * angle.cos(), radius * angle.sin(), decayed], dim=1)
        return latent, self.slopes(latent)

    def slopes(self, latent: Tensor) -> Tensor:
        """`K z` for each row. A coordinate shrinks, and turns with its partner if it has one."""
        pairs = len(self.turns)
        cosines, sines, decays = latent.split([pairs, pairs, len(self.log_decays)], dim=1)
        turning = torch.cat([-self.turns * sines, self.turns * cosines, torch.zeros_like(decays)], dim=1)
        shrinking = torch.cat([self.log_dampings, self.log_dampings, self.log_decays]).exp()
        return (turning - shrinking * latent) / self.span
