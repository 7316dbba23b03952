"""How often the report supports memory, in simulations with and without it."""

import sys
import time

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.special import expit, gamma

import epikoop
from epikoop.report.memory import findings

SLOW = True
DAYS, POPULATION = 84, 5e6
SIGMA, GAMMA, MU = 1 / 3, 0.2, 0.002
LAST_STAGE_ALONE = {f"model.schedule.{stage}": None for stage in ("pretrain", "joint", "lbfgs")}


def compartments(random, alpha):
    """All five, daily, with 1% to 10% noise, and the Mpox rates times or over up to 1.5."""
    usual = {"beta": 0.25, "sigma": 0.13, "gamma": 0.052, "mu": 0.005}
    rates = {name: float(rate * 1.5 ** random.uniform(-1, 1)) for name, rate in usual.items()}
    simulation = {"rates": rates, "alpha": alpha, "days": DAYS, "noise": random.uniform(0.01, 0.1)}
    keys = {f"data.simulation.{name}": value for name, value in simulation.items()}
    return None, "mpox/fractional", keys | {"data.simulation.seed": int(random.integers(2**31))}


def counts(random, alpha):
    """Weekly cases and deaths. R falls from 1.4 to 2.5 towards 1 within days or weeks, and then swings."""
    first, later = random.uniform(1.4, 2.5), random.uniform(0.6, 1.1)
    day, pace = random.uniform(20, 50), 10 ** random.uniform(0, 1)
    swing, period = random.uniform(0, 0.25), random.uniform(40, 100)

    def change(t, state):
        s, e, i, _, _ = state
        r = (later + (first - later) * expit((day - t) / pace)) * (1 + swing * np.sin(2 * np.pi * t / period))
        infections = r * (GAMMA + MU) * s * i
        return np.array(
            [-infections, infections - SIGMA * e, SIGMA * e - (GAMMA + MU) * i, SIGMA * e, MU * i]
        )

    start = np.array([1 - 2e-4, 1e-4, 1e-4, 0, 0])
    means = POPULATION * np.diff(solved(change, start, alpha)[::7, 3:], axis=0).clip(min=0)
    shape = random.uniform(0.05, 0.15) ** -2
    table = pd.DataFrame(random.poisson(means * random.gamma(shape, 1 / shape, means.shape)))
    table.columns = ["new_cases", "new_deaths"]
    drift = {"sd": float(random.choice([0.1, 0.2, 0.4]))}
    rates = {"beta": {"drift": drift}, "sigma": SIGMA, "gamma": GAMMA, "mu": {"guess": MU}}
    keys = {"model": "FractionalPINN", "model.rates": rates, "data.population": POPULATION}
    return table.assign(date=pd.date_range("2024-01-07", periods=len(table), freq="7D")), "mpox/pinn", keys


def solved(change, start, alpha, steps=50):
    """On each day: by scipy, or with memory by the rectangle rule on the integral equation."""
    if alpha == 1:
        return solve_ivp(change, (0, DAYS), start, t_eval=np.arange(DAYS + 1), rtol=1e-8, atol=1e-14).y.T
    weights = np.diff((np.arange(DAYS * steps + 1) / steps) ** alpha) / gamma(1 + alpha)
    states, slopes = [start], np.zeros((DAYS * steps, len(start)))
    for n in range(DAYS * steps):
        slopes[n] = change(n / steps, states[-1])
        states.append(start + weights[n::-1] @ slopes[: n + 1])
    return np.array(states)[::steps]


STUDIES = {  # the data, the true order and the number of simulations
    "all compartments, no memory": (compartments, 1.0, 50),
    "counts, changing transmission, no memory": (counts, 1.0, 50),
    "all compartments, order 0.9": (compartments, 0.9, 100),
    "counts, changing transmission, order 0.7": (counts, 0.7, 5),
}


def one(study, seed):
    simulate, alpha, _ = STUDIES[study]
    table, config, keys = simulate(np.random.default_rng([list(STUDIES).index(study), seed]), alpha)
    start = time.process_time()
    run = epikoop.fit(table, config, overrides=keys | LAST_STAGE_ALONE | {"data.horizon": 0})
    order = run.parameters.loc["alpha"]
    found = {
        "evidence": run.metrics.get("memory_evidence", np.nan),
        "verdict": next((headline for headline, _ in findings(run._fit)), ""),
        "order": order.estimate,
        "covered": order.lower <= alpha <= order.upper,
        "seconds": time.process_time() - start,
    }
    print(study, seed, run.status, found, file=sys.stderr, flush=True)
    return found


def measure() -> list[dict]:
    rows = []
    for study, (_, _, count) in STUDIES.items():
        found = pd.DataFrame([one(study, seed) for seed in range(count)])
        yes, no = (
            int((found.verdict == f"Memory is {word}.").sum()) for word in ("supported", "not supported")
        )
        rows.append(
            {"Data": study, "Simulations": count, "Supported": yes, "Cannot be told": count - yes - no}
            | {"Not supported": no, "Median order": found.order.median()}
            | {"Intervals that hold the order": int(found.covered.sum()), "Seconds": found.seconds.median()}
        )
    return rows
