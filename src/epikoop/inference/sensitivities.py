"""The Jacobians of a fit's results by its unknowns. They are dense unless a network knows better."""

from collections.abc import Callable

import torch
from torch import Tensor

from epikoop.methods.method import Method
from epikoop.methods.network import NetworkMethod
from epikoop.observation.sampler import Sampler
from epikoop.solving.flat import dense_jacobian
from epikoop.solving.jacobians import Jacobian


def daily_jacobian(method: Method, days: Tensor) -> Jacobian:
    """Of the logarithms of `states + floor` and then of the learned curves' coordinates, day by day."""
    if isinstance(method, NetworkMethod) and method.states_are_local:
        return method.linearisation.daily(method, days)

    def logs() -> Tensor:
        curves = [
            curve(days)[:, None] / curve.unit if curve.signed else curve(days)[:, None].log()
            for curve in method.learned
        ]
        return torch.cat([(method(days) + method.floor).log(), *curves], dim=1).flatten()

    return _differentiated(method, logs, len(days) * (len(method.floor) + len(method.learned)))


def sampled_jacobian(method: Method, sampler: Sampler, elementwise: Callable[[Tensor], Tensor]) -> Jacobian:
    """Of `elementwise(method.expected(sampler))`."""
    if isinstance(method, NetworkMethod) and method.flows_are_local:
        return method.linearisation.sampled(method, sampler, elementwise)
    return _differentiated(method, lambda: elementwise(method.expected(sampler)), len(sampler.units))


def _differentiated(method: Method, compute: Callable[[], Tensor], rows: int) -> Tensor:
    return dense_jacobian(method, method.solved_parameters(), compute, rows).nan_to_num(posinf=0, neginf=0)
