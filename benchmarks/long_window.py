"""Fits on windows ten times apart, with simulated data. Each kind of fit has a process of its own."""

import json
import resource
import sys
import time

import numpy as np
import pandas as pd
from _process import _MAXRSS_A_MEGABYTE, run
from run import cell
from scipy import stats
from scipy.integrate import solve_ivp

SLOW = True
CASES = [  # the method, the data, and the days of the shorter windows
    ("PINN", "levels", 200, 700),
    ("PINN", "counts", 200, 700),
    ("KPINN", "counts", 70),
    ("FractionalPINN", "memory", 150),
]
FIRST_FIT = 28  # days; it pays for the imports
LAST_STAGE_ALONE = {f"model.schedule.{stage}": None for stage in ("pretrain", "joint", "lbfgs")}
BETA, SIGMA, GAMMA, MU, OMEGA, POPULATION = 0.3, 0.25, 0.15, 0.0003, 0.01, 1e6
DELAY = {"mean": 5, "sd": 3}


def outbreak(days, swing):
    """SEIRSD with a yearly `swing` in transmission: the states and the total of cases on each day."""

    def change(day, state):
        s, e, i, r, d, _ = state
        infections = BETA * (1 + swing * np.sin(2 * np.pi * day / 365)) * s * i / (1 - d)
        onsets, recoveries, deaths, waning = SIGMA * e, GAMMA * i, MU * i, OMEGA * r
        ends = recoveries + deaths
        return [waning - infections, infections - onsets, onsets - ends, recoveries - waning, deaths, onsets]

    start = [0.6, 0.004, 0.006, 0.389, 0.001, 0]
    return solve_ivp(change, (0, days), start, "DOP853", np.arange(days + 1), rtol=1e-9, atol=1e-13).y.T


def levels(days):
    """All compartments daily at 5% noise, with constant rates."""
    states = outbreak(days, 0)[:, :5] * np.random.default_rng(0).lognormal(0, 0.05, (days + 1, 5))
    table = pd.DataFrame(states, columns=list("seird")).assign(t=range(days + 1))
    return table, "mpox/pinn", {"model.dynamics": "SEIRSD", "data.horizon": 28}


def counts(days):
    """Cases, which come late, and deaths, with drifting transmission and fatality."""
    deaths, cases = POPULATION * np.diff(outbreak(days + 40, 0.2)[:, 4:], axis=0).T
    chances = np.diff(stats.gamma(25 / 9, scale=9 / 5).cdf(np.arange(41) - 0.5))
    means = {"new_cases": np.convolve(cases, chances)[40 : days + 40], "new_deaths": deaths[40:]}
    random = np.random.default_rng(0)
    table = pd.DataFrame({name: random.negative_binomial(30, 30 / (30 + m)) for name, m in means.items()})
    rates = {"sigma": SIGMA, "gamma": GAMMA, "omega": OMEGA}
    rates |= {"beta": {"guess": BETA, "drift": {}}, "mu": {"guess": MU, "drift": {}}}
    keys = {"model.dynamics": "SEIRSD", "model.rates": rates, "model.delays.cases": DELAY}
    keys |= {"data.population": POPULATION, "data.horizon": 28}
    keys |= LAST_STAGE_ALONE
    return table.assign(date=pd.date_range("2001-01-01", periods=days)), "mpox/pinn", keys


def memory(days):
    return None, "mpox/fractional", {"data.simulation.days": days}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _MAXRSS_A_MEGABYTE


def rows_of(method, kind, *shorter):
    """The windows are fitted from the shortest up, so that each sets the process's peak of memory."""
    import epikoop
    from epikoop.inference.laplace import laplace

    def cost(days):
        table, config, keys = {"levels": levels, "counts": counts, "memory": memory}[kind](days)
        keys |= {"model": method} | ({} if method == "PINN" and days > FIRST_FIT else LAST_STAGE_ALONE)
        start = time.process_time()
        fitted = epikoop.fit(table, config, overrides=keys)
        seconds, megabytes = time.process_time() - start, peak_megabytes()
        assert fitted.status == "converged"
        assert abs(fitted.parameters.estimate.get("alpha", 0.9) - 0.9) < 0.002 or days == FIRST_FIT
        start = time.process_time()
        laplace(fitted.method)
        return np.array([seconds, time.process_time() - start, megabytes])

    at_first = cost(FIRST_FIT) * [0, 0, 1]
    costs = {days: cost(days) - at_first for days in sorted([*shorter, *(10 * days for days in shorter)])}
    for days in shorter:
        row = {"Fit": f"{method}, {kind}", "Days": f"{days:,} to {10 * days:,}"}
        pairs = zip(["Seconds", "Intervals alone", "MB added"], costs[days], costs[10 * days], strict=True)
        row |= {
            name: f"{cell(a)} to {cell(b)}" + (f" ({b / a:.1f} times)" if a else "") for name, a, b in pairs
        }
        yield row | {"Peak MB": costs[10 * days][2] + at_first[2]}


def measure() -> list[dict]:
    return [row for case in CASES for row in json.loads(run(sys.executable, __file__, *case).printed)]


if __name__ == "__main__":
    print(json.dumps(list(rows_of(*sys.argv[1:3], *map(int, sys.argv[3:])))))
