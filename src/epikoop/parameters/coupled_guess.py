"""Where a fit starts, with groups or without. Each group is guessed alone, and then they are coupled."""

from copy import copy

import numpy as np
import torch

from epikoop.data.observations import Observations
from epikoop.errors import InputError
from epikoop.model.generation import offspring_by_group
from epikoop.model.groups import member
from epikoop.model.system import System
from epikoop.parameters.curves import RateCurves
from epikoop.parameters.defaults import state_for_r
from epikoop.parameters.each_group import each_group, joined
from epikoop.parameters.first_guess import FirstGuess, first_guess


def coupled_guess(
    curves: RateCurves, observations: Observations, lags: dict[str, float], times: np.ndarray, search: bool
) -> FirstGuess:
    """`first_guess` of each group, if there are any."""
    system = curves.system
    if not (groups := system.groups):
        return first_guess(system, observations, curves.named, lags, times, search)
    guesses = []
    transmits = np.isin(system.parameters, system.transmission)
    rates = curves.rates_from(curves.guesses).reshape(len(groups.names), -1)
    # Alone, a group is taken to make all its contacts within itself.
    rates = rates * np.where(transmits, groups.mixing.sum(axis=1, keepdims=True).clip(min=1e-3), 1)
    usual = np.c_[rates, curves.reporting_from(curves.guesses)]
    for group, values, (one, seen) in zip(groups.names, usual, each_group(system, observations), strict=True):
        own = dict(curves.named)
        for name, value in zip([*system.parameters, "reporting"], values, strict=True):
            own[name] = copy(curves.named.get(member(name, group), own[name]))
            own[name].guess = value
        try:
            guesses.append(first_guess(one, seen, own, lags, times, search))
        except InputError as error:
            raise InputError(f"group {group!r}: {error}") from None

    alone = FirstGuess(
        times, joined(system, [guess.states for guess in guesses]), np.hstack([g.rates for g in guesses])
    )
    # Transmission is scaled so that each group has the same infections with its contacts as it had alone.
    correction = _infections(system.with_mixing(np.eye(len(guesses))), alone) / _infections(system, alone)
    factors = np.where(transmits, correction[..., None], 1).reshape(alone.rates.shape)
    return alone._replace(rates=alone.rates * factors)


def centre_on_r(curves: RateCurves, guess: FirstGuess) -> None:
    """Move the prior of transmission to where the typical case infects `reproduction` others.

    That depends on the contacts, and on how the groups differ, which the first guess has to tell.
    """
    system = curves.system
    curve = next((curve for curve in curves.learned if curve.rate.reproduction), None)
    if not (system.groups and curve and curve.rate.reproduction):
        return
    with torch.no_grad():
        times = torch.tensor(guess.times)
        levels = {name: curves.named[name](times).median().numpy() for name in curves.of_groups}
    rates = curves.rates_from(curves.guesses | levels)
    offspring = offspring_by_group(system, state_for_r(system, rates), rates)
    typical = np.average(offspring, weights=_infections(system, guess).sum(axis=0)) + 1e-300
    curve.guess = float(np.clip(curve.guess * curve.rate.reproduction / typical, *np.exp(curve.bounds)))


def _infections(system: System, guess: FirstGuess) -> np.ndarray:
    """`(times, groups)`."""
    flows = system.equations.flows(guess.states.clip(min=0), guess.rates, guess.times) * system.is_infection
    return flows.reshape(len(guess.times), len(system.shares), -1).sum(axis=2) + 1e-30
