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
    times = torch.linspace(-1, 1, 5, dtype=torch.float64)[:, None]
    with torch.no_grad():
        features = network.double()(times)
        if not isinstance(features, Tensor) or features.ndim != 2 or len(features) != len(times):
            raise InputError("build_network: the module must map times (n, 1) to features (n, units).")
        if not torch.allclose(network(times[:3]), features[:3]):
            raise InputError(
                "build_network: a time's features must depend on that time alone. "
                "Leave out dropout and batch normalisation."
            )
    return Perceptron(OwnLayers(network), nn.Linear(features.shape[1], outputs, dtype=torch.float64))
