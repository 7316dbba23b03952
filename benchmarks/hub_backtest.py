"""Every method on the tasks of the European COVID-19 Forecast Hub, beside the hub's ensemble.

`python benchmarks/hub_backtest.py FOLDER` keeps the backtests in FOLDER, and continues them there.
"""

import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from epikoop.cli.main import main
from epikoop.hubs.scores import last_seen, summarise

NEEDS_DATA = SLOW = True
TUNED_ON = ["AT", "CH", "DE", "HU", "IT", "NL", "PT", "SE"]
BASELINE, ENSEMBLE = "EuroCOVIDhub-baseline", "EuroCOVIDhub-ensemble"
ALL, SOME = 21, 231  # days between dates
CONSTANT = ["--model.rates.beta.drift", "null", "--model.rates.mu.drift", "null"]
STUDIES = {
    "PINN": ("PINN", ALL, []),
    "K-PINN": ("KPINN", SOME, []),
    "Fractional PINN": ("FractionalPINN", SOME, ["--model.basis", "tanh", "--model.rivals", "false"]),
    "Least squares": ("LeastSquares", SOME, []),
    "PINN, constant rates": ("PINN", SOME, CONSTANT),
    "EDMD": ("EDMD", SOME, []),
}


def backtest(folder, method, every, overrides):
    """The scores and the fits."""
    hub = Path(os.environ["EPIKOOP_DATA"]) / "eurohub"
    words = [
        *("--data.path", hub / "vintages.csv.gz", "--model", method, *overrides),
        *("--first", "2021-03-08", "--last", "2023-01-30", "--every", every),
        *("--compare", hub / "baseline.csv.gz", hub / "ensemble.csv.gz", "--reference", BASELINE),
        *("--truth", hub / "truth_weekly.csv", "--anomalies", hub / "anomalies.csv"),
        *("--out", folder, "--workers", 1),
    ]
    with redirect_stdout(sys.stderr):
        if code := main(["backtest", *map(str, words)]):
            raise RuntimeError(f"the backtest of {method} exited with {code}")
    return (
        pd.read_csv(folder / "scores.csv", parse_dates=["target_end_date"]),
        pd.read_csv(folder / "fits.csv", parse_dates=["reference_date"]),
    )


def row(tasks, label, model, scores, fits):
    scores = scores[scores.location.isin(fits.location) & last_seen(scores).isin(fits.reference_date)]
    summary = summarise(scores, BASELINE).set_index(["model", "target"]).loc[model]
    cases, deaths = summary.loc["inc case"], summary.loc["inc death"]
    cost = {"Failed": int((fits.status == "failed").sum()), "Seconds a fit": f"{fits.seconds.median():.2f}"}
    return {
        "Tasks": f"{tasks} ({len(fits)})",
        "Forecaster": label,
        "WIS, cases": f"{cases.relative_wis:.3f}",
        "WIS, deaths": f"{deaths.relative_wis:.3f}",
        "95%, cases": f"{cases.coverage_95:.2f}",
        "95%, deaths": f"{deaths.coverage_95:.2f}",
        **({} if model in (ENSEMBLE, "naive") else cost),
    }


def measure(folder=None) -> list[dict]:
    with TemporaryDirectory() as scratch:
        results = {
            label: backtest(Path(folder or scratch, label), *study) for label, study in STUDIES.items()
        }
    some_dates = results["EDMD"][1].reference_date
    subsets = {
        "All": lambda fits: fits,
        "Tuning countries": lambda fits: fits[fits.location.isin(TUNED_ON)],
        "Other countries": lambda fits: fits[~fits.location.isin(TUNED_ON)],
        "Four dates": lambda fits: fits[fits.reference_date.isin(some_dates)],
    }
    rows = []
    for tasks, chosen in subsets.items():
        entries = [
            (label, method, *results[label])
            for label, (method, every, _) in STUDIES.items()
            if every == ALL or tasks == "Four dates"
        ]
        entries.append(("Hub ensemble", ENSEMBLE, *results["PINN"]))
        entries += [("Built-in baseline", "naive", *results["PINN"])] if tasks == "All" else []
        rows += [row(tasks, label, model, scores, chosen(fits)) for label, model, scores, fits in entries]
    return rows


if __name__ == "__main__":
    print(*measure(*sys.argv[1:2]), sep="\n")
