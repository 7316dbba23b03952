"""Time and memory of `epikoop data` on a simulated 200 MB long table, laid out as OWID's."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from _process import EPIKOOP, run

SIZE = 200_000_000
DAYS = pd.date_range("2020-01-01", periods=1500).strftime("%Y-%m-%d")


def write_table(path, rates):
    """Fill `path` with places that each have `rates` columns beside the counts. Returns a place's cases."""
    random = np.random.default_rng(0)
    with path.open("w") as file:
        place = 0
        while file.tell() < SIZE:
            cases = random.poisson(random.uniform(10, 5000), len(DAYS))
            table = {
                "location": f"Place {place}",
                "date": DAYS,
                "new_cases": cases,
                "new_deaths": cases // 50,
            }
            table |= {f"rate_{i}": random.uniform(0, 1000, len(DAYS)).round(3) for i in range(rates)}
            pd.DataFrame(table).to_csv(file, header=place == 0, index=False)
            place += 1
    return f"Place {place - 1}", cases.sum(), place * len(DAYS)


def measure() -> list[dict]:
    results = []
    for rates in (0, 12):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "simulated.csv"
            place, cases, rows = write_table(path, rates)
            cost = run(*EPIKOOP, "data", path, "--location", place)
        lines = cost.printed.splitlines()
        assert sum(int(line.split(",")[3]) for line in lines if ",cases," in line) == cases
        results.append({"Rows": rows, "Columns": 4 + rates, **cost.columns()})
    return results


if __name__ == "__main__":
    print(*measure(), sep="\n")
