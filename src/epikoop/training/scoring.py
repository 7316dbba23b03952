"""The errors of expected values against observed ones, as `Trainer.test` and a run's results give them."""

import numpy as np
import pandas as pd

from epikoop.data.observations import Stream, stream_rows
from epikoop.training.metrics import trajectory_errors


def by_day(rows: pd.DataFrame, population: float | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `fitted` and the `observed` of `stream_rows`, as fractions, by last day and stream."""
    is_count = rows.end > rows.start
    units = np.where(is_count, population or 1, 1)
    fractions = rows[["fitted", "observed"]].div(units, axis=0)
    wide = fractions.assign(t=rows.end - is_count, stream=rows.stream).pivot(index="t", columns="stream")
    return wide.fitted, wide.observed


def stream_errors(streams: list[Stream], expected: np.ndarray, population: float | None) -> dict[str, float]:
    """The peak is that of the first stream."""
    fitted, observed = by_day(stream_rows(streams).assign(fitted=expected), population)
    names = [stream.name for stream in streams]
    return trajectory_errors(fitted.index, fitted[names], observed[names], names, names[0])
