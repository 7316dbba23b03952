"""Whether a stream holds rates or percentages, and not counts."""

import re

import numpy as np

from epikoop.reading import headings
from epikoop.reading.evidence import Notes, settled
from epikoop.reading.intervals import Intervals
from epikoop.reading.table import Table

_USUAL = 100_000.0


def denominator(table: Table, name: str, values: np.ndarray, is_flow: bool, notes: Notes) -> float | None:
    """Per how many people the stream `name` is given. None for counts."""
    sheet = table.sheet
    column, _ = table.layout.streams[name]
    label = table.layout.streams[name].label
    unit = sheet.first(("unit", "units"))
    units = sheet.sample(unit) if unit else []
    fractional = bool((values % 1).any())
    per = settled(
        table.options.per_for(name),
        100.0 if any(text.endswith("%") for text in sheet.sample(column)) else None,
        headings.denominator(label),
        headings.denominator(units[0]) if len(units) == 1 else None,
        headings.denominator(sheet.name) if fractional and is_flow else None,
    )
    if per is None and is_flow and headings.says_rate(label):
        notes.warn(f"{label!r} is read as a rate per 100,000. Set --data.per to confirm it, or 0 for counts.")
        return _USUAL
    if per is None and is_flow and fractional:
        notes.warn(
            f"{name}: some values are not whole numbers, yet they are read as counts. "
            "Set --data.per 100000 if they are rates per 100,000 people, or 0 if they are counts."
        )
    return per or None


def warn_of_windows(table: Table, name: str, found: Intervals, notes: Notes) -> None:
    """Daily values of a moving window overlap, so they are too smooth, late, and perhaps too high."""
    label = table.layout.streams[name].label
    daily = found.start == found.end
    if table.options.period or daily.sum() < max(2, len(daily) / 2):
        return
    several_days = re.search(r"(7|14|seven)(d\b|day|tage)|weekly", headings.key(label))
    if several_days or headings.says_average(label):
        notes.warn(
            f"{label!r} may be a moving sum or average, yet each value is read as one day's. "
            "Name the daily counts with --data.columns, or set --data.period daily."
        )
