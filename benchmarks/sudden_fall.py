"""How often the last counts are said to look incomplete, on the European hub's tasks and on cut copies."""

import os
from dataclasses import replace
from datetime import date
from pathlib import Path

import pandas as pd

from epikoop import EpidemicData
from epikoop.data.options import DataOptions
from epikoop.hubs.backtest.dates import DateChoice
from epikoop.hubs.backtest.tasks import Archive

NEEDS_DATA = SLOW = True
# The share of a day's count that is reported, by the days from it to the cut-off.
CUTS = {
    "As published": lambda age: 1,
    "Only half of the last week is in": lambda age: 1 - (age < 7) / 2,
    "30% of what is outstanding comes each day": lambda age: 1 - 0.7 ** (age + 1),
}


def warned(task, reported):
    rows = task.reading.table
    age = (pd.Timestamp(task.cut_off) - rows.end).dt.days
    reading = replace(task.reading, table=rows.assign(value=(rows.value * reported(age)).round()))
    warnings = EpidemicData(reading, window=70, end=task.cut_off).background.warnings
    return any("look incomplete" in warning for warning in warnings)


def measure() -> list[dict]:
    path = Path(os.environ["EPIKOOP_DATA"]) / "eurohub" / "vintages.csv.gz"
    tasks = Archive(DataOptions(path=str(path))).past(DateChoice(date(2021, 3, 8), date(2023, 1, 30), 21))
    rows = []
    for label, reported in CUTS.items():
        chosen = tasks if label == "As published" else tasks[::5]
        count = sum(warned(task, reported) for task in chosen)
        rows.append({"Counts": label, "Tasks": len(chosen), "Warned": f"{count} ({count / len(chosen):.1%})"})
    return rows


if __name__ == "__main__":
    print(*measure(), sep="\n")
