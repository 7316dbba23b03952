"""Fitting problems with random rates, and a referee for them, written out for scipy. Nothing uses epikoop."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from _zoo import ZOO, Animal
from scipy.optimize import least_squares

NOISE = 0.05
REACHED = 2.0  # so much χ² above the optimum is under 1.5 standard errors
_NOBODY = 1e-11  # a level that carries no weight


class Family(NamedTuple):
    animal: Animal
    draw: Callable  # the true rates, from a function that draws between two ends
    guesses: dict  # epikoop's defaults, or those of the example
    partly: tuple  # the columns that are left when it is partly observed
    keys: dict  # of epikoop's config


def _keys(*flows):
    """Each flow is a source, a target and a rate."""
    states = list(dict.fromkeys(state for flow in flows for state in flow[:2]))
    listed = [dict(zip(("source", "target", "rate"), flow, strict=True)) for flow in flows]
    return {"model.dynamics": {"compartments": states, "flows": listed}}


def _animal(slope, start, days, every=1):
    start = {"s": 1 - sum(start.values()), **start}
    times = np.arange(0.0, days + 1, every)
    return Animal(slope, {}, start, lambda *x: dict(zip(start, x, strict=True)), None, (), len(start), times)


def _seir(s, e, i, r, beta, sigma, gamma):
    return [-beta * s * i, beta * s * i - sigma * e, sigma * e - gamma * i, gamma * i]


def _sirs(s, i, r, beta, gamma, omega=0):
    return [omega * r - beta * s * i, beta * s * i - gamma * i, gamma * i - omega * r]


def _funerals(s, e, i, f, r, d, beta, beta_f, sigma, gamma, mu, burial):
    new = s * (beta * i + beta_f * f)
    return [-new, new - sigma * e, sigma * e - (gamma + mu) * i, mu * i - burial * f, gamma * i, burial * f]


def _by_r0(r0, gamma, **others):
    return {"beta": r0 * gamma, "gamma": gamma, **others}


def _example(name, partly, **guesses):
    animal = ZOO[name]

    def draw(between):
        free = {rate: value for rate, value in animal.truth.items() if rate not in animal.fixed}
        return animal.truth | {rate: value * between(1 / 1.6, 1.6) for rate, value in free.items()}

    return Family(animal, draw, guesses, partly, {"config": f"examples/{name}"})


_INFECTION, _ONSET, _RECOVERY = ("s", "e", "beta * i"), ("e", "i", "sigma"), ("i", "r", "gamma")
FAMILIES = {
    "Fast outbreak": Family(
        _animal(_sirs, {"i": 1e-4, "r": 1e-3}, 30),
        lambda between: _by_r0(between(3, 9), between(0.3, 0.8)),
        {"beta": 0.2, "gamma": 0.06},
        ("i",),
        {"model.dynamics": "SIR"},
    ),
    "Measles": Family(
        _animal(_seir, {"e": 2e-5, "i": 1e-5, "r": 1e-3}, 150),
        lambda between: _by_r0(between(12, 18), between(0.14, 0.3), sigma=between(0.08, 0.15)),
        {"beta": 0.2, "sigma": 0.15, "gamma": 0.06},
        ("i", "r"),
        _keys(_INFECTION, _ONSET, _RECOVERY),
    ),
    "Recurring waves": Family(
        _animal(_sirs, {"i": 1e-3, "r": 1e-2}, 600, every=2),
        lambda between: _by_r0(between(2.5, 7), between(0.12, 0.3), omega=between(0.003, 0.012)),
        {"beta": 0.2, "gamma": 0.06, "omega": 0.01},
        ("i",),
        _keys(("s", "i", "beta * i"), _RECOVERY, ("r", "s", "omega")),
    ),
    "Ebola with funerals": Family(
        _animal(_funerals, {"e": 2e-4, "i": 1e-4, "f": 3e-5, "r": 2e-5, "d": 3e-5}, 300, every=2),
        lambda between: {
            "beta": between(0.15, 0.3),
            "beta_f": between(0.2, 0.6),
            "sigma": between(0.08, 0.16),
            "gamma": between(0.03, 0.07),
            "mu": between(0.06, 0.12),
            "burial": between(0.3, 0.8),
        },
        {"beta": 0.2, "beta_f": 0.1, "sigma": 0.15, "gamma": 0.06, "mu": 0.01, "burial": 0.1},
        ("i", "r", "d"),
        _keys(
            ("s", "e", "beta * i + beta_f * f"), _ONSET, ("i", "f", "mu"), _RECOVERY, ("f", "d", "burial")
        ),
    ),
    "Two strains": _example("two_strains", ("i1", "i2"), beta1=0.25, beta2=1.2, escape=0.3, gamma=0.4),
    "Saturating": _example("saturating", ("i", "r"), beta=0.3, k=40, p=0.2, sigma=0.5, gamma=0.06),
    "Vector-borne": _example("vector_borne", ("i",), b=0.3, gamma=0.07, c=0.15, d=0.2),
    "Cholera": _example("cholera", ("i", "bacteria"), beta=0.1, K=4e5, gamma=0.4, xi=1.5e5, delta=0.2),
    "Predators and prey": _example("predator_prey", ("prey",), a=1.1, b=0.014, c=0.012, d=1.6),
}


class Problem:
    """The unknowns are the logarithms of the free rates, and then of the free states on day 0."""

    def __init__(self, name, partly, seed):
        self.name, self.partly, self.seed = name, partly, seed
        self.family = family = FAMILIES[name]
        random = np.random.default_rng([list(FAMILIES).index(name), partly, seed])
        truth = family.draw(lambda low, high: low * (high / low) ** random.random())
        self.animal = animal = family.animal._replace(truth=truth)
        table = animal.table(NOISE, random)
        self.table = table[["t", *family.partly]] if partly else table
        self.seen = self.table.drop(columns="t")
        # Few have recovered on day 0. If they are hidden, the data cannot tell how few.
        known = {*animal.fixed, *({"r", "r1"} - set(self.seen))}
        self.states = [state for state in list(animal.start)[bool(animal.people) :] if state not in known]
        self._names = [*family.guesses, *self.states]
        self._truth = np.log([(truth | animal.start)[name] for name in self._names])

    def residuals(self, logs):
        with warnings.catch_warnings(action="ignore"):
            states = self.animal.solve(*self.animal.at(dict(zip(self._names, np.exp(logs), strict=True))))
            levels = self.animal.seen(*states.T)
            ratios = [(levels[name].clip(0) + _NOBODY) / (self.seen[name].to_numpy() + _NOBODY) for name in self.seen]
            return np.nan_to_num(np.log(ratios).ravel() / NOISE, nan=1e3, posinf=1e3)

    def solve(self, first, held=0):
        """scipy's least squares from there, with so many of the first unknowns held."""
        found = least_squares(
            lambda x: self.residuals(np.r_[first[:held], x]), first[held:], diff_step=1e-6, ftol=1e-6, max_nfev=100
        )
        return np.r_[first[:held], found.x], 2 * found.cost

    @property
    def first_guess(self):
        """A hidden state starts at the smallest level that is seen."""
        first = self.seen.iloc[0]
        return np.log([*self.family.guesses.values(), *(first.get(name, first.min()) for name in self.states)])

    def excess(self, rates, start=None):
        """The χ² of these rates, with the start that suits them best, over that of the optimum."""
        if not hasattr(self, "_optimum"):
            self._optimum = self.solve(self._truth)
        best, least = self._optimum
        logs = np.log([max(rates[name], 1e-300) for name in self.family.guesses])
        starts = [best[len(logs) :]]
        if start is not None:
            starts.append(np.log([max(start[name], 1e-300) for name in self.states]))
        return min(self.solve(np.r_[logs, start], held=len(logs))[1] for start in starts) - least

    def by_scipy(self):
        found = dict(zip(self._names, np.exp(self.solve(self.first_guess)[0]), strict=True))
        return found, found
