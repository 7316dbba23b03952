"""Three published problems from their published parameters. scipy solves each answer again, and scores it."""

import os
import time
from pathlib import Path

import pandas as pd
from _zoo import published_misfit

import epikoop
from epikoop.runs.config import Config

NEEDS_DATA = SLOW = True
SCORES = dict.fromkeys(["rahman", "okuonghae"], "negative log-likelihood") | {"giordano": "sum of squares"}


def measure() -> list[dict]:
    rows = []
    for name, score in SCORES.items():
        (path,) = Path(os.environ["EPIKOOP_DATA"]).glob(f"petab/{name.title()}*/measurementData*")
        measurements = pd.read_csv(path, sep="\t")
        rates = Config.load(f"petab/{name}").model.init_args["rates"]
        published = published_misfit(name, {key: rates[key]["guess"] for key in rates}, measurements)
        row = {"Config": f"`petab/{name}`", "Score": score, "Published": f"{published:.6g}"}
        for method in ("LeastSquares", "PINN"):
            start = time.process_time()
            found = epikoop.fit(path, f"petab/{name}", overrides={"model": method}).parameters.estimate
            seconds = time.process_time() - start
            misfit = published_misfit(name, found[list(rates)].to_dict(), measurements)
            row[f"`{method}`"] = f"{misfit:.6g}, in {seconds:.0f} s"
        rows.append(row)
    return rows
