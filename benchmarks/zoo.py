"""The example models from guesses that are off by a factor of two, against scipy started at the truth."""

import time

import numpy as np
from _zoo import ZOO

import epikoop

SLOW = True
DATA_SETS = 10
ON_ITS_OPERATOR = {"model": "KPINN", "model.schedule.levenberg_marquardt": None}
METHODS = {
    "`PINN`": ({"model": "PINN"}, ZOO, DATA_SETS),
    "`LeastSquares`": ({"model": "LeastSquares"}, ZOO, DATA_SETS),
    "`KPINN`, on its operator alone": (ON_ITS_OPERATOR, ["saturating", "predator_prey"], 2),
}


def trial(name, keys, seed):
    """The largest gap to the optimum, that of R0 to its closed form, and the seconds."""
    animal = ZOO[name]
    table = animal.table(noise=0.03, seed=seed)
    optimum = animal.optimum(table)
    factors = np.random.default_rng(seed).choice([0.5, 2], len(optimum))
    guesses = {
        f"model.rates.{rate}.guess": float(factor * animal.truth[rate])
        for rate, factor in zip(optimum, factors, strict=True)
        if rate not in animal.fixed
    }
    start = time.process_time()
    found = epikoop.fit(table, f"examples/{name}", overrides=keys | guesses).parameters.estimate
    seconds = time.process_time() - start
    of_r0 = abs(found["R0"] / animal.r0(**found[list(optimum)]) - 1) if animal.r0 else np.nan
    return max(abs(found[rate] / best - 1) for rate, best in optimum.items()), of_r0, seconds


def measure() -> list[dict]:
    rows = []
    for method, (keys, names, count) in METHODS.items():
        for name in names:
            gaps, of_r0, seconds = np.transpose([trial(name, keys, seed) for seed in range(count)])
            rows.append(
                {
                    "Method": method,
                    "Model": f"`{name}`",
                    "Within 2%": f"{(gaps < 0.02).sum()} of {count}",
                    "Largest gap": f"{gaps.max():.3%}",
                    "R0 against its closed form": "" if np.isnan(of_r0[0]) else f"{of_r0.max():.0e}",
                    "CPU s, median": float(np.median(seconds)),
                }
            )
    return rows
