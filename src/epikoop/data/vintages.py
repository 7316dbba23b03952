"""What had been published when: the counts as they stood at a past cut-off."""

from dataclasses import replace

import pandas as pd

from epikoop.reading.result import Reading


def first_published(vintages: pd.DataFrame, cut_off: pd.Timestamp) -> pd.Timestamp | None:
    """The day on which the counts up to `cut_off` first stood whole, if it is a week or more in the past."""
    seen = vintages[vintages.end <= cut_off]
    if seen.empty:
        return None
    then = seen.as_of[seen.end == seen.end.max()].min()
    return then if vintages.as_of.max() >= max(then, cut_off) + pd.Timedelta(weeks=1) else None


def as_known_then(reading: Reading, cut_off: pd.Timestamp) -> Reading:
    """A cut-off in the past also hides what was published after its own first report.

    The rows after the cut-off stay as they are known now, to judge the forecast by.
    """
    vintages, table = reading.vintages, reading.table
    if vintages is None or (then := first_published(vintages, cut_off)) is None:
        return reading
    known = vintages[vintages.as_of <= then]
    rows = known[known.end <= cut_off].drop_duplicates(["stream", "end"], keep="last").drop(columns="as_of")
    later = table[(table.end > cut_off) | ~table.stream.isin(vintages.stream)]
    remark = f"The counts up to the cut-off are as published on {then.date()} (--data.as_of changes that)."
    table = pd.concat([rows, later], ignore_index=True)
    return replace(reading, table=table, vintages=known, remarks=(*reading.remarks, remark))


def as_revised(reading: Reading, cut_off: pd.Timestamp) -> Reading:
    """The latest counts, with a remark if a fit made at the cut-off would have had others."""
    if reading.vintages is None or (then := first_published(reading.vintages, cut_off)) is None:
        return reading
    remark = (
        "The counts up to the cut-off are as revised since, which flatters a forecast from it. "
        f"--data.as_of {then.date()} gives them as first published."
    )
    return replace(reading, remarks=(*reading.remarks, remark))
