"""How often a fit reaches the optimum from default guesses, over random rates. `_random_fits.py` has them.

`python benchmarks/optimum.py FOLDER` keeps each tool's results in FOLDER, and reuses them.
"""

import os
import sys
import time
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import torch
from _random_fits import FAMILIES, REACHED, Problem

import epikoop

SLOW = True
SEEDS, DEEPXDE_SEEDS = 12, 1
DEEPXDE_SECONDS = 30
DOUBTS = ("does not fit", "too coarse", "Another optimum", "ran out of steps", "departs from")


@cache
def run_of(problem, method, restarts):
    keys = problem.family.keys | {"model": method, "data.horizon": 0}
    config = keys.pop("config", "mpox/pinn")
    if restarts == 0:
        usual, seconds = run_of(problem, method, None)
        if usual.method.schedule.starts is None:  # it tried no other start anyway
            return usual, seconds
        keys["model.schedule.levenberg_marquardt.restarts"] = 0
    began = time.process_time()
    return epikoop.fit(problem.table, config, overrides=keys), time.process_time() - began


def by_epikoop(method, restarts, problem):
    run, seconds = run_of(problem, method, restarts)
    if run.status == "failed":
        return np.inf, True, seconds
    warned = any(doubt in warning for warning in run.warnings for doubt in DOUBTS)
    return problem.excess(run.parameters.estimate, run.trajectory.iloc[0]), warned, seconds


def by_peer(solve, problem):
    began = time.process_time()
    found = solve(problem)
    seconds = time.process_time() - began
    return problem.excess(found, found), False, seconds


def deepxde(problem):
    """The best set-up of `peers.py`, a network of logarithms, with a third layer and more steps."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    dde.config.set_default_float("float64")
    dde.config.set_random_seed(problem.seed)
    animal, guesses = problem.animal, problem.family.guesses
    rates = {name: dde.Variable(float(np.log(guess))) for name, guess in guesses.items()}
    deadline = time.process_time() + DEEPXDE_SECONDS
    span, people = animal.times[-1], animal.people
    start = animal.at(dict(zip(problem.names, np.exp(problem.first_guess), strict=True)))[1]
    first, targets = torch.tensor(start.clip(min=1e-6)).log(), torch.tensor(np.log(problem.seen.to_numpy()))

    def logs_of(_, raw):
        logs = first + 3 * raw
        return torch.cat([logs[:, :people].log_softmax(1), logs[:, people:]], 1)

    def residuals(times, logs):
        if time.process_time() > deadline:
            raise TimeoutError
        slopes = torch.cat([dde.grad.jacobian(logs, times, i=at) for at in range(len(start))], 1)
        states = logs.exp()
        change = animal.slope(*states.T, **animal.truth | {name: rate.exp() for name, rate in rates.items()})
        levels = animal.seen(*states.T)
        seen = torch.stack([levels[name] for name in problem.seen], 1).log()
        return [slopes - torch.stack(change, 1) / states, seen - targets]

    data = dde.data.PDE(dde.geometry.TimeDomain(0, span), residuals, [], anchors=animal.times[:, None])
    network = dde.nn.FNN([1, 20, 20, 20, len(start)], "tanh", "Glorot normal")
    network.apply_feature_transform(lambda times: 4 * (20 * times / span).log1p() / np.log(21) - 2)
    network.apply_output_transform(logs_of)
    model = dde.Model(data, network)
    common = {"external_trainable_variables": list(rates.values()), "verbose": 0}
    model.compile("adam", lr=1e-2, loss_weights=[1, 1], **common)
    model.train(iterations=500, verbose=0)
    dde.optimizers.set_LBFGS_options(maxcor=50, gtol=0, maxiter=1500)
    model.compile("L-BFGS", loss_weights=[1e10, 1e8], **common)
    with suppress(TimeoutError):
        model.train(verbose=0)
    found = dict(zip(animal.start, np.exp(model.predict(np.zeros((1, 1)))[0]), strict=True))
    found |= {name: np.exp(rate.item()) for name, rate in rates.items()}
    return {name: np.nan_to_num(value, nan=1.0) for name, value in found.items()}


GROUPS = {  # the tools that share their fits, and how many seeds they get
    "pinn": (
        {"`PINN`": partial(by_epikoop, "PINN", None), "`PINN`, one start": partial(by_epikoop, "PINN", 0)},
        SEEDS,
    ),
    "least_squares": (
        {
            "`LeastSquares`": partial(by_epikoop, "LeastSquares", None),
            "`LeastSquares`, one start": partial(by_epikoop, "LeastSquares", 0),
        },
        SEEDS,
    ),
    "scipy": ({"scipy": partial(by_peer, Problem.by_scipy)}, SEEDS),
    "deepxde": ({"DeepXDE": partial(by_peer, deepxde)}, DEEPXDE_SEEDS),
}


def outcomes(group, folder):
    path = Path(folder, f"{group}.csv")
    if not path.exists():
        (tools, seeds), rows = GROUPS[group], []
        for case in ((name, partly, seed) for seed in range(seeds) for name in FAMILIES for partly in (0, 1)):
            problem = Problem(*case)
            rows += [(tool, *case, *fit(problem)) for tool, fit in tools.items()]
            print(*rows[-len(tools) :], file=sys.stderr, flush=True)
            run_of.cache_clear()
        columns = ["tool", "family", "partly", "seed", "excess", "warned", "seconds"]
        pd.DataFrame(rows, columns=columns).to_csv(path, index=False)
    return pd.read_csv(path)


def measure(folder=None) -> list[dict]:
    with TemporaryDirectory() as scratch:
        table = pd.concat([outcomes(group, folder or scratch) for group in GROUPS])
    table["reached"] = table.excess < REACHED

    def row(label, rows, cell):
        return {"": label} | {tool: cell(own) for tool, own in rows.groupby("tool", sort=False)}

    def count(own):
        return f"{own.reached.sum()} of {len(own)}"

    return [
        *(row(name, rows, count) for name, rows in table.groupby("family", sort=False)),
        *(
            row(f"All, {('fully', 'partly')[at]} observed", rows, count)
            for at, rows in table.groupby("partly")
        ),
        row("All", table, lambda own: f"{own.reached.mean():.1%}"),
        row("Near it: within a χ² of 20", table, lambda own: f"{(own.excess < 20).mean():.1%}"),
        row("Missed with no warning", table, lambda own: int((~own.reached & ~own.warned).sum())),
        row("CPU s, median", table, lambda own: f"{own.seconds.median():.1f}"),
    ]


if __name__ == "__main__":
    print(*measure(*sys.argv[1:2]), sep="\n")
