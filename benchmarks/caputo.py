"""The Caputo layer, forward and backward, against the dense Toeplitz product."""

import time
import timeit

import torch
from torch.profiler import ProfilerActivity, profile

from epikoop.simulate import l1
from epikoop.simulate.caputo import Caputo

STEP = 0.25
LONGEST_DENSE = 4_000  # 128 MB a copy of the matrix


def dense(values, alpha):
    lags = torch.arange(len(values) - 1, dtype=values.dtype)
    weights = l1.weights(lags, alpha, STEP, False, torch, torch.lgamma)
    hankel = torch.nn.functional.pad(weights, (len(lags) - 1, 0)).unfold(0, len(lags), 1)
    return hankel @ values.diff(dim=0).flip(0)


def cost(derivative, points):
    """Seconds, and megabytes at the peak."""
    values = torch.rand(points, 5, dtype=torch.float64, requires_grad=True)
    alpha = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)

    def run():
        torch.autograd.grad(derivative(values, alpha).square().sum(), (values, alpha))

    seconds = min(timeit.repeat(run, timer=time.process_time, number=1, repeat=3))
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
        run()
    events = sorted(trace.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    changes = torch.tensor([event.nbytes() for event in events if event.name() == "[memory]"])
    return seconds, changes.cumsum(0).max().item() / 1e6


def measure() -> list[dict]:
    torch.set_num_threads(1)
    rows = []
    for points in (1_000, LONGEST_DENSE, 10_000, 100_000, 1_000_000):
        seconds, megabytes = cost(Caputo(STEP), points)
        dense_seconds, dense_megabytes = cost(dense, points) if points <= LONGEST_DENSE else (None, None)
        rows.append(
            {
                "points": points,
                "seconds": seconds,
                "MB": megabytes,
                "dense seconds": dense_seconds,
                "dense MB": dense_megabytes,
                "times faster": dense_seconds and dense_seconds / seconds,
            }
        )
    return rows


if __name__ == "__main__":
    print(*measure(), sep="\n")
