"""Forecasts from few cases, and the chance that the outbreak is over, against what then happened."""

import numpy as np
from _towns import Town

SLOW = True
OUTBREAKS, FILTERED = 60, 10
TOWNS = [Town(1000, 2, 91), Town(100_000, 0.8, 56, infected=30)]


def scores(run, weeks):
    """The share of `weeks` in the 95% intervals, and the WIS, which is twice the mean pinball loss."""
    table = run.forecast.pivot(index="output_type_id", columns="horizon", values="value")
    misses, levels = weeks - table.to_numpy(), table.index.to_numpy()[:, None]
    covered = (table.loc[0.025] <= weeks) & (weeks <= table.loc[0.975])
    return covered.mean(), 2 * np.maximum(levels * misses, (levels - 1) * misses).mean()


def row(town):
    random, found, chances, gaps = np.random.default_rng(0), [], [], []
    for cases, goes_on in town.outbreaks(OUTBREAKS, fewest=20):
        plain, run = (town.fit(cases, process) for process in ("none", "demographic"))
        found.append([scores(one, cases[town.days :].reshape(-1, 7).sum(axis=1)) for one in (plain, run)])
        chances.append((run.metrics.get("chance_over", 0), not goes_on))
        if len(gaps) < FILTERED:
            around = run.parameters.loc["R0", ["lower", "upper"]].to_numpy(float)
            gaps.append(abs(town.posterior(cases, around, random, 500)[2] - chances[-1][0]))
    covered, wis = np.mean(found, axis=0).T
    said, were_over = np.transpose(chances)
    return {
        "Outbreaks": town.name,
        "95% coverage, without the key and with": f"{covered[0]:.2f}, {covered[1]:.2f}",
        "WIS, without and with": f"{wis[0]:.2f}, {wis[1]:.2f}",
        "Mean chance of being over": f"{said.mean():.2f}",
        "Share that were over": f"{were_over.mean():.2f}",
        "Mean gap to the filter's chance": f"{np.mean(gaps):.2f}",
    }


def measure() -> list[dict]:
    return [row(town) for town in TOWNS]
