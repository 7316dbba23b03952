"""The intervals of R0 under demographic noise, beside those of a particle filter on the same outbreaks."""

import numpy as np
from _towns import Town

SLOW = True
OUTBREAKS = 8
TOWNS = [
    Town(2000, 2, 42),
    Town(2000, 2, 98),
    Town(20_000, 1.4, 140),
    Town(5000, 2, 42, 0.8, has_latency=False),
]


def row(town):
    random, found = np.random.default_rng(0), []
    for cases, _ in town.outbreaks(OUTBREAKS):
        ours, plain = (
            town.fit(cases, process).parameters.loc["R0", ["lower", "upper"]].to_numpy(float)
            for process in ("demographic", "none")
        )
        found.append(np.log([town.posterior(cases, ours, random)[:2], ours, plain]))
    (exact, ours, plain), centres = np.diff(found)[..., 0].T, np.mean(found, axis=2).T
    ratios = ours / exact
    return {
        "Outbreaks": town.name,
        "Width over the filter's": f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
        "Without the key": f"{np.median(plain / exact):.2f}",
        "Centres apart, in the filter's sd": f"{np.mean(np.abs(centres[1] - centres[0]) / exact * 3.92):.2f}",
    }


def measure() -> list[dict]:
    return [row(town) for town in TOWNS]
