"""Two local workers against one, on the fits of a backtest. It needs two idle cores."""

import time
from datetime import date, timedelta
from pathlib import Path

from threadpoolctl import threadpool_limits

from epikoop.parallel import run_all
from epikoop.runs.config import Config
from epikoop.runs.execute import in_memory

COUNTS = Path(__file__).parents[1] / "data" / "simulated_counts.csv"
FIRST_CUT_OFF = date(2024, 3, 9)
FITS = 200


def fit(number):
    end = FIRST_CUT_OFF + timedelta(number % 70)
    keys = {"data.path": COUNTS, "data.population": 2e6, "data.end": end}
    return in_memory(Config.load("surveillance", keys)).parameters.estimate.to_dict()


def finishing_times(workers, fits):
    start, times, results = time.perf_counter(), [], {}
    for task, result in run_all(fit, range(fits), workers):
        if isinstance(result, Exception):
            raise result
        times.append(time.perf_counter() - start)
        results[task] = result
    return times, results


@threadpool_limits.wrap(limits=1)
def measure(fits: int = FITS) -> list[dict]:
    """One worker is this process, which has its imports behind it. Two must first make theirs."""
    fit(0)
    (one, expected), (two, results) = finishing_times(1, fits), finishing_times(2, fits)
    warm = fits // 10
    return [
        {
            "fits": fits,
            "seconds, 1 worker": one[-1],
            "seconds, 2 workers": two[-1],
            "times faster": one[-1] / two[-1],
            "times faster once started": (one[-1] - one[warm]) / (two[-1] - two[warm]),
            "same results": results == expected,
        }
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
