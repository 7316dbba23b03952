"""Where a fit starts, with groups or without. Each group is guessed alone, and then they are coupled."""

from copy import copy

import numpy as np
import torch

from epikoop.data.observations import Observations
from epikoop.dynamics.groups import Grouped, member
from epikoop.dynamics.reproduction import reproduction_by_group
from epikoop.errors import InputError
from epikoop.rates.curves import RateCurves
from epikoop.rates.each_group import each_group
from epikoop.rates.first_guess import FirstGuess, first_guess
from epikoop.rates.initial_state import state_for_r


def coupled_guess(
    curves: RateCurves,
    observations: Observations,
    known: dict[str, float],
    lags: dict[str, float],
    times: np.ndarray,
) -> FirstGuess:
    """`first_guess` of each group, if there are any."""
    model = curves.model
    if not isinstance(model, Grouped):
        return first_guess(model, observations, curves.named, known, lags, times)
    base, guesses = model.base, []
    transmits = np.isin(base.rate_names, base.transmission)
    rates = curves.rates_from(curves.guesses).reshape(len(model.groups), -1)
    # Alone, a group is taken to make all its contacts within itself.
    rates = rates * np.where(transmits, np.sum(model.mixing, axis=1, keepdims=True).clip(min=1e-3), 1)
    usual = np.c_[rates, curves.reporting_from(curves.guesses)]
    parts = each_group(model, observations, known)
    for group, values, (seen, start) in zip(model.groups, usual, parts, strict=True):
        own = dict(curves.named)
        for name, value in zip([*base.rate_names, "reporting"], values, strict=True):
            own[name] = copy(curves.named.get(member(name, group), own[name]))
            own[name].guess = value
        try:
            guesses.append(first_guess(base, seen, own, start, lags, times))
        except InputError as error:
            raise InputError(f"group {group!r}: {error}") from None

    states = model.joined([guess.states for guess in guesses])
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
    start = state_for_r(model, known)
    cases = _infections(model, guess.states, guess.rates).sum(axis=0)
    typical = np.average(reproduction_by_group(model, start, rates), weights=cases) + 1e-300
    curve.guess = float(np.clip(curve.guess * curve.rate.reproduction / typical, *np.exp(curve.bounds)))


def _infections(model: Grouped, states: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """`(times, groups)`."""
    equations = model.equations
    flows = equations.flows(states.clip(min=0), rates) * (1 - equations.spontaneous)
    return flows.reshape(len(states), len(model.groups), -1).sum(axis=2) + 1e-30
