"""What the reader gives: one tidy table for a place."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Reading:
    """The streams of one place.

    `table` has `start` and `end` (the first and last day covered: dates, or days as floats), `stream`,
    `value` and `kind`: `flow` for new counts, `level` for a compartment, and `opening` for the first
    value of a cumulative series, which holds all that came before. `vintages`, if the data say
    when they were published, has a row wherever a count is new or changed.
    """

    table: pd.DataFrame
    location: str | None
    population: float | None
    remarks: tuple[str, ...]
    digest: str
    source: str
    warnings: tuple[str, ...] = ()  # guesses that could change the answer
    per: dict[str, float] = field(default_factory=dict)  # for a stream of rates, per how many people
    vintages: pd.DataFrame | None = None  # `table`'s columns and `as_of`: each value as it was published
    inputs: pd.DataFrame | None = None  # `start`, `end`, `stream` and `value` of the columns in `inputs`


def long_table(streams: dict[str, dict[str, np.ndarray]], elapsed: bool) -> pd.DataFrame:
    """The streams' columns, one stream under another. Days become dates, unless they are `elapsed` ones."""
    names = sorted(streams)
    columns = {
        column: np.concatenate([streams[name][column] for name in names]) for column in streams[names[0]]
    }
    for column in columns.keys() & ({"as_of"} if elapsed else {"start", "end", "as_of"}):
        columns[column] = columns[column].astype("int64").astype("datetime64[D]").astype("datetime64[s]")
    table = pd.DataFrame(columns)
    table.insert(2, "stream", np.repeat(names, [len(streams[name]["end"]) for name in names]))
    return table
