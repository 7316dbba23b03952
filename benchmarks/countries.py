"""The three COVID-19 configs on the JHU series, each as a whole process."""

import json
import tempfile
from pathlib import Path

import pandas as pd
from _process import EPIKOOP, jhu, run

NEEDS_DATA = True


def country(name, folder):
    cost = run(*EPIKOOP, "train", "--config", f"covid/{name}", "--data.path", jhu(), "--out", folder)
    metrics = json.loads((folder / "results.json").read_text("utf-8"))["metrics"]
    trajectory = pd.read_csv(folder / "trajectory.csv")
    return {
        "Country": name.title(),
        "Median error of weekly cases": f"{metrics['window_median_relative_cases']:.1%}",
        "Of weekly deaths": f"{metrics['window_median_relative_deaths']:.1%}",
        "Effective R first below 1": trajectory.query("r_eff < 1").date.min(),
        **cost.columns(),
    }


def measure() -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        return [country(name, Path(folder, name)) for name in ("germany", "morocco", "sweden")]


if __name__ == "__main__":
    print(*measure(), sep="\n")
