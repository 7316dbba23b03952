"""The K-PINN's way back from a state to the latent flow."""

import numpy as np
import torch
from torch import Tensor, nn

from epikoop.koopman.dictionaries import dictionary_of
from epikoop.methods.networks.perceptron import ridge_regression
from epikoop.model.system import System

_UNIT_WIDTH = 3.0  # in strides between the landmarks


class Encoder(nn.Module):
    """The observables' standardised logarithms, and tanh units of them, read out linearly.

    With no units it reads the observables themselves.
    """

    centre: Tensor
    spread: Tensor
    dead: Tensor
    powers: Tensor

    def __init__(self, system: System, units: int, latent: int) -> None:
        super().__init__()
        dead = (system.mask(system.model.dead) * float(system.is_closed))[:, None]
        self.register_buffer("dead", torch.tensor(dead), persistent=False)
        self.register_buffer("powers", torch.tensor(_powers(system, dead)), persistent=False)
        self.size = units
        inputs = self.powers.shape[1]
        self.units = nn.Linear(inputs, units, dtype=torch.float64) if units else None
        self.readout = nn.Linear(inputs + units, latent, dtype=torch.float64)
        self.register_buffer("centre", torch.zeros(inputs, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(inputs, dtype=torch.float64))

    def standardise(self, sizes: Tensor) -> None:
        inputs = self._inputs(sizes)
        self.centre.copy_(inputs.mean(0))
        self.spread.copy_(inputs.std(0) + 1e-6)

    def fit(self, landmarks: Tensor, sizes: Tensor, latent: Tensor) -> None:
        """Put a unit at each landmark, facing along the trajectory, then regress `latent` on the features."""
        self.standardise(sizes)
        if self.units:
            places = (self._inputs(landmarks) - self.centre) / self.spread
            (strides,) = torch.gradient(places, dim=0)
            self.units.weight.copy_(strides / (_UNIT_WIDTH * strides.square().sum(1, keepdim=True) + 1e-9))
            self.units.bias.copy_(-(self.units.weight * places).sum(1))
        ridge_regression(self.readout, self._features(self._inputs(sizes)), latent, ridge=1e-8)

    def forward(self, sizes: Tensor) -> Tensor:
        return self.readout(self._features(self._inputs(sizes)))

    def with_slopes(self, sizes: Tensor, growth: Tensor) -> tuple[Tensor, Tensor]:
        """The encoding and its time derivative, where `growth` is that of `log(sizes)`."""
        living_growth = -(sizes * growth) @ self.dead / (1 - sizes @ self.dead)
        inputs = self._inputs(sizes)
        features = self._features(inputs)
        slopes = torch.cat([growth, living_growth], dim=-1) @ self.powers / self.spread
        if self.units:
            steepness = 1 - features[..., -self.size :] ** 2
            slopes = torch.cat([slopes, steepness * (slopes @ self.units.weight.T)], dim=-1)
        else:
            slopes = slopes * inputs
        return self.readout(features), slopes @ self.readout.weight.T

    def _features(self, inputs: Tensor) -> Tensor:
        inputs = (inputs - self.centre) / self.spread
        return torch.cat([inputs, self.units(inputs).tanh()], dim=-1) if self.units else inputs

    def _inputs(self, sizes: Tensor) -> Tensor:
        logs = torch.cat([sizes, 1 - sizes @ self.dead], dim=-1).clamp(min=1e-300).log() @ self.powers
        return logs if self.units else logs.exp()


def _powers(system: System, dead: np.ndarray) -> np.ndarray:
    """Of each state, and of the living share, in each observable. A few states reveal them."""
    states = np.random.default_rng(0).random((4 * len(dead), len(dead))) / len(dead)
    factors = np.c_[states, 1 - states @ dead]
    return np.linalg.lstsq(np.log(factors), np.log(dictionary_of(system, "d2")(states)))[0].round()
