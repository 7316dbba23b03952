"""EDMD against PyDMD on the same lifted snapshots of the SIRSD model."""

import time
import timeit
import tracemalloc
import warnings

import numpy as np
from pydmd import DMD
from threadpoolctl import threadpool_limits

from epikoop.koopman import edmd
from epikoop.koopman.dictionaries import dictionary
from epikoop.model.declaration import Model
from epikoop.model.system import System
from epikoop.simulate import reference


def cost(run):
    """Seconds, and megabytes at the peak beyond the snapshots themselves."""
    seconds = min(timeit.repeat(run, timer=time.process_time, number=1, repeat=3))
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def compare(snapshots):
    model = Model.named("SIRSD")
    times = np.linspace(0, 200, snapshots)
    states = reference.solve(
        System(model), np.array([0.9, 0.1, 0, 0]), np.array([0.5, 0.08, 0.01, 0.005]), times
    )
    lifted = dictionary(model, "d2")(states)
    rank = edmd.fit_operator(lifted).rank
    seconds, megabytes = cost(lambda: np.linalg.eig(edmd.fit_operator(lifted).matrix))
    with warnings.catch_warnings(action="ignore"):  # PyDMD remarks on the condition number
        peer_seconds, peer_megabytes = cost(lambda: DMD(svd_rank=rank).fit(lifted.T))
    return {
        "snapshots": snapshots,
        "seconds": seconds,
        "MB": megabytes,
        "PyDMD seconds": peer_seconds,
        "PyDMD MB": peer_megabytes,
        "times faster": peer_seconds / seconds,
    }


@threadpool_limits.wrap(limits=1)
def measure() -> list[dict]:
    return [compare(snapshots) for snapshots in (10_000, 100_000, 1_000_000)]


if __name__ == "__main__":
    print(*measure(), sep="\n")
