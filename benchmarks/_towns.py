"""Small outbreaks, event by event (Gillespie, 1977), and a particle filter. Only `fit` uses epikoop."""

import itertools
import json
import random as scalar_random
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax
from scipy.stats import binom

import epikoop

SIGMA, GAMMA = 1 / 3, 1 / 5
HORIZON = 28
_STEP = 0.1  # days, of the filter's chain binomial
SEIR = {
    "compartments": ["s", "e", "i", "r"],
    "flows": [
        {"source": "s", "target": "e", "rate": "beta", "infectors": ["i"]},
        {"source": "e", "target": "i", "rate": "sigma"},
        {"source": "i", "target": "r", "rate": "gamma"},
    ],
}


class Town(NamedTuple):
    people: int
    r0: float
    days: int
    reported: float = 0.5
    has_latency: bool = True
    infected: int = 10  # on day 0

    @property
    def name(self):
        model = "SEIR" if self.has_latency else "SIR"
        return (
            f"{model}, {self.people:,} people, R0 {self.r0:g}, {self.days} days, {self.reported:.0%} reported"
        )

    def outbreak(self, seed):
        """The reported cases of each day and of the horizon, and whether anyone is infected after it."""
        random, days = scalar_random.Random(seed), self.days + HORIZON
        e = self.infected // 2 * self.has_latency
        s, i = self.people - self.infected, self.infected - e
        cases, time = np.zeros(days, int), 0.0
        while e + i:
            infecting, ripening = self.r0 * GAMMA * s * i / self.people, SIGMA * e
            total = infecting + ripening + GAMMA * i
            if (time := time + random.expovariate(total)) >= days:
                break
            event = random.random() * total
            if event < infecting:
                s, e = s - 1, e + 1
            if event >= infecting + ripening:
                i -= 1
            elif event >= infecting or not self.has_latency:
                e, i = e - 1, i + 1
                cases[int(time)] += random.random() < self.reported
        return cases, bool(e + i)

    def outbreaks(self, count, fewest=50):
        """The first that reach so many reported cases within the days fitted."""
        every = map(self.outbreak, itertools.count())
        return itertools.islice((one for one in every if one[0][: self.days].sum() >= fewest), count)

    def fit(self, cases, process, **model):
        """Transmission and the start are learned. The last stage alone reaches the optimum of all four."""
        rates = {"gamma": GAMMA, "reporting": self.reported} | ({"sigma": SIGMA} if self.has_latency else {})
        model = {
            "dynamics": SEIR if self.has_latency else "SIR",
            "rates": rates,
            "initial_state": {"r": 0},
            "noise": {"process": process},
            "schedule": dict.fromkeys(("pretrain", "joint", "lbfgs")),
        } | model
        table = pd.DataFrame(
            {"date": pd.date_range("2024-01-01", periods=self.days), "new_cases": cases[: self.days]}
        )
        with tempfile.TemporaryDirectory() as folder:
            config = Path(folder, "town.yaml")
            config.write_text(json.dumps({"model": {"class_path": "epikoop.PINN", "init_args": model}}))
            return epikoop.fit(table, config, population=self.people, horizon=HORIZON)

    def advanced(self, particles, r0, days, random):
        """The rows `s`, `e` and `i` so many days later, and the new cases, reported or not."""
        s, e, i = particles
        new = 0
        for _ in range(round(days / _STEP)):
            infected = random.binomial(s, r0 * GAMMA * _STEP * i / self.people)
            ripe = random.binomial(e, SIGMA * _STEP) if self.has_latency else infected
            s, e, i = s - infected, e + infected - ripe, i + ripe - random.binomial(i, GAMMA * _STEP)
            new = new + ripe
        return np.array([s, e, i]), new

    def filtered(self, cases, r0, count, random):
        """A bootstrap filter on weekly totals for each of `r0`: its log-likelihoods, and its last particles.

        The first infected are log-normal, with a factor of e either way.
        """
        first = np.exp(random.normal(np.log(self.infected / 2), 1, (2, len(r0), count))).round().astype(int)
        e, i = first.clip(max=self.people // 4)
        e *= self.has_latency
        particles, logs = np.array([self.people - e - i, e, i]), np.zeros(len(r0))
        for seen in cases[: self.days].reshape(-1, 7).sum(axis=1):
            particles, new = self.advanced(particles, r0[:, None], 7, random)
            weights = binom.pmf(seen, new, self.reported) + 1e-300
            logs += np.log(weights.mean(axis=1))
            for row, own in enumerate(weights):
                particles[:, row] = particles[:, row, random.choice(count, count, p=own / own.sum())]
        return logs, particles

    def posterior(self, cases, around, random, count=1000):
        """With a flat prior on log R0, within the interval `around` doubled: its 95% interval, and the chance
        that nobody is infected at the end of the horizon."""
        lower, upper = np.log(around)
        grid = np.linspace(1.5 * lower - 0.5 * upper, 1.5 * upper - 0.5 * lower, 13)
        logs, particles = self.filtered(cases, np.exp(grid), count, random)
        # A cubic through the likelier points smooths away the filter's own noise.
        fine = np.linspace(grid[0], grid[-1], 400)
        near = logs >= min(logs.max() - 8, np.sort(logs)[-6])
        curve = np.polynomial.Polynomial.fit(grid[near], logs[near], 3)(fine)
        is_within = (fine >= grid[near][0]) & (fine <= grid[near][-1])
        ends = np.exp(np.interp([0.025, 0.975], softmax(np.where(is_within, curve, -np.inf)).cumsum(), fine))
        later = self.advanced(particles, np.exp(grid)[:, None], HORIZON, random)[0]
        return *ends, softmax(logs) @ (later[1:].sum(axis=0) == 0).mean(axis=1)
