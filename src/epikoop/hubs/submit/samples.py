"""Samples for a hub: as many as it takes, in its own weeks and units, and numbered as it groups them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epikoop.errors import InputError
from epikoop.hubs.submit.tasks_json import Sampling
from epikoop.inference.samples import WRITTEN, coupled

PLACE = "(our location)"  # a column that keeps it, while `location` takes the hub's code


def count_for(rules: Sampling, asked: int | None) -> int:
    fewest, most = rules.min_samples_per_task, rules.max_samples_per_task
    if asked is not None and not fewest <= asked <= most:
        taken = f"{fewest:,}" if fewest == most else f"from {fewest:,} to {most:,}"
        raise InputError(f"--samples: the hub takes {taken}, not {asked:,}. Leave it out.")
    return asked or max(fewest, min(WRITTEN, most))


def sampled(rows: pd.DataFrame, paths: Mapping[str, Any], count: int) -> pd.DataFrame:
    """Paths with the quantiles of `rows`, numbered from 1. A nowcast is ranked as the first week ahead is."""
    parts = []
    for place, own in rows.groupby(PLACE, sort=False):
        quantiles = own.pivot(index="horizon", columns="quantile", values="value")
        weeks = own.drop_duplicates("horizon").sort_values("horizon")
        ranked = paths[str(place)].T.reindex(pd.DatetimeIndex(weeks["target_end_date"]), method="nearest").T
        values = coupled(ranked.to_numpy(), quantiles.columns.to_numpy(float), quantiles.to_numpy(), count)
        repeated = weeks.iloc[np.tile(np.arange(len(weeks)), count)]
        parts.append(
            repeated.assign(output_type_id=np.arange(count).repeat(len(weeks)) + 1, value=values.ravel())
        )
    return pd.concat(parts, ignore_index=True)


class Numbering:
    """Rows share an id only if the hub takes them as one sample, in whichever target they stand."""

    def __init__(self) -> None:
        self._offsets: dict[tuple[tuple[str, Any], ...], int] = {}
        self._last = 0

    def __call__(self, samples: pd.DataFrame, rules: Sampling, count: int) -> pd.DataFrame:
        columns = [name for name in rules.compound_taskid_set if name in samples]
        numbers = samples["output_type_id"].copy()
        for cells, rows in samples.groupby(columns, sort=False) if columns else [((), samples)]:
            if (key := tuple(zip(columns, cells, strict=True))) not in self._offsets:
                self._offsets[key], self._last = self._last, self._last + count
            numbers[rows.index] += self._offsets[key]
        if len(str(self._last)) > rules.max_length:
            raise InputError(
                f"output_type_id: {self._last:,} samples need longer ids than the hub's {rules.max_length} "
                "characters. Ask for fewer with --samples."
            )
        return samples.assign(output_type_id=numbers)
