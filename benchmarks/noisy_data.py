"""Errors of the rates at 5% noise, against scipy's least squares on the equations: the statistical limit."""

import time

import numpy as np
import pandas as pd
from _mpox import DAYS, FIRST_GUESS, INITIAL, RATES, errors, solve
from scipy.optimize import least_squares

import epikoop

DATA_SETS, NOISE = 20, 0.05


def by_scipy(observed):
    def residuals(logs):
        rates, others = np.split(np.exp(logs), 2)
        return np.log(solve([1 - others.sum(), *others], rates, 1e-8) / observed).ravel()

    return np.exp(least_squares(residuals, np.log([*FIRST_GUESS, *observed[0, 1:]])).x[:4])


def by_epikoop(config):
    def fit(observed):
        table = pd.DataFrame(observed, columns=list("seird")).assign(t=DAYS)
        return epikoop.fit(table, f"mpox/{config}").parameters.estimate[list(RATES)]

    return fit


def score(fit, data_sets):
    """The root mean square of all relative errors, and the median time."""
    found, seconds = [], []
    for observed in data_sets:
        start = time.process_time()
        found.append(errors(fit(observed)))
        seconds.append(time.process_time() - start)
    return np.sqrt(np.mean(np.square(found))), np.median(seconds)


def measure() -> list[dict]:
    truth = solve(INITIAL, list(RATES.values()))
    data_sets = truth * np.random.default_rng(0).lognormal(0, NOISE, (DATA_SETS, *truth.shape))
    fits = {
        "scipy": by_scipy,
        "PINN": by_epikoop("pinn"),
        "K-PINN": by_epikoop("kpinn"),
        "LeastSquares": by_epikoop("least_squares"),
    }
    scores = {name: score(fit, data_sets) for name, fit in fits.items()}
    least_error, least_seconds = scores["scipy"]
    return [
        {
            "Fit": name,
            "Error of the rates": f"{error:.3%}",
            "Times scipy's error": f"{error / least_error:.3f}",
            "Seconds": seconds,
            "Times scipy's time": seconds / least_seconds,
        }
        for name, (error, seconds) in scores.items()
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
