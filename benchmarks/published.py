"""The shipped examples on three real outbreaks, beside the estimates that others published from them."""

import os
import time
from pathlib import Path

import numpy as np

import epikoop
from epikoop.simulate.daily import solve_daily

NEEDS_DATA = True
EBOLA = "Ebola_outbreak_West_Africa_data.csv"
# The config, its file, the parameter, and what was published.
STUDIES = {
    "San Francisco, 1918": ("san_francisco_1918", "curve-flu1918SF.txt", "R0", "3.16 (3.08 to 3.24)"),
    "Ebola, Guinea": ("ebola_guinea", EBOLA, "R0", "1.51"),
    "Ebola, Sierra Leone": ("ebola_sierra_leone", EBOLA, "R0", "2.53"),
    "Ebola, Liberia": ("ebola_liberia", EBOLA, "R0", "1.59"),
    "Measles, London": ("london_measles", "measles_london.csv", "reporting", "0.488"),
}
YEAR = 365.25


def strongest_period(daily):
    """In years: the peak of the periodogram."""
    power = np.abs(np.fft.rfft(daily - daily.mean(), 16 * len(daily)))
    return 1 / np.fft.rfftfreq(16 * len(daily), 1 / YEAR)[power.argmax()]


def cycle(run):
    """The period of the model on its own: with births and seasons, but with the drift held at its mean."""
    states, values = run._fit.daily_values()
    values["beta"] = np.full_like(values["beta"], np.exp(np.log(values["beta"]).mean()))
    free = solve_daily(run.method.system, states[0], run.method.curves.rates_from(values))
    return strongest_period(free @ run.method.system.levels["i"])


def measure() -> list[dict]:
    folder, rows = Path(os.environ["EPIKOOP_DATA"]) / "outbreaks", []
    for label, (config, file, parameter, published) in STUDIES.items():
        start = time.process_time()
        run = epikoop.fit(folder / file, f"examples/{config}")
        seconds, found = time.process_time() - start, run.parameters.loc[parameter]
        rows.append(
            {
                "Outbreak": label,
                "Config": f"`examples/{config}`",
                "Of": parameter,
                "Published": published,
                "epikoop (95% interval)": f"{found.estimate:#.3g} ({found.lower:#.3g} to {found.upper:#.3g})",
                "CPU s": f"{seconds:.1f}",
            }
        )
    years = {"Of": "cycle, years", "Published": "2", "epikoop (95% interval)": f"{cycle(run):.2f}"}
    return [*rows, {"Outbreak": label, **years}]
