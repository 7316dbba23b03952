"""Stochastic outbreaks from a simulator that shares no code with epikoop."""

import numpy as np
import pandas as pd

POPULATION = 5e8  # so large that R stays as it is
STEPS_A_DAY = 20
LATENT, INFECTIOUS = 3.0, 5.0
# Those infectious at the start, and the days observed.
SETTINGS = {0.7: (3000, 56), 1.0: (300, 70), 1.3: (60, 70), 2.0: (20, 49), 3.0: (10, 35)}
DELAY = {"mean": 6, "sd": 3}


def outbreak(r, seed):
    """Of constant R: the table up to the cut-off, the next four weekly totals, and R at the cut-off."""
    random, (infectious, days) = np.random.default_rng([round(10 * r), seed]), SETTINGS[r]
    onsets, true = _seir(random, lambda day: r, infectious, days + 28)
    cases = _counted(random, onsets.sum(axis=1), dispersion=0.1)
    return _table(cases[:days]), cases[days:].reshape(4, 7).sum(axis=1), true[days]


def lockdown(seed, days_to_change, dispersion, days=100):
    """R falls from 1.7 to 0.8 on a day of the fifth or sixth week, and rises to 1.2 a month later.

    Returns the cases by the day of their report, which follows onset by `DELAY`, and R on each day.
    """
    random = np.random.default_rng(seed)
    fall = random.uniform(28, 42)
    turns = fall + np.cumsum([0, days_to_change, 30, days_to_change])
    onsets, true = _seir(random, lambda day: np.interp(day, turns, [1.7, 0.8, 0.8, 1.2]), 100, days)
    times = np.repeat((np.arange(onsets.size) + 0.5) / STEPS_A_DAY, onsets.ravel())
    scale = DELAY["sd"] ** 2 / DELAY["mean"]
    times += random.gamma(DELAY["mean"] / scale, scale, len(times))
    reports = np.bincount(times.astype(int))[:days]
    return _table(_counted(random, reports, dispersion) if dispersion else reports), true


def _seir(random, r, i, days):
    """Chain-binomial, from `i` infectious: the onsets by day and step, and effective R as each day starts."""
    e = round(i * r(0) * LATENT / INFECTIOUS)
    s, onsets, effective = int(POPULATION) - e - i, [], []
    for step in range(days * STEPS_A_DAY):
        effective.append(r(step / STEPS_A_DAY) * s / POPULATION)
        infected = random.binomial(s, r(step / STEPS_A_DAY) / INFECTIOUS * i / POPULATION / STEPS_A_DAY)
        ill = random.binomial(e, 1 / LATENT / STEPS_A_DAY)
        recovered = random.binomial(i, 1 / INFECTIOUS / STEPS_A_DAY)
        s, e, i = s - infected, e + infected - ill, i + ill - recovered
        onsets.append(ill)
    return np.reshape(onsets, (days, STEPS_A_DAY)), np.array(effective[::STEPS_A_DAY])


def _counted(random, expected, dispersion):
    """With negative-binomial noise."""
    return random.poisson(expected * random.gamma(dispersion**-2, dispersion**2, len(expected)))


def _table(cases):
    return pd.DataFrame({"date": pd.date_range("2024-01-01", periods=len(cases)), "new_cases": cases})
