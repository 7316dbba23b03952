"""The stochastic simulator beside epydemix. EPYDEMIX_PYTHON may name another interpreter that has it."""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
from _process import run
from _towns import SEIR
from scipy.optimize import brentq

from epikoop.data.simulation import Simulation

PEOPLE, DAYS, RUNS = 100_000, 300, 500
RATES = {"beta": 0.4, "sigma": 1 / 3, "gamma": 0.2}
R0 = RATES["beta"] / RATES["gamma"]
FINAL_SIZE = brentq(lambda share: 1 - np.exp(-R0 * share) - share, 0.1, 1)
STEPS = (1.0, 0.25)


def ours(runs, step):
    keys = {"dynamics": SEIR, "rates": RATES, "initial_state": {"i": 1 / PEOPLE}, "population": PEOPLE}
    began = time.process_time()
    simulation = Simulation.parse(keys | {"solver": "stochastic", "step": step}, "simulation")
    states = simulation.trajectories(np.arange(DAYS + 1.0), runs, seed=0)
    return time.process_time() - began, PEOPLE * (1 - states[:, -1, 0])


def measure() -> list[dict]:
    tasks = [(runs, step) for step in STEPS for runs in (*[1] * 5, RUNS)]
    python, script = (
        os.environ.get("EPYDEMIX_PYTHON", sys.executable),
        Path(__file__).with_name("_epydemix.py"),
    )
    printed = run(python, script, json.dumps([PEOPLE, list(RATES.values()), DAYS, tasks])).printed
    found = {"epydemix": json.loads(printed.splitlines()[-1]), "epikoop": [ours(*task) for task in tasks]}
    rows = []
    for at, step in enumerate(STEPS):
        own = {name: results[6 * at : 6 * at + 6] for name, results in found.items()}
        seconds = {name: np.array([min(s for s, _ in six[:5]), six[5][0]]) for name, six in own.items()}
        for name, six in own.items():
            sizes = np.array(six[5][1]) / PEOPLE
            error = np.median(sizes[sizes > 0.01]) / FINAL_SIZE - 1
            speed = seconds["epydemix"] / seconds[name]
            rows.append(
                {
                    "Simulator": name,
                    "Step, days": step,
                    "One run, ms": round(1000 * seconds[name][0]),
                    f"{RUNS} runs, seconds": seconds[name][1],
                    "Times as quick, one and all": f"{speed[0]:.1f}, {speed[1]:.0f}",
                    "Died out": f"{np.mean(sizes < 0.01):.2f}",
                    "Error of the others' final size": f"{error:+.1%}",
                }
            )
    return rows
