"""From the rows that were read to streams that can be fitted."""

import numpy as np
import pandas as pd

from epikoop.data.observations import Stream
from epikoop.errors import InputError

_GAP_ABOVE = 10  # for each zero in a row; among counts that average more, the zeros are a gap in reporting
_LATE_ABOVE = 100
_BACKLOG_ABOVE, _BACKLOG_FACTOR = 50, 3
_DAYS_TO_RECOVER = 14


def level_stream(name: str, times: np.ndarray, values: np.ndarray) -> Stream:
    return Stream(name=name, is_count=False, start=times.tolist(), end=times.tolist(), values=values.tolist())


def count_stream(name: str, rows: pd.DataFrame, edge: float, bin_days: int) -> tuple[Stream, list[str]]:
    """Sum rows of `start, end, value` into bins of `bin_days` aligned with `edge`, and say what was done.

    Whole weeks cancel weekday patterns and most batch reports.
    """
    rows, rare = _joined_to_rare_reports(name, rows)
    rows, late = _without_late_days(name, rows, edge)
    rows, backlogs = _without_backlogs(name, rows)
    remarks = rare + late + backlogs
    rows = rows.assign(revised=rows.value < 0)
    bins = rows.groupby(np.ceil((rows.end - edge) / bin_days - 1e-9)).agg(
        start=("start", "min"),
        end=("end", "max"),
        known=("known", "sum"),
        value=("value", "sum"),
        revised=("revised", "any"),
    )
    if len(bins) < len(rows):
        remarks.append(f"{name}: summed over {bin_days} days at a time, counted back from the cut-off.")
    if rows.revised.any():
        cancelled = bins.revised & (bins.value <= 0)
        remarks.append(
            f"{name}: {rows.revised.sum()} negative revision(s) were set against the counts around them; "
            f"{cancelled.sum()} total(s) that they cancel are treated as missing."
        )
        bins = bins[~cancelled]
    # Days left over at either end would carry a weekday pattern, so most of a bin must be known.
    days = bins.end - bins.start
    bins = bins[bins.known > days.clip(lower=bin_days) / 2]
    if (incomplete := bins.known < days[bins.index] - 1e-9).any():
        remarks.append(f"{name}: {incomplete.sum()} total(s) with missing days were scaled up from the rest.")
    bins = bins.assign(value=bins.value * (days[bins.index] / bins.known))

    gap = _gaps(bins.value)
    if gap.any():
        remarks.append(
            f"{name}: {gap.sum()} zero total(s) among large counts were treated as gaps in reporting, "
            "and joined to the next report if there is one."
        )
        bins = bins.groupby((~gap).shift(fill_value=True).cumsum()).agg(
            start=("start", "min"), end=("end", "max"), value=("value", "sum")
        )
        bins = bins[:-1] if gap.iloc[-1] else bins
    columns = {"start": bins.start.tolist(), "end": bins.end.tolist(), "values": bins.value.tolist()}
    return Stream(name=name, is_count=True, **columns), remarks


def _joined_to_rare_reports(name: str, rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Daily rows of zeros with a batch less than once a week: each batch covers the days since the last."""
    reports = rows[rows.value != 0]
    spacing = reports.end.diff().median()
    daily = (rows.end - rows.start == 1).all()
    if not (daily and len(reports) > 3 and spacing > 7 and reports.value.median() >= _GAP_ABOVE):
        return rows, []
    remark = (
        f"{name}: reports come about every {spacing:g} days, so each covers the days since the one before."
    )
    return reports.assign(start=reports.end.shift())[1:], [remark]


def _without_late_days(name: str, rows: pd.DataFrame, edge: float) -> tuple[pd.DataFrame, list[str]]:
    """Add the days' worth of counts `known` from each row: less than its length if its report is late.

    Zeros just before the cut-off are late if those weekdays had many counts a week earlier.
    """
    rows = rows.assign(known=rows.end - rows.start)
    edge -= 7 * ((edge - rows.end[rows.value != 0].max()) // 7)  # wholly silent weeks are for `_gaps`
    recent = rows[(rows.start >= edge - 14) & (rows.end <= edge)]
    before, last = recent.iloc[:7], recent.iloc[7:]
    if len(recent) != 14 or (recent.known != 1).any():
        return rows, []
    silent = (last.value == 0).to_numpy()[::-1].cumprod()[::-1].astype(bool)
    usual = before.value.clip(lower=0).to_numpy()
    if usual[silent].sum() < _LATE_ABOVE:
        return rows, []
    rows.loc[last.index[silent], "known"] = 0.0
    rows.loc[last.index[~silent], "known"] = 7 * usual[~silent].sum() / usual.sum() / max((~silent).sum(), 1)
    return rows, [f"{name}: {silent.sum()} day(s) of zeros after the last report were treated as late."]


def _without_backlogs(name: str, rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A count that dwarfs those of the fortnight before and the week after says nothing of its own day."""
    values = rows.value.clip(lower=0)
    before, after = values.shift().rolling(14), values[::-1].shift(fill_value=0).rolling(7, min_periods=1)
    days = values.groupby((values > 0).shift(fill_value=True).cumsum()).transform("size")  # since a report
    usual = np.maximum(before.max(), after.max()[::-1]) * days
    steady = (before.median() > 0) & (rows.end - rows.start == 1)
    backlog = steady & (values > _BACKLOG_FACTOR * usual) & (values > _BACKLOG_ABOVE)
    remark = f"{name}: {backlog.sum()} day(s) far above all around were taken for backlogs, and left out."
    rows = rows.assign(value=rows.value.mask(backlog, 0), known=rows.known.mask(backlog, 0))
    return rows, [remark] if backlog.any() else []


def _gaps(totals: pd.Series) -> pd.Series:
    reported = totals.where(totals > 0)
    before, after = reported.ffill(), reported.bfill()
    zeros = (totals == 0).groupby((totals != 0).cumsum()).transform("sum")
    return (totals == 0) & (np.sqrt(before * after.fillna(before)) > _GAP_ABOVE * zeros)


def as_compartments(rows: pd.DataFrame, source: str) -> tuple[pd.DataFrame, list[str]]:
    """Turn daily cases, deaths and recoveries into the levels `i`, `r` and `d`."""
    totals = rows.pivot_table("value", "end", "stream", aggfunc="sum").cumsum()
    if not {"cases", "deaths"} <= set(totals):
        raise InputError(f"{source}: data.as_compartments needs both cases and deaths. Turn it off.")
    remarks = ["Active cases (i) are cases less recoveries and deaths."]
    if "recovered" not in totals:
        closed = np.interp(totals.index - _DAYS_TO_RECOVER, totals.index, totals.cases.ffill(), left=0)
        totals["recovered"] = (closed - totals.deaths).clip(lower=0)
        remarks.append(f"No recoveries are reported, so a case is closed after {_DAYS_TO_RECOVER} days.")
    active = totals.cases - totals.recovered - totals.deaths
    levels = pd.DataFrame({"i": active, "r": totals.recovered, "d": totals.deaths}).clip(lower=0)
    levels = levels.reset_index().melt("end", var_name="stream").dropna()
    return levels.assign(start=levels.end - 1, end=levels.end - 1, kind="level"), remarks
