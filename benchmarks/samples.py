"""Whether joint samples hold real four-week totals and changes, beside weeks that are drawn independently."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from _flusight import OWN

import epikoop

NEEDS_DATA = SLOW = True
PLACES = ["06", "12", "17", "25", "27", "36", "39", "48", "53", "55"]
CUT_OFFS = ["2024-11-30", "2024-12-28", "2025-01-25", "2025-02-22", "2025-03-22"]


def levels(run):
    """Where the total, and the last week less the first, fell among the paths: as drawn, and shuffled."""
    paths = run.samples(1000).pivot(index="output_type_id", columns="horizon", values="value").to_numpy()
    weeks = run.fitted.observed[run.fitted.held_out].to_numpy()[:4]
    sums = np.array([[1, 1, 1, 1], [-1, 0, 0, 1]]).T
    shuffled = np.random.default_rng(0).permuted(paths, axis=0)
    return [(own @ sums < weeks @ sums).mean(axis=0) for own in (paths, shuffled)]


def measure() -> list[dict]:
    found = []
    with TemporaryDirectory() as folder:
        first = {"data.location": PLACES[0], "data.end": CUT_OFFS[0]}
        epikoop.fit(config="seasonal", overrides=OWN | first, out=Path(folder, "learned"))
        for place, cut_off in pd.MultiIndex.from_product([PLACES, CUT_OFFS]):
            keys = {
                "data.location": place,
                "data.end": cut_off,
                "learner.checkpoint": Path(folder, "learned"),
            }
            found.append(levels(epikoop.fit(config="seasonal", overrides=OWN | keys)))
    off_centre = np.abs(np.array(found) - 0.5)
    return [
        {"Weeks drawn": name}
        | {
            f"{what}: 50% and 90% coverage": ", ".join(
                f"{(off_centre[:, way, at] <= width / 2).mean():.2f}" for width in (0.5, 0.9)
            )
            for at, what in enumerate(("Total", "Change"))
        }
        for way, name in enumerate(("jointly", "independently"))
    ]
