"""A stream's dated values to intervals: cumulative or new, and the days that each count covers."""

from typing import NamedTuple

import numpy as np

# Fewer rises than this are as likely the new counts of a growing outbreak as a running total.
_RISES_OF_A_TOTAL = 14


class Intervals(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    value: np.ndarray
    kind: np.ndarray
    remark: str


def looks_cumulative(values: np.ndarray) -> bool | None:
    """Whether `values` are a running total, going by their shape. None if they could be either."""
    values = values[~np.isnan(values)]
    reported = values[values != 0]  # some totals have zeros for gaps, or after they end
    steps = np.diff(reported)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    if rises >= _RISES_OF_A_TOTAL and falls <= rises / 8 and -steps[steps < 0].sum() <= reported.max() / 2:
        # A smooth wave just past its peak has all its falls at the end.
        return None if falls > 1 and (steps[-falls:] < 0).all() else True
    steps = np.diff(values)
    lost = -steps[steps < 0].sum()
    return False if lost and ((steps < 0).sum() > (steps > 0).sum() / 4 or lost > values.max() / 4) else None


def levels(days: np.ndarray, values: np.ndarray) -> Intervals:
    known = ~np.isnan(values)
    return Intervals(days[known], days[known], values[known], np.full(known.sum(), "level"), "levels")


def from_cumulative(days: np.ndarray, values: np.ndarray) -> Intervals:
    remark = "cumulative counts, turned into new ones"
    known = ~np.isnan(values)
    days, values = days[known], values[known]
    last = np.flatnonzero(values > 0).max(initial=-1)
    if 0 <= last < len(values) - 1:
        remark += f"; the series ends where it falls to zero, {len(values) - last - 1} values before the file"
        days, values = days[: last + 1], values[: last + 1]
    kind = np.where(np.arange(len(days)) == 0, "opening", "flow")
    return Intervals(np.append(days[:1], days[:-1] + 1), days, np.diff(values, prepend=0), kind, remark)


def detect_period(days: np.ndarray) -> str:
    gaps = np.diff(days)
    if not len(gaps) or (np.mean(gaps == 1) >= 1 / 3 and gaps.min() == 1):
        return "daily"
    return "weekly" if np.mean(gaps == 7) >= 1 / 2 and gaps.min() == 7 else "since_previous"


def from_new(days: np.ndarray, values: np.ndarray, period: str, detected: bool) -> Intervals:
    known = ~np.isnan(values)
    if period == "since_previous":
        gaps = np.diff(days) if len(days) > 1 else np.ones(1)
        spans = np.append(gaps[0], gaps)[: len(days)][known]
        remark = "new counts, each since the date before it"
    else:
        spans = np.full(known.sum(), 7.0 if period == "weekly" else 1.0)
        remark = f"new counts, {period}"
    days, values = days[known], values[known]
    if detected and period == "daily" and len(days) > 3:
        # Many agencies went from daily to weekly reports within one file.
        three_weeks = np.convolve(np.diff(days) == 7, np.ones(3), "valid") == 3
        spans[1:][np.convolve(three_weeks, np.ones(3)) > 0] = 7
        remark += f", but weekly for {(spans == 7).sum()} reports" if three_weeks.any() else ""
    if unreported := (np.diff(days) - spans[1:]).sum():
        remark += f"; days without a report, which are not taken as zero: {unreported:g}"
    return Intervals(days - spans + 1, days, values, np.full(len(days), "flow"), remark)
