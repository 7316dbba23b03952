"""The example models and three published ones, written out for scipy. Nothing here uses epikoop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares


class Animal(NamedTuple):
    slope: Callable  # of the states, and of the parameters by name
    truth: dict
    start: dict
    seen: Callable  # from the states' columns to those of the data
    r0: Callable | None = None
    fixed: tuple = ()  # the parameters and starts that the config gives
    people: int = 0  # so many of the first states sum to 1
    times: np.ndarray = np.arange(121.0)

    def solve(self, rates, start):
        return odeint(lambda x, _: self.slope(*x, **rates), start, self.times, rtol=1e-10, atol=1e-22)

    def table(self, noise, seed):
        levels = pd.DataFrame(self.seen(*self.solve(self.truth, list(self.start.values())).T))
        levels = levels * np.exp(noise * np.random.default_rng(seed).standard_normal(levels.shape))
        return levels.assign(t=self.times)

    def at(self, changes):
        """The rates and the start with these changes. The first of the people are the rest."""
        values = self.truth | self.start | changes
        start = np.array([values[name] for name in self.start], dtype=float)
        start[0] += (1 - start[: self.people].sum()) * bool(self.people)
        return {name: values[name] for name in self.truth}, start

    def optimum(self, table):
        """By least squares on the logarithms, started at the truth."""
        states = list(self.start)[bool(self.people) :]
        free = [name for name in (*self.truth, *states) if name not in self.fixed]

        def at(logs):
            return self.at(dict(zip(free, np.exp(logs), strict=True)))

        def residuals(logs):
            levels = pd.DataFrame(self.seen(*self.solve(*at(logs)).T))
            return np.log(levels / table[list(levels)]).to_numpy().ravel()

        first = np.log([(self.truth | self.start)[name] for name in free])
        return at(least_squares(residuals, first, diff_step=1e-6).x)[0]


def saturating(s, e, i, a, r, beta, kappa, k, p, sigma, gamma):
    new = beta * s * (i + kappa * a) / (1 + k * i)
    return [
        -new,
        new - sigma * e,
        (1 - p) * sigma * e - gamma * i,
        p * sigma * e - gamma * a,
        gamma * (i + a),
    ]


def vector_borne(s, i, r, sv, iv, m, b, gamma, c, d):
    return [-b * s * iv, b * s * iv - gamma * i, gamma * i, d * (m - sv) - c * sv * i, c * sv * i - d * iv]


def cholera(s, i, r, water, beta, K, gamma, xi, delta):
    new = beta * s * water / (K + water)
    return [-new, new - gamma * i, gamma * i, xi * i - delta * water]


def two_strains(s, i1, r1, i2, r2, beta1, beta2, escape, gamma):
    first, second, again = beta1 * s * i1, beta2 * s * i2, escape * beta2 * r1 * i2
    return [-first - second, first - gamma * i1, gamma * i1 - again, second + again - gamma * i2, gamma * i2]


ZOO = {
    "saturating": Animal(
        saturating,
        {"beta": 0.6, "kappa": 0.5, "k": 20, "p": 0.4, "sigma": 0.25, "gamma": 0.12},
        {"s": 0.9964, "e": 0.002, "i": 0.001, "a": 0.0005, "r": 0.0001},
        lambda s, e, i, a, r: {"e": e, "i": i, "a": a, "r": r},
        lambda beta, kappa, p, gamma, **_: beta * (1 - p + kappa * p) / gamma,
        fixed=("kappa",),
        people=5,
    ),
    "vector_borne": Animal(
        vector_borne,
        {"m": 2, "b": 0.15, "gamma": 0.14, "c": 0.3, "d": 0.1},
        {"s": 0.9985, "i": 0.001, "r": 0.0005, "sv": 2, "iv": 0.002},
        lambda s, i, r, sv, iv: {"i": i, "r": r, "iv": iv},
        lambda m, b, gamma, c, d: np.sqrt(m * b * c / (gamma * d)),
        fixed=("m", "sv"),
        people=3,
    ),
    "cholera": Animal(
        cholera,
        {"beta": 0.2, "K": 2e5, "gamma": 0.2, "xi": 3e5, "delta": 0.3},
        {"s": 0.9994, "i": 0.0005, "r": 0.0001, "bacteria": 300},
        lambda s, i, r, water: {"i": i, "r": r, "bacteria": water},
        lambda beta, K, gamma, xi, delta: beta * xi / (K * gamma * delta),
        people=3,
    ),
    "two_strains": Animal(
        two_strains,
        {"beta1": 0.5, "beta2": 0.6, "escape": 0.6, "gamma": 0.2},
        {"s": 0.996999, "i1": 0.002, "r1": 0.001, "i2": 1e-6, "r2": 0},
        lambda s, i1, r1, i2, r2: {"i1": i1, "i2": i2, "seropositive": 100 * (r1 + r2)},
        lambda beta1, beta2, gamma, **_: max(beta1, beta2) / gamma,
        fixed=("r2",),
        people=5,
    ),
    "predator_prey": Animal(
        lambda x, y, a, b, c, d: [a * x - b * x * y, c * x * y - d * y],
        {"a": 0.55, "b": 0.028, "c": 0.024, "d": 0.8},
        {"prey": 33, "predators": 6},
        lambda x, y: {"prey": x, "predators": y},
        times=np.arange(61) / 2,
    ),
}


def rahman(p, times):
    def slope(x, time):
        s, i1, i2, i3, _, t2, t3 = x
        force = p["beta"] * (p["m1"] * i1 + i2 + p["m3"] * i3 + 0.04 * x[4:].sum()) / x.sum()
        new = s * force * np.exp(-p["alpha"] * x[1:].sum())
        passing = [
            1032672,
            new,
            p["delta1"] * i1,
            p["delta2"] * i2,
            p["tau"] * i3,
            p["rho3"] * t3,
            p["rho2"] * t2,
            0,
        ]
        change = -np.diff(passing)[[0, 1, 2, 3, 6, 5, 4]]
        return change - x * [0.0288, 0.0888, 0.1368, 0.3108, 0.0408, 0.0528, 0.1752]

    states = odeint(slope, [17940000, 16300, 9000, 11000, 0, 0, 0], times, rtol=1e-10)
    return {"prevalence": 100 * (1 - states[:, 0] / states.sum(axis=1))}


def okuonghae(p, times):
    def slope(x, _):
        s, e, a, i, detected, _, _ = x
        new = s * p["beta"] * (p["alpha"] * a + i) / (x[:6].sum() - detected)
        found = p["psi"] * i + p["theta"] * a
        return [
            -new,
            new - p["sigma"] * e,
            p["nu"] * p["sigma"] * e - (p["theta"] + p["gamma_a"]) * a,
            (1 - p["nu"]) * p["sigma"] * e - (p["psi"] + p["gamma_0"] + p["d_0"]) * i,
            found - (p["gamma_i"] + p["d_D"]) * detected,
            p["gamma_0"] * i + p["gamma_a"] * a + p["gamma_i"] * detected,
            found,
        ]

    states = odeint(slope, [14367982, p["E0"], p["A0"], p["I0"], 1, 0, 1], times, rtol=1e-10)
    return {"ActiveCases": states[:, 4], "Cumulative": states[:, 6]}


def giordano(p, times):
    def slope(x, _, q):
        s, i, d, a, r, t, _, _ = x
        new = s * (q["alpha"] * i + q["beta"] * d + q["gamma"] * a + q["delta"] * r)
        return [
            -new,
            new - (q["epsilon"] + q["zeta"] + q["lambda"]) * i,
            q["epsilon"] * i - (q["eta"] + q["rho"]) * d,
            q["zeta"] * i - (q["theta"] + q["mu"] + q["kappa"]) * a,
            q["eta"] * d + q["theta"] * a - (q["nu"] + q["xi"]) * r,
            q["mu"] * a + q["nu"] * r - (q["sigma"] + q["tau"]) * t,
            q["rho"] * d + q["xi"] * r + q["sigma"] * t,
            q["tau"] * t,
        ]

    since = sorted((int(day or 0), name, p[key]) for key in p for name, _, day in [key.partition("_")])
    states = [[0.9999963, 3.33333333e-6, 3.33333333e-7, 1.66666666e-8, 3.33333333e-8, 0, 0, 0]]
    for today in times[:-1]:
        rates = {name: value for day, name, value in since if day <= today}
        states.append(odeint(slope, states[-1], [0, 1], (rates,), rtol=1e-10, atol=1e-18)[1])
    _, _, d, _, r, t, healed, dead = np.transpose(states)
    current = {"DiagHome": d, "Hospit": r, "ICU": t, "CurrentCases": d + r + t}
    return current | {"Recovered": healed, "Deaths": dead, "TotalCases": d + r + t + healed + dead}


def published_misfit(name, parameters, measurements):
    """The Gaussian negative log-likelihood; for Giordano, the sum of squares. The times are whole."""
    levels = globals()[name](parameters, np.arange(measurements.time.max() + 1.0))
    errors = [
        levels[stream.removeprefix("observable_")][rows.time.astype(int)] - rows.measurement
        for stream, rows in measurements.groupby("observableId")
    ]
    if name == "giordano":
        return sum((part**2).sum() for part in errors)
    variances = [1 if name == "rahman" else (part**2).mean() for part in errors]
    return sum(
        (np.log(2 * np.pi * v) + part**2 / v).sum() / 2 for part, v in zip(errors, variances, strict=True)
    )
