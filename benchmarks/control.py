"""The schedule that docs/guide-control.md finds through the operator, against scipy's on the equations."""

import contextlib
import re
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import minimize

GUIDE = Path(__file__).parents[1] / "docs" / "guide-control.md"


def by_the_guide():
    """The names that its code leaves behind, and the seconds of its last block, which is the search."""
    blocks = re.findall(r"^```\w+\n(.*?)^```", GUIDE.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("control.yaml").write_text(blocks[0])
        for block in blocks[1:]:
            start = time.process_time()
            exec(block, names)
    return names, time.process_time() - start


def prevalence(guide, cuts):
    gamma = guide["run"].parameters.estimate["gamma"]

    def change(x, _, beta):
        return [-beta * x[0] * x[1], (beta * x[0] - gamma) * x[1]]

    weeks = [guide["today"].numpy()[None, :2]]
    for cut in cuts:
        settings = {"args": (guide["beta"] * (1 - cut),), "rtol": 1e-10, "atol": 1e-12}
        weeks.append(odeint(change, weeks[-1][-1], np.arange(8.0), **settings)[1:])
    return np.concatenate(weeks)[:, 1]


def by_scipy(guide):
    start, weeks = time.process_time(), guide["WEEKS"]
    under_the_cap = {"type": "ineq", "fun": lambda cuts: 1 - prevalence(guide, cuts) / guide["CAP"]}
    bounds = [(0, guide["DEEPEST"])] * weeks
    found = minimize(lambda cuts: cuts @ cuts, [0.5] * weeks, bounds=bounds, constraints=under_the_cap)
    return found.x, time.process_time() - start


def measure() -> list[dict]:
    guide, seconds = by_the_guide()
    found = {
        "the operator, by gradient": (guide["cuts"], seconds),
        "the equations, by scipy": by_scipy(guide),
    }
    return [
        {
            "Schedule from": name,
            "Cost": f"{cuts @ cuts:.3f}",
            "Peak over the cap": f"{prevalence(guide, cuts).max() / guide['CAP']:.3f}",
            "CPU s of the search": seconds,
        }
        for name, (cuts, seconds) in found.items()
    ]
