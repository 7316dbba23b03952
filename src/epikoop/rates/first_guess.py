"""A rough trajectory from the data and the guessed rates: where every method starts."""

from typing import NamedTuple

import numpy as np

from epikoop.data.observations import Observations
from epikoop.dynamics import nsfd
from epikoop.dynamics.model import Model
from epikoop.dynamics.turnover import BIRTHS
from epikoop.errors import InputError
from epikoop.rates.curve import RateCurve
from epikoop.rates.initial_state import floors_of_one, known_state
from epikoop.rates.search import search_globally

_EARLIER_GROWTH = 0.1  # a day; counts are taken to have grown like this before the window


class FirstGuess(NamedTuple):
    times: np.ndarray
    states: np.ndarray
    rates: np.ndarray  # the guesses, or at each time what the counts call for


def first_guess(
    model: Model,
    observations: Observations,
    curves: dict[str, RateCurve],
    known: dict[str, float],
    lags: dict[str, float],
    times: np.ndarray,
) -> FirstGuess:
    """`known` is what is given of the initial state, and `lags` are the streams' mean delays."""
    guesses = {name: curve.guess for name, curve in curves.items()}
    rates = np.array([guesses[name] for name in model.rate_names])
    seen = _seen_levels(model, observations, known, guesses, times)
    if not observations.counts:
        states = _following_levels(model, rates, times, seen)
        if (better := search_globally(model, observations, curves, states[0])) is not None:
            rates = better
            states = _following_levels(model, better, times, seen)
        return FirstGuess(times, states, np.tile(rates, (len(times), 1)))

    _check_totals(model, observations)
    daily = _daily_flows(observations, guesses, lags, times)
    learned = np.array([curves[name].learned for name in model.rate_names])
    highest = np.where(learned, [curves[name].rate.upper for name in model.rate_names], np.inf)
    rates = np.minimum(_matching_ratios(model, rates, learned, daily), highest)
    immune = np.nan_to_num(known_state(model, known)) * ~np.isin(model.compartments, model.infected)
    immune[0] = 0
    states, rates = _following_counts(model, rates, times, daily, immune)
    return FirstGuess(times, np.where(np.isnan(seen), states, seen), rates)


def _seen_levels(
    model: Model,
    observations: Observations,
    known: dict[str, float],
    guesses: dict[str, float],
    times: np.ndarray,
) -> np.ndarray:
    """The observed levels, interpolated in their logarithms, and the `known` start. The rest is NaN."""
    floor = floors_of_one(model, observations, known, guesses["reporting"] * guesses["population_share"])
    seen = np.full((len(times), len(model.compartments)), np.nan)
    for stream in observations.levels:
        mask = model.levels[stream.name]
        logs = np.log(np.divide(stream.values, guesses["population_share"]) + floor @ mask)
        until = times <= stream.end[-1] + 1e-9
        level = np.exp(np.interp(times[until], stream.end, logs)) - floor @ mask
        seen[np.ix_(until, mask > 0)] = level[:, None] / mask.sum()
    start = known_state(model, known)
    seen[0] = np.where(np.isnan(start), seen[0], start)
    return seen


def _daily_flows(
    observations: Observations, guesses: dict[str, float], lags: dict[str, float], times: np.ndarray
) -> dict[str, np.ndarray]:
    """The flow behind each stream of counts, as a fraction of the population a day."""
    people = (observations.population or 1) * guesses["population_share"]
    daily = {}
    for stream in observations.counts:
        logs = np.log(np.add(stream.values, 0.5) / stream.days)
        counts = np.exp(np.interp(times, stream.middle - lags.get(stream.name, 0), logs))
        reported = guesses["reporting"] if stream.name == "cases" else 1
        daily[stream.name] = counts / (people * reported)
    return daily


def _check_totals(model: Model, observations: Observations) -> None:
    """Unless immunity wanes, nobody is counted twice."""
    for stream in observations.counts:
        total = sum(stream.values)
        population = observations.population or 1
        if total > population and (stream.name == "deaths" or not _wanes(model)):
            raise InputError(
                f"{stream.name} add up to {total:,.0f} in the window, above the population of "
                f"{population:,.0f}. Correct --data.population, shorten the window, "
                "or let immunity wane with a flow back to the susceptible."
            )


def _wanes(model: Model) -> bool:
    return any(flow.target == model.compartments[0] for flow in model.flows)


def _following_levels(model: Model, rates: np.ndarray, times: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Step the model, and put the observed levels in place of its own after each step."""
    infected = np.isin(model.compartments, model.infected)
    first = np.nan_to_num(seen[0])
    # A hidden compartment starts as large as the infected that are seen, or else as the best stand-in.
    not_susceptible = 1 - first[0] if first[0] else 0
    size = np.clip(first[infected].max() or first[1:].max() or not_susceptible, 1e-6, 0.1)
    state = np.where(infected, size, size / 10)
    states = []
    equations = model.equations
    for observed, step in zip(seen, np.diff(times, append=times[-1]), strict=True):
        state = np.where(np.isnan(observed), state, observed)
        if np.isnan(observed[0]):
            state[0] = max(1 - state[1:].sum(), min(state[0], 0.01))
        states.append(state)
        state = nsfd.advance(equations, state.clip(min=0), rates, step)
    return np.array(states)


class _Progression(NamedTuple):
    """The course of infection. With the new infections given, the model is linear: `x' = moves x + entry`."""

    moves: np.ndarray
    entry: np.ndarray
    counted: dict[str, float]  # what one infection adds to each stream in the end

    @classmethod
    def of(cls, model: Model, rates: np.ndarray) -> "_Progression":
        eq = model.equations
        infection = (1 - eq.spontaneous) * eq.source_of[0]
        infection /= max(infection.sum(), 1)
        outflows = eq.source_of * eq.spontaneous * (rates @ eq.rate_of)
        progression = cls((outflows @ eq.change).T, infection @ eq.change, {})
        passed = progression.after_growth(1e-3) @ outflows + infection
        return progression._replace(
            counted={name: passed @ mask + 1e-12 for name, mask in model.counted.items()}
        )

    def after_growth(self, growth: float) -> np.ndarray:
        """The compartments for each new infection a day, once infections have long grown at this rate."""
        return np.linalg.solve(growth * np.eye(len(self.entry)) - self.moves, self.entry).clip(min=0)


def _matching_ratios(
    model: Model, rates: np.ndarray, learned: np.ndarray, daily: dict[str, np.ndarray]
) -> np.ndarray:
    """Match each stream's ratio to the first, as of deaths to cases, by the rate that it feels most."""
    first, *others = daily
    for name in others:
        ratio = _ratio(model, rates, name, first)
        raised = rates * (1 + 0.01 * np.eye(len(rates)))
        raised_ratios = np.array([_ratio(model, row, name, first) for row in raised])
        elasticities = (raised_ratios / ratio - 1) / 0.01 * learned
        if elasticities.max() > 0.25:
            wanted = daily[name].sum() / daily[first].sum()
            rates = rates.copy()
            rates[elasticities.argmax()] *= wanted / ratio
    return rates


def _ratio(model: Model, rates: np.ndarray, stream: str, to: str) -> float:
    counted = _Progression.of(model, rates).counted
    return counted[stream] / counted[to]


def _following_counts(
    model: Model, rates: np.ndarray, times: np.ndarray, daily: dict[str, np.ndarray], immune: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states under the infections that the first stream implies, and the rates that would cause those."""
    eq = model.equations
    progression = _Progression.of(model, rates)
    name = next(iter(daily))
    infections = daily[name] / progression.counted[name]
    states = [infections[0] * progression.after_growth(_EARLIER_GROWTH).clip(min=1e-3)]
    for new, step in zip(infections[1:], np.diff(times), strict=True):
        implicit = np.eye(len(progression.entry)) - step * progression.moves
        states.append(np.linalg.solve(implicit, states[-1] + step * new * progression.entry).clip(min=1e-15))
    if BIRTHS in model.sizes:  # newborns take the place of those who were immune at the start
        births = model.rate_names.index(BIRTHS)
        birth_rate = eq.rate_of[births].max() * rates[births]
        immune = np.outer(np.exp(-birth_rate * times), immune)
    # The susceptible are those who are nowhere else, and a tenth of them must be left.
    reserve = 0.1 * max(1 - immune.sum(axis=-1).max(), 1e-6)
    room = np.maximum(1 - immune.sum(axis=-1), 1e-6) - reserve
    scale = min(1, (room / np.array(states)[:, 1:].sum(axis=1)).min())
    fractions = scale * np.array(states) + immune
    infections = scale * infections
    fractions[:, 0] = 1 - fractions[:, 1:].sum(axis=1)
    at_guess = eq.flows(fractions, rates) @ (1 - eq.spontaneous) + 1e-30
    transmits = eq.rate_of @ (1 - eq.spontaneous) > 0
    return fractions, rates * np.where(transmits, (infections / at_guess)[:, None], 1)
