"""A stream's rows as one value a week."""

from datetime import date

import numpy as np
import pandas as pd


def weekly_values(rows: pd.DataFrame, last_day: date) -> pd.Series:
    """The total of counts, or the mean of levels, in each week aligned with `last_day`, by the week's end.

    `rows` are those of one stream in a `Reading`. A count that covers days of two weeks is shared between
    them, and a total is NaN where a day is missing.
    """
    origin = np.datetime64(last_day, "D")
    start, end = ((rows[edge].to_numpy("datetime64[D]") - origin).astype(int) for edge in ("start", "end"))
    lengths = end - start + 1
    days = np.repeat(end + 1 - lengths.cumsum(), lengths) + np.arange(lengths.sum())  # each of every row
    daily = np.repeat(rows["value"].to_numpy() / lengths, lengths)
    weeks = np.ceil(days / 7).astype(int)
    sums = np.bincount(weeks - weeks.min(), daily)
    known_days = np.bincount(weeks - weeks.min())
    if rows["kind"].iloc[0] == "level":
        values = sums / np.where(known_days > 0, known_days, np.nan)
    else:
        values = np.where(known_days == 7, sums.round(6), np.nan)
    ends = origin + 7 * (weeks.min() + np.arange(len(sums)))
    return pd.Series(values, ends.astype("datetime64[s]"))
