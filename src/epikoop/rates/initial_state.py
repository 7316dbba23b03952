"""What is known of the state on day 0, its prior, and the floors that keep logarithms finite.

`known` is `model.initial_state`. A group's own entry, such as `r[80+]`, is a fraction of that group.
"""

import numpy as np
import torch

from epikoop.data.observations import Observations
from epikoop.dynamics.groups import Grouped, in_group
from epikoop.dynamics.model import Model
from epikoop.rates.curves import RateCurves
from epikoop.rates.each_group import each_group

_VAGUE_SD, _UNKNOWABLE_SD = 2.0, 0.3


def known_state(model: Model, known: dict[str, float]) -> np.ndarray:
    """The `known` levels, each spread evenly over its stages. The other compartments are NaN."""
    if isinstance(model, Grouped):
        return model.joined([known_state(model.base, in_group(known, group)) for group in model.groups])
    state = np.full(len(model.compartments), np.nan)
    for name, mask in model.levels.items():
        state[mask > 0] = known.get(name, np.nan) / mask.sum()
    return state


def state_for_r(model: Model, known: dict[str, float]) -> np.ndarray:
    """The `known` levels, with everyone else susceptible, unless the susceptible are known too."""
    if isinstance(model, Grouped):
        return model.joined([state_for_r(model.base, in_group(known, group)) for group in model.groups])
    state = known_state(model, known)
    susceptible = 1 - np.nansum(state) if np.isnan(state[0]) else state[0]
    state = np.r_[max(susceptible, 1e-6), np.nan_to_num(state[1:])]
    # Whoever is left over is alive and not susceptible, and that is all that R asks of them.
    state[model.compartments.index(model.infected[0])] += max(1 - state.sum(), 0)
    return state


def initial_sd(model: Model, observations: Observations, known: dict[str, float], noise: float) -> np.ndarray:
    """Of the prior on each compartment's logarithm around its first guess. `noise` is that of the data."""
    # Counts say nothing of who had recovered or died before the window, so those stay near the guess.
    knowable = model.equations.source_of.any(axis=1) | (not observations.counts)
    is_known = ~np.isnan(known_state(model, known))
    return np.select([is_known, knowable], [noise / 100, _VAGUE_SD], _UNKNOWABLE_SD)


def floors(curves: RateCurves, observations: Observations, known: dict[str, float]) -> np.ndarray:
    """`floors_of_one` for each group. It is at least a day's doses, whose target may start empty."""
    model = curves.model
    reported = curves.named["reporting"].guess * curves.named["population_share"].guess
    if isinstance(model, Grouped):
        groups = each_group(model, observations, known)
        floor = model.joined([floors_of_one(model.base, seen, start, reported) for seen, start in groups])
    else:
        floor = floors_of_one(model, observations, known, reported)
    highest = curves.rates(torch.tensor(observations.days)).detach().numpy().max(axis=0)
    return np.maximum(floor, _known_arrivals(model, highest))


def floors_of_one(
    model: Model, observations: Observations, known: dict[str, float], reported: float
) -> np.ndarray:
    """What to add to each compartment before taking its logarithm: nothing, unless it is ever zero.

    One that starts empty gets at least a day's first counts, of which the share `reported` is seen. With less
    than flows into it in a day, its logarithm would bend too sharply for a network to follow.
    """
    seen = {stream.name: stream.values for stream in observations.levels}
    smallest = min((value for value in known.values() if value > 0), default=1e-6)
    first_counts = max((stream.values[0] / stream.days[0] for stream in observations.counts), default=0)
    smallest = max(smallest, first_counts / reported / (observations.population or 1))
    result = {}
    for name in model.levels:
        values = np.array([*seen.get(name, []), known.get(name, 1.0)])
        positive = values[(values > 0) & (values < 1)]
        least = positive.min() if len(positive) else smallest
        result[name] = float(least - values.min()) if values.min() <= 0 else 0.0
    return known_state(model, result)


def _known_arrivals(model: Model, rates: np.ndarray) -> np.ndarray:
    """What flows of known size bring each day to the compartments outside the course of infection."""
    eq = model.equations
    nowhere_empty = (model.disease_free + 1e-3) / (1 + 1e-3 * len(model.compartments))
    known_flows = eq.flows(nowhere_empty, rates) * eq.pool_of.any(axis=0)
    arrivals = known_flows @ eq.change.clip(min=0)
    return arrivals * (model.disease_free == 0) * ~np.isin(model.compartments, model.infected)
