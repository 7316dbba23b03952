"""What to add to a state before taking its logarithm: nothing, unless it is ever zero."""

from collections.abc import Sequence

import numpy as np
import torch

from epikoop.data.observations import Observations
from epikoop.model.system import System
from epikoop.parameters.curves import RateCurves
from epikoop.parameters.each_group import each_group, joined

_LEAST = 1e-6  # of the population, or of a quantity's largest value


def floors(curves: RateCurves, observations: Observations, guessed: np.ndarray) -> np.ndarray:
    """`guessed` is the first guess at the collocation points.

    With less than flows into a state in a day, its logarithm would bend too sharply for a network to follow.
    """
    system = curves.system
    reported = curves.named["reporting"].guess * curves.named["population_share"].guess
    rates = curves.rates_from(curves.guesses).reshape(len(system.shares), -1)
    groups = zip(each_group(system, observations), rates, strict=True)
    parts = [floors_of_one(one, seen, one.known_start(own), reported) for (one, seen), own in groups]
    highest = curves.rates(torch.tensor(observations.days)).detach().numpy().max(axis=0)
    floor = np.maximum(joined(system, parts), _known_arrivals(system, highest))

    first_step = np.searchsorted(observations.collocation()[0], observations.collocation_step)
    filled = np.maximum(guessed[first_step], _LEAST * guessed.max(axis=0))
    starts_empty = ~system.is_compartment & (guessed[0] <= 0)
    return np.where(starts_empty, np.where(filled > 0, filled, 1), floor)


def level_floors(system: System, observations: Observations, floor: np.ndarray) -> dict[str, float]:
    """For each stream. That of a state is the state's own, and any other is read from its values."""
    return {
        stream.name: floor @ system.levels[stream.name]
        if stream.name in system.levels
        else floor_under(stream.values)
        for stream in observations.streams
    }


def floors_of_one(
    system: System, observations: Observations, known: np.ndarray, reported: float
) -> np.ndarray:
    """From the data and the `known` start of one group.

    A compartment that starts empty gets at least a day's first counts, of which the share `reported` is seen.
    """
    seen = {stream.name: stream.values for stream in observations.levels}
    start = {name: known[weights > 0].sum() for name, weights in system.levels.items()}
    of_people = [value for name, value in start.items() if value > 0 and system.is_people(name)]
    counts = [stream for stream in observations.counts if system.is_people(stream.name)]
    first_counts = max((stream.values[0] / stream.days[0] for stream in counts), default=0)
    smallest = max(min(of_people, default=_LEAST), first_counts / reported / (observations.population or 1))
    floor = np.zeros(len(system.states))
    for name, weights in system.levels.items():
        values = [*seen.get(name, []), start[name]]
        most = 1 if system.is_people(name) else np.inf
        floor += weights / weights.sum() * floor_under(values, smallest, most)
    return floor


def floor_under(values: Sequence[float], otherwise: float = 1.0, most: float = np.inf) -> float:
    """What lifts the lowest of `values` to the least that is positive and under `most`."""
    array = np.array(values)
    lowest = np.min(array, initial=1.0, where=~np.isnan(array))
    positive = array[(array > 0) & (array < most)]
    return float((positive.min() if len(positive) else otherwise) - lowest) if lowest <= 0 else 0.0


def _known_arrivals(system: System, rates: np.ndarray) -> np.ndarray:
    """What flows of known size bring each day to the compartments outside the course of infection."""
    if not system.sizes:
        return np.zeros(len(system.states))
    equations = system.equations
    nowhere_empty = (system.disease_free + 1e-3) / (1 + 1e-3 * len(system.states))
    flows = equations.flows(nowhere_empty, rates, 0.0).reshape(len(system.shares), -1)
    arrivals = (flows * equations.matrices.pool_of.any(axis=0)) @ equations.matrices.change.clip(min=0)
    return arrivals.ravel() * ~system.is_susceptible * ~system.is_infected
