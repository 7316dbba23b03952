"""Writes simulated_behaviour.csv: an invented outbreak, in which contacts fall as more people are ill."""

from pathlib import Path

import numpy as np
import pandas as pd

from epikoop.files import write_csv
from epikoop.model.declaration import Model
from epikoop.model.system import System
from epikoop.simulate import reference

POPULATION = 5_000_000
MODEL = {
    "compartments": ["s", "e", "i", "r"],
    "define": {"contacts": "0.3 + 0.7 / (1 + (i / 0.005)^3)"},
    "flows": [
        {"source": "s", "target": "e", "rate": "beta * contacts", "infectors": ["i"]},
        {"source": "e", "target": "i", "rate": "sigma"},
        {"source": "i", "target": "r", "rate": "gamma"},
    ],
}

if __name__ == "__main__":
    dates = pd.date_range("2024-01-01", "2024-07-21")
    start = np.array([POPULATION - 100, 50, 50, 0]) / POPULATION
    rates = np.array([0.5, 1 / 3, 0.2])
    states = reference.solve(System(Model.parse(MODEL)), start, rates, np.arange(len(dates) + 1.0))
    means = np.diff(states[:, 2:].sum(axis=1)) * POPULATION
    cases = np.random.default_rng(0).negative_binomial(100, 100 / (100 + means))
    write_csv(
        Path(__file__).with_name("simulated_behaviour.csv"), pd.DataFrame({"date": dates, "cases": cases})
    )
