"""Where a fit starts, with groups or without. Each group is guessed alone, and then they are coupled."""

from collections.abc import Iterator
from copy import copy

import numpy as np
import torch

from epikoop.data.observations import Observations, Stream
from epikoop.dynamics.groups import Grouped, in_group, member, split
from epikoop.dynamics.model import Model
from epikoop.dynamics.reproduction import reproduction_by_group
from epikoop.errors import InputError
from epikoop.rates import first_guess as one_population
from epikoop.rates.curves import RateCurves
from epikoop.rates.first_guess import FirstGuess

_VAGUE_SD, _UNKNOWABLE_SD = 2.0, 0.3


def floors(curves: RateCurves, observations: Observations, known: dict[str, float]) -> np.ndarray:
    """See `first_guess.floors`. It is at least a day's doses, which may start into an empty compartment."""
    model, reported = curves.model, curves.named["reporting"].guess * curves.named["population_share"].guess
    if isinstance(model, Grouped):
        groups = _each_group(model, observations, known)
        floor = _joined(model, [one_population.floors(model.base, *group, reported) for group in groups])
    else:
        floor = one_population.floors(model, observations, known, reported)
    highest = curves.rates(torch.tensor(observations.days)).detach().numpy().max(axis=0)
    return np.maximum(floor, one_population.known_arrivals(model, highest))


def known_state(model: Model, known: dict[str, float]) -> np.ndarray:
    """See `first_guess.known_state`. A group's own entry, such as `r[80+]`, is a fraction of that group."""
    if not isinstance(model, Grouped):
        return one_population.known_state(model, known)
    return _joined(
        model, [one_population.known_state(model.base, in_group(known, group)) for group in model.groups]
    )


def initial_sd(model: Model, observations: Observations, known: dict[str, float], noise: float) -> np.ndarray:
    """Of the prior on each compartment's logarithm around its first guess. `noise` is that of the data."""
    # Counts say nothing of who had recovered or died before the window, so those stay near the guess.
    knowable = model.equations.source_of.any(axis=1) | (not observations.counts)
    is_known = ~np.isnan(known_state(model, known))
    return np.select([is_known, knowable], [noise / 100, _VAGUE_SD], _UNKNOWABLE_SD)


def first_guess(
    curves: RateCurves,
    observations: Observations,
    known: dict[str, float],
    lags: dict[str, float],
    times: np.ndarray,
) -> FirstGuess:
    """See `first_guess.first_guess`."""
    model = curves.model
    if not isinstance(model, Grouped):
        return one_population.first_guess(model, observations, curves.named, known, lags, times)
    base, guesses = model.base, []
    transmits = np.isin(base.rate_names, base.transmission)
    rates = curves.rates_from(curves.guesses).reshape(len(model.groups), -1)
    # Alone, a group is taken to make all its contacts within itself.
    rates = rates * np.where(transmits, np.sum(model.mixing, axis=1, keepdims=True).clip(min=1e-3), 1)
    usual = np.c_[rates, curves.reporting_from(curves.guesses)]
    parts = _each_group(model, observations, known)
    for group, values, (seen, start) in zip(model.groups, usual, parts, strict=True):
        own = dict(curves.named)
        for name, value in zip([*base.rate_names, "reporting"], values, strict=True):
            own[name] = copy(curves.named.get(member(name, group), own[name]))
            own[name].guess = value
        try:
            guesses.append(one_population.first_guess(base, seen, own, start, lags, times))
        except InputError as error:
            raise InputError(f"group {group!r}: {error}") from None

    states = _joined(model, [guess.states for guess in guesses])
    rates = np.concatenate([guess.rates for guess in guesses], axis=1)
    # Transmission is scaled so that each group has the same infections with its contacts as it had alone.
    isolated = _infections(model.with_mixing(np.eye(len(model.groups))), states, rates)
    correction = isolated / _infections(model, states, rates)
    factors = np.where(transmits, correction[..., None], 1).reshape(rates.shape)
    return FirstGuess(times, states, rates * factors)


def centre_on_r(curves: RateCurves, guess: FirstGuess, known: dict[str, float]) -> None:
    """Move the prior of transmission to where the typical case infects `reproduction` others.

    That depends on the contacts, and on how the groups differ, which the first guess has to tell.
    """
    model = curves.model
    curve = curves.named[model.transmission[0]]
    if not (isinstance(model, Grouped) and curve.learned and curve.rate.reproduction):
        return
    with torch.no_grad():
        times = torch.tensor(guess.times)
        levels = {name: curves.named[name](times).median().numpy() for name in curves.of_groups}
    rates = curves.rates_from(curves.guesses | levels)
    start = _joined(model, [one_population.state_for_r(model.base, in_group(known, g)) for g in model.groups])
    cases = _infections(model, guess.states, guess.rates).sum(axis=0)
    typical = np.average(reproduction_by_group(model, start, rates), weights=cases) + 1e-300
    curve.guess = float(np.clip(curve.guess * curve.rate.reproduction / typical, *np.exp(curve.bounds)))


def _infections(model: Grouped, states: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """`(times, groups)`."""
    equations = model.equations
    flows = equations.flows(states.clip(min=0), rates) * (1 - equations.spontaneous)
    return flows.reshape(len(states), len(model.groups), -1).sum(axis=2) + 1e-30


def _joined(model: Grouped, parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([share * part for share, part in zip(model.shares, parts, strict=True)], axis=-1)


def _each_group(
    model: Grouped, observations: Observations, known: dict[str, float]
) -> Iterator[tuple[Observations, dict[str, float]]]:
    """What is seen and known of each group as a population of its own."""
    shares = dict(zip([None, *model.groups], [1.0, *model.shares], strict=True))
    owners: dict[str, dict[str | None, Stream]] = {}
    for stream in observations.streams:
        name, owner = split(stream.name)
        owners.setdefault(name, {})[owner] = stream
    for group, size in observations.groups.items():
        streams = []
        for name, by_owner in owners.items():
            # A stream that the group lacks is borrowed, head for head, from the total or another group.
            owner = next(owner for owner in (group, None, *by_owner) if owner in by_owner)
            stream = by_owner[owner]
            scale = (shares[group] if stream.is_count else 1) / shares[owner]
            values = [scale * value for value in stream.values]
            streams.append(stream.model_copy(update={"name": name, "values": values}))
        seen = observations.model_copy(update={"streams": streams, "population": size, "groups": {}})
        yield seen, in_group(known, group)
