"""Three published problems from the middle of their bounds and from random starts, beside pyPESTO with AMICI.

Both get the same starts, in logarithms, and scipy scores both answers. Install the extra `pesto`, or set
`PESTO_PYTHON` to a Python that has it. AMICI needs a C++ compiler.
"""

import json
import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from _process import run
from _zoo import published_misfit

import epikoop
from epikoop.runs.config import Config

NEEDS_DATA = SLOW = True
RANDOM_STARTS = {"rahman": 8, "okuonghae": 5, "giordano": 2}
SLACK = {"rahman": 0.01, "okuonghae": 0.01, "giordano": 0}  # over the published score
# The collection's names, where they are not the configs'.
THEIRS = {
    "rahman": {
        "beta": "infected_moderate_transmission_rate",
        "m1": "infected_normal_transmission_rate_relative",
        "m3": "infected_weak_transmission_rate_relative",
        "alpha": "behavioural_change_rate",
        "delta1": "infected_normal_worsen_rate",
        "delta2": "infected_moderate_worsen_rate",
        "tau": "infected_weak_treatment_rate",
        "rho2": "treated_moderate_improve_rate",
        "rho3": "treated_weak_improve_rate",
    },
    "okuonghae": {
        "beta": "transmission_rate_effective",
        "E0": "exposed_start",
        "A0": "asymptomatic_start",
        "I0": "symptomatic_start",
    },
    "giordano": {"lambda_0": "lam_0", "lambda_22": "lam_22"},
}


def by_epikoop(name, path, rates, starts):
    """For each start, the rates and the seconds."""
    for shares in starts:
        guesses = {
            f"model.rates.{rate}.guess": given["lower"] * (given["upper"] / given["lower"]) ** shares[rate]
            for rate, given in rates.items()
        }
        began = time.process_time()
        try:
            found = epikoop.fit(path, f"petab/{name}", overrides=guesses).parameters.get("estimate", {})
        except epikoop.InputError:
            found = {}
        yield {rate: found[rate] for rate in rates if rate in found}, time.process_time() - began


def by_pesto(name, folder, starts):
    """The same, and the seconds of compiling."""
    theirs = {rate: THEIRS[name].get(rate, rate) for rate in starts[0]}
    with TemporaryDirectory() as scratch:
        listed = Path(scratch, "starts.json")
        listed.write_text(json.dumps([{theirs[rate]: at for rate, at in start.items()} for start in starts]))
        python, script = os.environ.get("PESTO_PYTHON", sys.executable), Path(__file__).with_name("_pesto.py")
        results = json.loads(
            run(python, "-P", script, *folder.glob("*.yaml"), listed).printed.splitlines()[-1]
        )
    fits = [
        ({rate: fit["rates"][its] for rate, its in theirs.items() if its in fit["rates"]}, fit["seconds"])
        for fit in results["fits"]
    ]
    return fits, results["compiling"]


def rows_of(name, count):
    (path,) = Path(os.environ["EPIKOOP_DATA"]).glob(f"petab/{name.title()}*/measurementData*")
    measurements = pd.read_csv(path, sep="\t")
    rates = Config.load(f"petab/{name}").model.init_args["rates"]
    target = (
        published_misfit(name, {rate: rates[rate]["guess"] for rate in rates}, measurements) + SLACK[name]
    )
    shares = np.r_[np.full((1, len(rates)), 0.5), np.random.default_rng(0).random((count, len(rates)))]
    starts = [dict(zip(rates, row.tolist(), strict=True)) for row in shares]
    tools = {
        "epikoop": (list(by_epikoop(name, path, rates, starts)), 0.0),
        "pyPESTO": by_pesto(name, path.parent, starts),
    }
    for tool, (fits, compiling) in tools.items():
        scores = np.array(
            [published_misfit(name, found, measurements) if found else np.inf for found, _ in fits]
        )
        reached, seconds = scores <= target, sum(seconds for _, seconds in fits)
        a_success = seconds / reached.sum() if reached.any() else None
        yield {
            "Problem, and target": f"`{name}`, {target:.6g}",
            "Tool": tool,
            "From the middle": f"{scores[0]:.6g}, in {fits[0][1]:.0f} s",
            "Random starts that reach it": f"{reached[1:].sum()} of {count}",
            "CPU s a start": seconds / len(fits),
            "CPU s a success": a_success,
            "With compiling": a_success and a_success + compiling,
        }


def measure() -> list[dict]:
    return [row for name, count in RANDOM_STARTS.items() for row in rows_of(name, count)]
