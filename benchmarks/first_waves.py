"""`surveillance` on the first waves of COVID-19: the JHU countries with over 1,000 cases by 1 April 2020."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from epikoop.reading.source import Source
from epikoop.runs.config import Config
from epikoop.runs.execute import in_memory

NEEDS_DATA = SLOW = True
TARGETS = {"cases": "inc case", "deaths": "inc death"}
LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])


def outcomes(reading, cut_off):
    """For each stream and week ahead: the WIS of logarithms, and the 95% interval against the truth."""
    fit = in_memory(Config.load("surveillance", {"data.end": cut_off.date()}), reading)
    bands = fit.forecast.pivot(index=["target", "horizon"], columns="output_type_id", values="value")
    for stream, target in TARGETS.items():
        daily = reading.table[reading.table.stream == stream].set_index("end").value
        for horizon, band in bands.loc[target, LEVELS].iterrows():
            total = daily[daily.index > cut_off].iloc[7 * horizon - 7 : 7 * horizon].sum()
            errors = np.log1p(band.to_numpy()) - np.log1p(max(total, 0))
            yield {
                "stream": stream,
                "horizon": horizon,
                "wis": 2 * np.maximum((1 - LEVELS) * errors, -LEVELS * errors).mean(),
                "ratio": np.exp(errors[-1] - errors[0]),
                "side": int(total > band[0.975]) - int(total < band[0.025]),
            }


def row(label, part):
    cases = part[part.stream == "cases"]
    return {
        "Weeks after the hundredth case": label,
        "WIS of log cases": f"{cases.wis.mean():.3f}",
        "Week 4, upper end over lower": cases.ratio[cases.horizon == 4].median(),
        **{f"Inside, {name}": f"{(rows.side == 0).mean():.2f}" for name, rows in part.groupby("stream")},
        "Truth above": f"{(part.side > 0).mean():.2f}",
        "Truth below": f"{(part.side < 0).mean():.2f}",
    }


def measure() -> list[dict]:
    source = Source(Path(os.environ["EPIKOOP_DATA"]) / "jhu", Config.load("surveillance").data)
    found = []
    for reading in map(source.select, source.locations):
        totals = reading.table[reading.table.stream == "cases"].set_index("end").value.cumsum()
        if totals["2020-04-01"] > 1000:
            for weeks in (1, 2, 3, 4):
                cut_off = (totals >= 100).idxmax() + pd.Timedelta(weeks=weeks)
                task = {"location": reading.location, "weeks": weeks}
                found += [task | outcome for outcome in outcomes(reading, cut_off)]
    table = pd.DataFrame(found)
    parts = [*table.groupby("weeks"), (f"All, in {table.location.nunique()} countries", table)]
    return [row(*part) for part in parts]
