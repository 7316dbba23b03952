"""The band of R through a lockdown and its easing, from simulated cases with a known delay."""

import numpy as np
from _outbreaks import DELAY, POPULATION, lockdown

import epikoop

SLOW = True
OUTBREAKS = 30
NOISES = {"Poisson": 0, "10% more": 0.1}


def outcome(seed, days_to_change, dispersion):
    """Over all days: the mean error of R, the mean width of its band, and the share that this holds."""
    table, true = lockdown(seed, days_to_change, dispersion)
    run = epikoop.fit(table, population=POPULATION, window=None, overrides={"model.delays.cases": DELAY})
    lower, estimate, upper = run.trajectory[["r_eff_lower", "r_eff", "r_eff_upper"]][: len(true)].T.to_numpy()
    return np.mean([abs(estimate - true), upper - lower, (lower <= true) & (true <= upper)], axis=1)


def measure() -> list[dict]:
    rows = []
    for days in (7, 1):
        for noise, dispersion in NOISES.items():
            means = np.mean([outcome(seed, days, dispersion) for seed in range(OUTBREAKS)], axis=0)
            figures = zip(("Mean error of R", "Mean width", "Covered"), means, strict=True)
            rows.append(
                {"Days that a change takes": days, "Noise": noise} | {k: f"{v:.2f}" for k, v in figures}
            )
    return rows
