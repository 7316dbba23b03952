"""Contacts as a network of prevalence, on counts from known laws that scipy simulates."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import epikoop

SLOW = True
POPULATION, BETA, SIGMA, GAMMA = 5e6, 0.45, 1 / 3, 1 / 5
DAYS, WEEKS_AHEAD, NOISE = 120, 12, 0.1
DATA_SETS, WITH_DRIFT = 50, 10
LAWS = {  # each with the name that the report has for its kind
    "`1 / (1 + (i / 0.008)^2)`": (lambda i: 1 / (1 + (i / 0.008) ** 2), "Hill"),
    "`exp(-100 * i)`": (lambda i: np.exp(-100 * i), "exponential"),
    "`0.3 + 0.7 / (1 + (i / 0.005)^6)`": (
        lambda i: 0.3 + 0.7 / (1 + (i / 0.005) ** 6),
        "Hill with a plateau",
    ),
    "`0.5 + 0.5 / (1 + (i / 0.004)^4)`": (
        lambda i: 0.5 + 0.5 / (1 + (i / 0.004) ** 4),
        "Hill with a plateau",
    ),
    "no effect": (np.ones_like, "no effect"),
}
NETWORK = Path(__file__).parents[1] / "data" / "behaviour.yaml"


def outbreak(law):
    """The prevalence on each day that is fitted, and the mean count of each day."""

    def slopes(_, state):
        s, e, i, _ = state
        infections = BETA * law(i) * s * i
        return -infections, infections - SIGMA * e, SIGMA * e - GAMMA * i, SIGMA * e

    days = np.arange(DAYS + 7 * WEEKS_AHEAD + 1)
    start = [1 - 2e-5, 1e-5, 1e-5, 0]
    *_, prevalence, cases = solve_ivp(slopes, days[[0, -1]], start, t_eval=days, rtol=1e-9, atol=1e-14).y
    return prevalence[:DAYS], POPULATION * np.diff(cases)


def fitted(means, seed, config):
    """The run, and the error of the logarithm of each week ahead."""
    random = np.random.default_rng(seed)
    counts = random.poisson(means[:DAYS] * random.gamma(NOISE**-2, NOISE**2, DAYS))
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=DAYS), "new_cases": counts})
    run = epikoop.fit(table, config, population=POPULATION, end=None, horizon=7 * WEEKS_AHEAD)
    medians = run.forecast.query("output_type_id == 0.5 and target == 'inc case'").value.to_numpy()
    return run, np.abs(np.log((medians + 1) / (means[DAYS:].reshape(-1, 7).sum(axis=1) + 1)))


def outcome(law, prevalence, means, seed):
    start = time.process_time()
    run, errors = fitted(means, seed, NETWORK)
    seconds, curve = time.process_time() - start, run.networks["contacts"]
    # The middle 80% of the days' inputs, and of their range.
    ends = np.r_[np.quantile(prevalence, [0.1, 0.9]), prevalence.min() + np.ptp(prevalence) * np.r_[0.1, 0.9]]
    middle = np.linspace(ends.min(), ends.max(), 200)
    transmission = run.parameters.estimate["beta"] * np.interp(middle, curve.i, curve.estimate)
    truth = law(curve.i) / law(run.method.networks["contacts"].parts.reference)
    named = run._fit.laws["contacts"]
    return {
        "error": np.abs(transmission / (BETA * law(middle)) - 1).max(),
        "height": curve.estimate.max() / curve.estimate.min() - 1,
        "held": ((curve.lower <= truth) & (truth <= curve.upper)).mean(),
        "forecast": errors.mean(),
        "last week": errors[-1],
        "law": named and named.name,
        "seconds": seconds,
    }


def row(title, law, kind):
    prevalence, means = outbreak(law)
    found = pd.DataFrame([outcome(law, prevalence, means, seed) for seed in range(DATA_SETS)])
    drift = [fitted(means, seed, "surveillance")[1][-1] for seed in range(WITH_DRIFT)]
    is_flat = kind == "no effect"  # then the error is how far the curve is from flat
    error, allowed = (found.height, 0.05) if is_flat else (found.error, 0.1)
    return {
        "True law": title,
        "Largest error, mean": f"{error.mean():.1%}",
        "Worst": f"{error.max():.1%}",
        "Within 10%, or flat to 5%": f"{(error <= allowed).sum()} of {DATA_SETS}",
        "Band holds the truth": f"{found.held.mean():.2f}",
        "Log counts, weeks 1 to 12": f"{found.forecast.mean():.3f}",
        "Week 12": f"{found['last week'].mean():.3f}",
        "Week 12 by drift": f"{np.mean(drift):.2f}",
        "Its kind is named": int((found.law == kind).sum()),
        "CPU seconds": f"{found.seconds.mean():.1f}",
    }


def measure() -> list[dict]:
    return [row(title, *law) for title, law in LAWS.items()]
