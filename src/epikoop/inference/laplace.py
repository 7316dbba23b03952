"""The Laplace approximation: a normal posterior around the fit, from the loss's own residuals."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from epikoop.data.module import Collocation
from epikoop.methods.likelihood import LEAST_NOISE
from epikoop.methods.method import Method
from epikoop.methods.sampler import Sampler
from epikoop.training.flat import VectorFunction

_PRIOR_POINTS = 2  # how many points' worth of trust the noise that was read from the data's roughness gets


@dataclass(frozen=True)
class Posterior:
    """How logarithms respond to independent standard normals, which run along each array's last axis.

    The logarithms of the outputs are linearised, not the model: simulating drawn rates gives wild tails.
    """

    states: np.ndarray  # (days, compartments, normals), of `log(state + floor)`
    curves: dict[str, np.ndarray]  # (days, normals) for each learned parameter
    forecast: np.ndarray  # (weeks of all streams, normals), of `log(count + 1/8)`
    noise: dict[str, float]  # the residuals' sd in each stream, in multiples of what the fit assumed


def sd(response: np.ndarray) -> np.ndarray:
    return np.linalg.norm(response, axis=-1)


@torch.no_grad()
def laplace(method: Method) -> Posterior:
    observations, parameters = method.observations, method.solved_parameters()
    optimum = parameters_to_vector(parameters)
    root, noise = _root_of_precision(method)
    days = torch.tensor(observations.days)
    weeks = Sampler([s for s in observations.forecast_weeks() if s.values], observations, method.model)

    def outputs() -> Tensor:
        states, curves = method(days) + method.floor, [curve(days) for curve in method.learned]
        return torch.cat([states.flatten(), *curves, method.expected(weeks) + 1 / 8]).log()

    jacobian = VectorFunction(method, parameters, outputs).jacobian(optimum)
    response = torch.linalg.solve_triangular(root, jacobian.nan_to_num(), upper=True, left=False).numpy()
    sizes = [len(days) * len(method.model.compartments), *(len(days) for _ in method.learned)]
    states, *curves, forecast = np.split(response, np.cumsum(sizes))
    named = {curve.name: rows for curve, rows in zip(method.learned, curves, strict=True)}
    return Posterior(states.reshape(len(days), -1, len(optimum)), named, forecast, noise)


def _root_of_precision(method: Method) -> tuple[Tensor, dict[str, float]]:
    """`R` with `RᵀR = JᵀJ`, once the data's rows are in units of the noise that the residuals show."""
    batch, focus = Collocation.of(method.observations), method.schedule.stages[-1].focus
    focus = focus._replace(terms=method.term_names(gauss_newton=True))
    terms, jacobian = method.linearise(batch, focus)
    rows = dict(zip(terms, jacobian.split([len(part) for part in terms.values()]), strict=True))
    leverage = (
        torch.linalg.solve_triangular(_root(jacobian), rows["data"], upper=True, left=False).square().sum(1)
    )

    # All levels share one noise, and each stream of counts has its own.
    streams = method.observations.streams
    groups = np.repeat([s.name if s.is_count else "" for s in streams], [len(s.values) for s in streams])
    noise = {}
    for stream in streams:
        members = torch.tensor(groups == (stream.name if stream.is_count else ""))
        squares, freedom = terms["data"][members].square().sum(), (1 - leverage[members]).sum()
        found = float((_PRIOR_POINTS + squares) / (_PRIOR_POINTS + freedom)) ** 0.5
        noise[stream.name] = max(found, LEAST_NOISE / method.likelihood.relative_noise)
    rows["data"] /= torch.tensor([noise[s.name] for s in streams for _ in s.values], dtype=jacobian.dtype)[
        :, None
    ]
    return _root(jacobian), noise


def _root(jacobian: Tensor) -> Tensor:
    # QR keeps the digits that JᵀJ would lose. The faint prior stands in where a term is switched off.
    faint = 1e-6 * torch.eye(jacobian.shape[1], dtype=jacobian.dtype)
    return torch.linalg.qr(torch.cat([jacobian, faint]), mode="r").R
