"""What the last stage needs for a deep network: a subspace to move it in, and a way to judge the result."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from epikoop.data.collocation import Collocation
from epikoop.methods.networks.perceptron import Dense
from epikoop.methods.networks.splines import Clock

if TYPE_CHECKING:
    from epikoop.methods.network import NetworkMethod

MOVE_SD = 1.0  # of the prior on the moves, beyond which a linear model of them fails
_SLACK = 1.0  # of the physics term, which that prior may leave on any grid
_DIRECTIONS = 2.4  # for each output and unit of warped time


def directions(outputs: int, clock: Clock) -> int:
    """In which Levenberg-Marquardt moves the layers."""
    return math.ceil(_DIRECTIONS * outputs * clock.length)


@torch.no_grad()
def smoothness(basis: Dense, clock: Dense) -> Tensor:
    """Of each basis function, about 1. Moves along the fast ones would ripple between the points."""
    values, slopes = basis
    frequencies = (slopes / clock[1]).norm(dim=0) / values.norm(dim=0)
    found = (1 + frequencies**2).rsqrt()
    return found / found.square().mean().sqrt()


@torch.no_grad()
def losses_to_judge(method: "NetworkMethod", losses: dict[str, float]) -> dict[str, float]:
    """The layers are free enough to meet the equations at the collocation points and nowhere else."""
    times = method.floor.new_tensor(method.observations.collocation()[0])
    between = Collocation((times[1:] + times[:-1]) / 2, times.diff())
    gaps = method.term("physics", between, method.final_loss)
    physics = max(float(gaps @ gaps), losses.get("physics", 0.0))
    # A poor fit excuses a larger error, unless the network may be why it is poor.
    points = len(method.likelihood.observed)
    data = min(losses["data"], points) if method.decoder.is_too_small else losses["data"]
    return {"physics": max(physics - _SLACK, 0.0), "data": data}
