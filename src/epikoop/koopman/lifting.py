"""The nonlinear part of an encoder, with its derivative, and the way back from a decoder's outputs."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from epikoop.model.system import System

_LEAST = 1e-3  # of its offset: where a decoded compartment is cut off
_THIN = 0.1  # the variance of standardised inputs, below which a direction is not magnified
_GENTLE = 0.4  # on the steepness of such units, which otherwise bring growing modes
_HIGHEST = 10.0  # logarithm of any other state, in its own unit


class Lifting(NamedTuple):
    """From states to features: 1, the standardised inputs, and a layer of sigmoid units on those.

    The inputs are the state's `coordinates`, and `log(coordinate + offset)` of those that are `logged`.
    """

    logged: Tensor  # (states, logarithms), which picks out those that can shrink exponentially
    dead: Tensor  # (states,), 1 for the compartment of the dead
    on_simplex: Tensor  # (states,), true for those that sum to 1
    sizes: Tensor  # (states,), the unit of each
    offsets: Tensor  # (states,)
    centre: Tensor
    spread: Tensor
    weight: Tensor  # (inputs, units)
    bias: Tensor

    @staticmethod
    def layout(system: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first three fields. Only a single compartment of the dead, under mass action, is set apart."""
        shrinking = system.is_susceptible | system.is_infected | ~system.is_compartment
        shrinking |= not system.roles.infected
        dead = system.mask(system.model.dead) * 1.0
        dead *= dead.sum() == 1 and system.is_mass_action and not system.groups
        return np.eye(len(shrinking))[:, shrinking], dead, system.is_compartment & system.is_closed

    @staticmethod
    def active_inputs(system: System) -> np.ndarray:
        """1 for those that bear on the logged states, and 0 for those that only gather, as the dead do."""
        logged = Lifting.layout(system)[0]
        levels = {name for name, weights in system.levels.items() if (weights @ logged).any()}
        sources = {flow.source for flow in system.model.all_flows if flow.target in levels}
        named = {name for law in system.laws for name in law.names("state")}
        return np.r_[system.mask(levels | sources | named), np.ones(logged.shape[1])]

    def decorrelated(self, states: Tensor, weights: Tensor, active: Tensor) -> "Lifting":
        """With units that read the `active` inputs, nearly whitened over these states.

        In a thin region all the infected move together, and plain units would hardly see their ratios.
        """
        inputs = self.inputs(states) * active
        variances, axes = torch.linalg.eigh(inputs.T * weights @ inputs)
        sds = variances.clamp(min=0).sqrt()
        gains = sds / (sds**2 + _THIN)
        mixing = axes * gains @ axes.T / (gains * sds).square().mean().sqrt()
        return self._replace(weight=_GENTLE * mixing @ self.weight, bias=_GENTLE * self.bias)

    def coordinates(self, states: Tensor) -> Tensor:
        """The shares of the living, and `-log(living)` in place of the dead.

        The shares evolve whatever the number of dead, so the units have one dimension less to cover.
        """
        living = 1 - states @ self.dead[:, None]
        return torch.where(self.dead > 0, -living.log(), states / self.sizes / living)

    def inputs(self, states: Tensor) -> Tensor:
        coordinates = self.coordinates(states)
        logs = (coordinates.clamp(min=0) + self.offsets).log() @ self.logged
        return (torch.cat([coordinates, logs], dim=-1) - self.centre) / self.spread

    def features(self, states: Tensor) -> Tensor:
        inputs = self.inputs(states)
        units = (inputs @ self._living_weight + self.bias).sigmoid()
        return torch.cat([torch.ones_like(inputs[..., :1]), inputs, units], dim=-1)

    def slopes(self, states: Tensor, features: Tensor, velocities: Tensor) -> Tensor:
        """How fast the `features` of these states change when they move with `velocities`."""
        coordinates = self.coordinates(states)
        living = 1 - states @ self.dead[:, None]
        dying = velocities @ self.dead[:, None]
        change = (velocities / self.sizes + (1 - self.dead) * coordinates * dying) / living
        inputs = torch.cat([change, change / (coordinates + self.offsets) @ self.logged], -1) / self.spread
        units = features[..., -len(self.bias) :]
        through_units = units * (1 - units) * (inputs @ self._living_weight)
        return torch.cat([torch.zeros_like(inputs[..., :1]), inputs, through_units], dim=-1)

    def outputs(self, states: Tensor) -> Tensor:
        """What the decoder's linear layer should give: a coordinate, or its logarithm if it has one."""
        coordinates = self.coordinates(states)
        return torch.where(self.logged.any(1), (coordinates + self.offsets).log(), coordinates)

    def states(self, outputs: Tensor) -> Tensor:
        """The inverse of `outputs`, put on the simplex."""
        logs = outputs.clamp(max=torch.where(self.on_simplex, 1.0, _HIGHEST))
        coordinates = torch.where(self.logged.any(1), logs.exp() - self.offsets, outputs)
        coordinates = coordinates.maximum(_LEAST * self.offsets)
        shares = coordinates * (1 - self.dead) * self.on_simplex
        dead = -(-coordinates @ self.dead[:, None]).expm1()
        closed = shares / shares.sum(-1, keepdim=True).clamp(min=1e-150) * (1 - dead) + dead * self.dead
        return torch.where(self.on_simplex, closed, coordinates * self.sizes)

    @property
    def _living_weight(self) -> Tensor:
        return self.weight * torch.cat([1 - self.dead, self.logged.sum(0)])[:, None]
