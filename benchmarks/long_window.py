"""Germany's counts over 100 and 1,000 days. Each window is fitted in a process of its own."""

import gc
import sys
import time
import timeit
from datetime import date, timedelta

from _process import jhu, run

NEEDS_DATA = True
FIRST_DAY = date(2020, 3, 1)


def fit(method, days):
    """Prints the seconds of `epikoop.fit`, those of them spent on reading the files, and the error."""
    import epikoop

    epikoop.fit(config="mpox/pinn")  # the first fit of a process pays for imports
    end, runs = FIRST_DAY + timedelta(days - 1), []

    def whole():
        runs.append(
            epikoop.fit(
                jhu(),
                "covid/germany",
                start=FIRST_DAY,
                end=end,
                overrides={"model.class_path": f"epikoop.{method}"},
            )
        )

    def reading():
        return epikoop.EpidemicData(path=jhu(), location="Germany", start=FIRST_DAY, end=end).observations

    repeats = {whole: 3 if days < 500 else 1, reading: 3}
    seconds = [
        min(timeit.repeat(work, "gc.enable()", time.process_time, n, 1, {"gc": gc}))
        for work, n in repeats.items()
    ]
    assert runs[0].status == "converged"
    print(*seconds, runs[0].metrics["window_median_relative_cases"])


def measure() -> list[dict]:
    rows = []
    for method in ("PINN", "KPINN"):
        for days in (100, 1000):
            cost = run(sys.executable, __file__, method, days)
            seconds, reading, error = map(float, cost.printed.split())
            if days == 100:
                short, short_reading = seconds, reading
            rows.append(
                {
                    "Fit": method,
                    "Days": days,
                    "Seconds": seconds,
                    "Times 100 days": seconds / short,
                    "The same without reading the files": (seconds - reading) / (short - short_reading),
                    "Peak MB": cost.megabytes,
                    "Median error of weekly cases": f"{error:.1%}",
                }
            )
    return rows


if __name__ == "__main__":
    fit(sys.argv[1], int(sys.argv[2]))
