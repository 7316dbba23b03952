"""What a fit has learned of the model's unknown functions, and how far its data reach."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from epikoop.inference import laws
from epikoop.inference.laplace import Z95, sd
from epikoop.inference.pooling import pooled
from epikoop.inference.regimes import Regime, Regimes
from epikoop.methods.method import Method
from epikoop.methods.network_priors import visited
from epikoop.model.checks import RESERVED_NAMES, USUAL_COUNTS
from epikoop.model.formula import NAME
from epikoop.parameters.network import FittedNetwork

_POINTS = (101, 21, 11)  # of a table along each input, by the number of inputs
_LEVELS = np.array([0.025, 0.5, 0.975])
_BEYOND = 0.03  # of an input's range, by which it may pass an end unremarked


class Reach(NamedTuple):
    """Of one input: its least and largest value."""

    visited: np.ndarray  # up to the cut-off
    ahead: np.ndarray  # with the horizon
    leaves_on: float | None  # the day on which it first goes clearly beyond the former


def tables(regimes: Regimes) -> dict[str, pd.DataFrame]:
    """For each network, the `band` on a grid over the inputs that the fit visited."""
    method, found = regimes.likeliest.method, {}
    for name, network in method.networks.items():
        points = _POINTS[len(network.inputs) - 1]
        axes = [
            network.spread(at, reach.visited, points) for at, reach in enumerate(reaches(method, network))
        ]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        found[name] = band(regimes, name, grid)
    return found


def band(regimes: Regimes, name: str, inputs: np.ndarray) -> pd.DataFrame:
    """The `inputs`, and the network's `estimate`, `lower` and `upper` at them."""
    quantiles = np.array([_quantiles(regime, name, inputs) for regime in regimes.parts])
    lower, estimate, upper = pooled(quantiles, _LEVELS, regimes.weights(np.zeros(len(inputs)))).T
    table = pd.DataFrame(inputs, columns=regimes.likeliest.method.networks[name].inputs)
    return table.assign(estimate=estimate, lower=lower, upper=upper)


def reaches(method: Method, network: FittedNetwork) -> list[Reach]:
    course = method.course(method.observations)
    found = []
    for seen, whole in zip(visited(method, network, course).T, network.inputs_along(*course).T, strict=True):
        ends = np.array([seen.min(), seen.max()])
        is_beyond = np.abs(whole - whole.clip(*ends)) > _BEYOND * np.ptp(ends)
        day = next(iter(course.times[is_beyond.any(axis=0)].tolist()), None)
        found.append(Reach(ends, np.array([np.nanmin(whole), np.nanmax(whole)]), day))
    return found


def beyond_warnings(method: Method) -> list[str]:
    """Time always goes beyond the data, and a warning that is always there is not read."""
    found = []
    for name, network in method.networks.items():
        for own, (ends, ahead, day) in zip(network.inputs, reaches(method, network), strict=True):
            if day is not None and own != "t":
                furthest = ahead[np.abs(ahead - ends).argmax()]
                found.append(
                    f"The forecast takes {own} to {furthest:.3g}, but the data show {name} only from "
                    f"{ends[0]:.3g} to {ends[1]:.3g}. From {_date(method, day)} on, it rests on the "
                    "network's prior."
                )
    return found


def law(regimes: Regimes, name: str, table: pd.DataFrame) -> laws.Law | None:
    """The simplest within the band of `table`. With several inputs, it is a product of a law for each."""
    if table.lower.isna().any():
        return None
    network = regimes.likeliest.method.networks[name]
    names = names_in_formulas(network)

    def as_band(rows: pd.DataFrame, inputs: list[str]) -> laws.Band:
        values = {names[own]: rows[own].to_numpy() for own in inputs}
        return laws.Band(values, rows.lower.to_numpy(), rows.upper.to_numpy())

    factors = []
    for place, own in enumerate(network.inputs):
        section = band(regimes, name, network.along(place, table[own].unique()))
        if not (factor := laws.simplest(as_band(section, [own]), network.parts.reference[place])):
            return None
        factors.append(factor)
    return laws.product_of(factors, as_band(table, list(network.inputs)))


def names_in_formulas(network: FittedNetwork) -> dict[str, str]:
    """Of each input. A column's heading may be no name that a formula can have."""
    taken = {*RESERVED_NAMES, *USUAL_COUNTS}
    return {
        own: f"input{at + 1}"
        if network.is_column(at) and (own in taken or not re.fullmatch(NAME, own))
        else own
        for at, own in enumerate(network.inputs)
    }


def _quantiles(regime: Regime, name: str, inputs: np.ndarray) -> np.ndarray:
    """`(points, levels)`. The logarithm is linear in the weights, so it is as normal as they are."""
    network = regime.method.networks[name]
    logs, margin = network.logs(inputs), np.full(len(inputs), np.nan)
    if regime.posterior:
        responses = np.array([regime.posterior.curves[weight.name][0] for weight in network.curves.weights])
        margin = Z95 * sd(network.features(inputs) @ responses)
    return np.exp(np.c_[logs - margin, logs, logs + margin].clip(-300, 300))


def _date(method: Method, day: float) -> str:
    first = method.observations.first_date
    return f"{pd.Timestamp(first) + pd.Timedelta(days=int(day)):%Y-%m-%d}" if first else f"day {day:.3g}"
