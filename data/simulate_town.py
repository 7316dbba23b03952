"""Writes simulated_town.csv: an SEIR outbreak with R0 = 2 among 1,500 people, of which half is reported."""

from pathlib import Path

import numpy as np
import pandas as pd

from epikoop.data.simulation import Simulation

PEOPLE, DAYS = 1500, 126

town = Simulation(
    dynamics="SEIRD",
    rates={"beta": 0.4, "sigma": 1 / 3, "gamma": 0.2, "mu": 0},
    initial_state={"e": 5 / PEOPLE, "i": 5 / PEOPLE},
    population=PEOPLE,
    solver="stochastic",
    seed=0,
)
_, _, infectious, recovered, _ = PEOPLE * town.trajectory(np.arange(DAYS + 1.0)).T
fell_ill = np.diff(infectious + recovered).round().astype(int)
cases = np.random.default_rng(0).binomial(fell_ill, 0.5)
table = pd.DataFrame({"date": pd.date_range("2024-01-07", periods=DAYS), "new_cases": cases})
table.to_csv(Path(__file__).with_name("simulated_town.csv"), index=False)
