"""The K-PINN of a single trajectory: a linear flow that decodes to it, and an encoder back to the flow."""

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from epikoop.data.collocation import Collocation
from epikoop.koopman.dictionaries import dictionary_of
from epikoop.methods.network import NetworkMethod, NetworkOptions
from epikoop.methods.networks.encoder import Encoder
from epikoop.parameters.first_guess import FirstGuess
from epikoop.training.objective import LossSettings

_PERIOD = 1.3  # of the slowest rotation, in spans; above 1, the trajectory need not end where it began
_DECAYS_AN_E_FOLD = 2.4
_MOST_EARLY_UNITS = 36  # of the encoder, on the first days


class LatentFlowOptions(NetworkOptions):
    encoder: Literal["network", "dictionary"] = "network"


class LatentFlow(NetworkMethod):
    """The trajectory, forecast included, is the decoded linear flow `decode(exp(K t) z0)`.

    The encoder maps a state's observables back to the flow. With `encoder="dictionary"` it is only a
    change of basis, so the latent space is the dictionary itself and limits the accuracy.
    `K` is a basis of functions of time: it says nothing of other states, and has no spectrum to speak of.
    """

    Options = LatentFlowOptions
    takes_groups = False
    basis: "_LinearFlow"

    @property
    def generator(self) -> Tensor:
        """`K` in `dz/dt = K z`."""
        return self.basis.slopes(torch.ones_like(self.initial_latent).diag()).T

    @property
    def initial_latent(self) -> Tensor:
        return self.basis(self.floor.new_zeros(1))[0][0]

    def encode(self, states: Tensor) -> Tensor:
        return self.encoder(states + self.floor)

    def _lifted(self, flow: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """The flow and its time derivative, decoded and then encoded again."""
        states, growth = self.layout.states_and_growth(*self.decoder.outputs_with_slopes(flow))
        return self.encoder.with_slopes(states + self.floor, growth)

    @property
    def _fixed_dictionary(self) -> bool:
        return self.options.encoder == "dictionary"

    def _basis(self, span: float, resolution: float, onset: float) -> nn.Module:
        """Rotations down to a period of two `resolution`s, and decays that take up the onset."""
        slowest, fastest = 0.36 / resolution, 7.5 / onset
        rotations = math.ceil(_PERIOD * span / resolution / 2)
        decays = max(2, math.ceil(_DECAYS_AN_E_FOLD * math.log(fastest / slowest)))
        if self._fixed_dictionary:
            size = len(dictionary_of(self.system, "d2").names)
            rotations = size // 3
            decays = size - 2 * (size // 3)
            fastest = 0.5 / onset
        return _LinearFlow(span, rotations, torch.logspace(math.log10(slowest), math.log10(fastest), decays))

    def _start(self, guess: FirstGuess) -> None:
        super()._start(guess)
        self._start_encoder(guess)

    def _start_encoder(self, guess: FirstGuess) -> None:
        size = len(self.initial_latent)
        units = min(2 * size, 4 * size // 3 + _MOST_EARLY_UNITS)
        self.encoder = Encoder(self.system, 0 if self._fixed_dictionary else units, size)
        if self.options.warm_start:
            self.solve_remaining_parameters()
        else:  # fitted to a random decoder, it would get weights so large that the Koopman term stalls Adam
            self.encoder.standardise(torch.tensor(guess.states) + self.floor)

    @torch.no_grad()
    def solve_remaining_parameters(self) -> None:
        """Regress the encoder on the flow, at three times for each of its units."""
        landmarks = self.floor.new_tensor(self._landmarks())
        size = 3 * max(self.encoder.size, 3)
        times = nn.functional.interpolate(landmarks[None, None], size, mode="linear", align_corners=True)[
            0, 0
        ]
        latent = self.basis(times)[0]
        self.encoder.fit(self(landmarks) + self.floor, self.decode(latent) + self.floor, latent)

    def _landmarks(self) -> np.ndarray:
        """A time for each unit: as dense at the start as the fastest decay needs, and even after that."""
        units = max(self.encoder.size, 3)
        early = self.observations.collocation_step * np.geomspace(0.02, 8, min(units // 3, _MOST_EARLY_UNITS))
        later = np.linspace(early[-1], self.observations.span, units - len(early))[1:]
        return np.r_[0, early, later]

    def _terms(self, gauss_newton: bool) -> set[str]:
        # A trainable encoder can follow any flow, so Gauss-Newton leaves it to `solve_remaining_parameters`.
        separable = gauss_newton and not self._fixed_dictionary
        return super()._terms(gauss_newton) | (set() if separable else {"koopman"})

    def _residuals(self, name: str, batch: Collocation, loss_settings: LossSettings) -> Tensor:
        if name != "koopman":
            return super()._residuals(name, batch, loss_settings)
        flow = self.basis(batch.times)
        latent, slopes = self._lifted(flow)
        # The first half is the paper's. The second ties the encoder to the flow, or it could be zero.
        gaps = torch.cat([slopes - self.basis.slopes(latent), latent - flow[0]], dim=1)
        return (gaps * (batch.days[:, None] / self.observations.span).sqrt()).flatten()

    @property
    def _solves_all_weights(self) -> bool:
        return self._fixed_dictionary or super()._solves_all_weights  # so few modes must move to fit


class _LinearFlow(nn.Module):
    """`exp(K t) z0` in closed form. `K` is damped rotations and plain decays, so it is always stable."""

    def __init__(self, span: float, rotations: int, decays: Tensor) -> None:
        super().__init__()
        self.span = span
        # Per span, so that an optimiser's step means as much for any window.
        self.turns = nn.Parameter(2 * math.pi / _PERIOD * torch.arange(1, rotations + 1, dtype=torch.float64))
        self.log_dampings = nn.Parameter(torch.zeros_like(self.turns))
        self.log_decays = nn.Parameter((decays.double() * span).log())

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
