"""A user's own network of time, in the place of the hidden layers."""

import torch
from torch import Tensor, nn

from epikoop.errors import InputError
from epikoop.methods.networks.perceptron import Orders, Perceptron


class OwnLayers(nn.Module):
    """Adds the time derivative to what `network` gives."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, values: Tensor, *slopes: Tensor) -> Orders:
        return torch.func.jvp(self.network, (values,), slopes) if slopes else (self.network(values),)


def with_readout(network: object, outputs: int) -> Perceptron:
    if not isinstance(network, nn.Module) or not list(network.parameters()):
        raise InputError("build_network must return a torch.nn.Module that has parameters.")
    if not all(parameter.requires_grad for parameter in network.parameters()):
        raise InputError("build_network: every parameter is trained. Register what is fixed as a buffer.")
    units = _units(network.double())
    return Perceptron(OwnLayers(network), nn.Linear(units, outputs, dtype=torch.float64))


@torch.no_grad()
def _units(network: nn.Module) -> int:
    """The number of its features, from a trial."""
    times = torch.linspace(-1, 1, 5, dtype=torch.float64)[:, None]
    wanted = "build_network: the module must map times (n, 1) to features (n, units)."
    try:
        features = network(times)
    except RuntimeError as error:
        raise InputError(f"{wanted} It failed: {error}") from error
    if not isinstance(features, Tensor) or features.shape[:-1] != (len(times),):
        raise InputError(wanted)
    if not torch.allclose(network(times[:3]), features[:3]):
        raise InputError(
            "build_network: a time's features must depend on that time alone. "
            "Leave out dropout and batch normalisation."
        )
    return features.shape[1]
