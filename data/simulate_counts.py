"""Writes simulated_counts.csv: an invented outbreak in an invented place of two million people."""

from pathlib import Path

import numpy as np
import pandas as pd

from epikoop.files import write_csv
from epikoop.runs.config import Config
from epikoop.simulate import reference

POPULATION = 2_000_000
REPRODUCTION = {0: 1.6, 35: 1.6, 49: 0.8, 77: 0.8, 98: 1.25, 147: 0.95}  # day: beta / gamma
WEEKDAYS = np.array([1.25, 1.15, 1.1, 1.05, 1.0, 0.8, 0.65])  # from Monday


def rates(day: float) -> np.ndarray:
    beta = 0.2 * np.interp(day, list(REPRODUCTION), list(REPRODUCTION.values()))
    return np.array([beta, 1 / 3, 0.2, 0.003, 1 / 14])


if __name__ == "__main__":
    system = Config.load("surveillance").method().system
    dates = pd.date_range("2023-12-31", "2024-05-25")
    days = np.arange(len(dates) + 1.0)
    start = np.array([0, 60, 70, 0, 1, 0]) / POPULATION
    start[0] = 1 - start.sum()
    states = reference.solve(system, start, rates, days)
    # Whoever has left s and e has been a case.
    means = np.diff([1 - states[:, :2].sum(axis=1), states[:, -1]]) * POPULATION * WEEKDAYS[dates.day_of_week]
    cases, deaths = np.random.default_rng(0).negative_binomial(100, 100 / (100 + means))
    table = pd.DataFrame({"date": dates, "location": "Simulated", "cases": cases, "deaths": deaths})
    write_csv(Path(__file__).with_name("simulated_counts.csv"), table)
