"""From the vintages of a stream to its reporting triangle: each total, as it was known at each age."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

_HISTORY = 104  # totals; older ones would have no weight
_BUSY = 10  # counts; where a vintage usually adds more, one that adds none to open totals was skipped


@dataclass(frozen=True)
class Triangle:
    """Totals over `[start, end)`, the latest first.

    `known[b, k]` is total `b` as published when it was as old as total `k` is now, and NaN if nothing came
    out then. All of a column was thus published on one weekday, and its diagonal is what is known now.
    `final` is each total as first published after the longest delay, and NaN for those still open.
    `lag[k]` is how much earlier in their total the counts of column `k` lie than all do, in totals.
    """

    start: np.ndarray
    end: np.ndarray
    known: np.ndarray
    final: np.ndarray
    latest: np.ndarray
    lag: np.ndarray


def reporting_triangle(vintages: pd.DataFrame, edge: float, bin_days: int, max_delay: int) -> Triangle:
    """Sum rows of `start, end, as_of, value`, in days, into totals counted back from `edge`.

    Rows after `edge` only tell on which days something was published.
    """
    bounds = _bounds(vintages[vintages.end <= edge], edge, bin_days)
    start = bounds[1:]
    end = bounds[:-1]
    days, published, moments = _published_totals(vintages, bounds, max_delay)
    last_days = end - 1
    totals = np.arange(len(end))

    first_final = np.searchsorted(days, last_days + max_delay)
    is_open = first_final == len(days)
    final = np.where(is_open, np.nan, published[totals, first_final.clip(max=len(days) - 1)])

    wanted = last_days[:, None] + (days[-1] - last_days[is_open])
    nearest = np.searchsorted((days[1:] + days[:-1]) / 2, wanted)
    # Publication days wander, but a vintage must not stand in for its neighbour, or for another total's.
    spacing = np.median(np.diff(days)) if len(days) > 1 else 1
    length = np.median(end - start) if len(end) else 1
    on_time = np.abs(days[nearest] - wanted) < min(spacing, length) / 2
    known = np.where(on_time, published[totals[:, None], nearest], np.nan)

    usable = on_time & ~is_open[:, None]
    then = _centres(moments[totals[:, None], nearest], known, usable)
    in_the_end = _centres(moments[:, -1:], published[:, -1:], usable)
    lag = np.nan_to_num(then - in_the_end).clip(0, 0.5)
    return Triangle(start, end, known, final, published[:, -1], lag)


def _centres(moments: np.ndarray, counts: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """For each column, the mean position of the counts within their totals."""
    total = np.where(usable, counts, 0).sum(axis=0)
    return np.where(usable, moments, 0).sum(axis=0) / np.where(total > 0, total, np.nan)


def _bounds(vintages: pd.DataFrame, edge: float, bin_days: int) -> np.ndarray:
    """The limits of the totals, falling. They reach up to `edge`, whether or not anything is published."""
    rows = vintages.drop_duplicates("end", keep="last").sort_values("end")
    length = (rows.end - rows.start).tail(7).median()
    if length < bin_days:
        return np.arange(edge, rows.start.min() - 0.5, -bin_days)[: _HISTORY + 1]
    unpublished = np.arange(rows.end.max() + length, edge + 0.5, length)
    return np.unique([*rows.start, *rows.end, *unpublished])[::-1][: _HISTORY + 1]


def _published_totals(vintages: pd.DataFrame, bounds: np.ndarray, max_delay: int) -> tuple[np.ndarray, ...]:
    """The days of publication, each total as it stood on each, and the sum of its counts' positions in it."""
    rows = vintages.sort_values("as_of", kind="stable")
    rows = rows.assign(change=rows.value - rows.groupby("end").value.shift(fill_value=0))
    added = rows.change.abs().where(rows.as_of < rows.end + max_delay).groupby(rows.as_of).sum()
    skipped = (added == 0) & (added.rolling(8, min_periods=1).median() > _BUSY)
    days = added.index[~skipped].to_numpy()

    rows = rows[rows.end.between(bounds[-1], bounds[0], "right") & (rows.change != 0)]
    total = np.searchsorted(-bounds, -rows.end, "right") - 1
    day = np.searchsorted(days, rows.as_of).clip(max=len(days) - 1)
    position = (bounds[total] - rows.end) / (bounds[total] - bounds[total + 1])
    changes, moments = np.zeros((2, len(bounds) - 1, len(days)))
    np.add.at(changes, (total, day), rows.change)
    np.add.at(moments, (total, day), rows.change * position)
    return days, changes.cumsum(axis=1), moments.cumsum(axis=1)
