"""How often R0 is covered in outbreaks that chance shapes, with demographic noise and without."""

import time

import numpy as np
from _towns import Town

SLOW = True
OUTBREAKS = 60
TOWNS = [
    Town(2000, 2, 42),
    Town(2000, 2, 119),
    Town(20_000, 1.4, 210),
    Town(50_000, 2, 70),
    Town(50_000, 2, 154),
    Town(10_000, 2.5, 49, reported=0.2, has_latency=False),
]


def outcome(town, cases, process):
    start = time.process_time()
    run = town.fit(cases, process)
    estimate, lower, upper = run.parameters.loc["R0", ["estimate", "lower", "upper"]]
    is_warned = any("chance explains" in warning for warning in run.warnings)
    return lower <= town.r0 <= upper, abs(np.log(estimate / town.r0)), is_warned, time.process_time() - start


def row(town):
    found = [
        [outcome(town, cases, p) for p in ("none", "demographic")] for cases, _ in town.outbreaks(OUTBREAKS)
    ]
    covered, error, warned, seconds = np.mean(found, axis=0).T
    return {
        "Outbreaks": town.name,
        "R0 covered without the key": f"{covered[0]:.2f}",
        "With it": f"{covered[1]:.2f}",
        "Error of log R0, without and with": f"{error[0]:.3f}, {error[1]:.3f}",
        "Times the cost": f"{seconds[1] / seconds[0]:.1f}",
        "Failed the χ² test": f"{warned[1]:.2f}",
    }


def measure() -> list[dict]:
    return [row(town) for town in TOWNS]
