"""A place's rows to one value a day: the right vintage, a total or its parts, and no duplicates."""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import pandas as pd

from epikoop.errors import quoted
from epikoop.reading import headings
from epikoop.reading.dates import EPOCH
from epikoop.reading.evidence import Notes
from epikoop.reading.headings import among, key
from epikoop.reading.layout import Values
from epikoop.reading.parts import summed
from epikoop.reading.reshaping import DELAY
from epikoop.reading.table import DAY, VINTAGE, Place, Table

_SMALL = 10  # below this, two reports are often equal by chance


class Series(NamedTuple):
    values: pd.Series  # by day, in order; NaN where missing
    rows: pd.DataFrame  # one of the table's rows for each day
    published: pd.DataFrame  # `day`, `as_of`, `part` and `value`: each part's value as it then stood
    added_up: bool  # whether each report held only what was new


def one_series(table: Table, place: Place, values: Values, as_of: date | None, notes: Notes) -> Series:
    rows, layout = place.rows, table.layout
    if values.target:
        labels = rows[layout.target]
        rows = rows[labels.isin(among(labels.unique(), (key(values.target),)))]
    if as_of and layout.vintage:
        rows = rows[rows[VINTAGE] <= (as_of - EPOCH).days]
    parts: list[str] = []
    if not layout.line_list:
        rows, parts = _whole_or_parts(rows, place, notes)
        parts = list(dict.fromkeys([*parts, *table.summed, *layout.parts]))
        for column in parts:
            rows = _total_rows(rows, column, notes)
        rows = _without_repeats(table, rows, parts, values, notes)
    if layout.vintage:
        rows = rows.sort_values(VINTAGE, kind="stable")
    part = rows.groupby(parts, observed=True).ngroup().to_numpy() if parts else 0
    numbers = table.numbers(rows[values.column])
    published = pd.DataFrame(
        {"day": rows[DAY].to_numpy(), "as_of": rows[VINTAGE].to_numpy(), "part": part, "value": numbers}
    )
    added_up = values.column != layout.population and _reports_add_up(table, published, values, notes)
    if added_up:
        published = published.dropna()
        published = published.assign(value=published.groupby(["day", "part"]).value.cumsum())
    latest = published.drop_duplicates(["day", "part"], keep="last").sort_values("day", kind="stable")
    latest_rows = rows.iloc[latest.index]
    by_day = pd.Series(latest.value.to_numpy(), latest.day.to_numpy())
    if parts and len(latest):
        by_day = summed(table, latest_rows[parts], by_day, notes)
    return Series(by_day, latest_rows.drop_duplicates(DAY), published, added_up)


def _reports_add_up(table: Table, published: pd.DataFrame, values: Values, notes: Notes) -> bool:
    """Whether each report for a day holds only what it adds, or else the count so far."""
    vintage = table.layout.vintage
    if table.layout.line_list or vintage == DELAY:
        return True
    is_epinowcast = key(values.column) == "confirm"
    if vintage is None or key(vintage) in headings.VINTAGES or is_epinowcast:
        return False
    reports = published.groupby(["day", "part"]).value.agg(["last", "max", "count"])
    reports = reports[(reports["count"] > 1) & (reports["max"] > 0)]
    if reports.empty:
        return False
    # A count so far ends near its highest value, while additions die away.
    dying_away = (reports["last"] <= reports["max"] / 2).mean()
    add_up = dying_away > 0.15 or reports["max"].max() == 1
    notes.tell(
        f"Each {vintage!r} is read as giving {'what was added then' if add_up else 'the count so far'}. "
        "Under a heading as_of, values are counts so far; under value_0d, value_1d, ... they add up.",
        doubtful=0.05 < dying_away < 0.3 or reports["max"].max() < 3,
    )
    return add_up


def _whole_or_parts(rows: pd.DataFrame, place: Place, notes: Notes) -> tuple[pd.DataFrame, list[str]]:
    """JHU gives a country a row of its own, or else rows for its provinces."""
    if place.column is None or key(place.column) == headings.PARTS[-1]:
        return rows, []
    inner = [name for name in among(rows.columns, headings.PARTS) if name != place.column]
    whole = (rows[inner].to_numpy() == "").all(axis=1)
    if whole.all():
        return rows, []
    if whole.any():
        notes.remark(f"Took the row of {place.name} itself, without the territories listed apart.")
        return rows[whole], []
    return rows, inner


def _total_rows(rows: pd.DataFrame, column: str, notes: Notes) -> pd.DataFrame:
    labels = rows[column].unique()
    totals = among(labels, headings.TOTALS)
    if len(totals) != 1 or len(labels) == 1:
        return rows
    notes.remark(f"Took the total {totals[0]!r} of {column!r}, without its parts (see --data.where).")
    return rows[rows[column] == totals[0]]


def _without_repeats(
    table: Table, rows: pd.DataFrame, parts: list[str], values: Values, notes: Notes
) -> pd.DataFrame:
    keys = [DAY, VINTAGE, *parts]
    repeated = rows[rows.duplicated(keys, keep=False)]
    if repeated.empty:
        return rows
    splitting = list(_splitting(table, repeated, keys))
    for column in splitting:
        if len(totals := _total_rows(rows, column, notes)) < len(rows):
            return _without_repeats(table, totals, parts, values, notes)
    or_cases = " If each row is one case, set --data.line_list true."
    if splitting:
        column = splitting[0]
        labels = list(rows[column].unique())
        raise table.sheet.error(
            f"several series match, which differ in {column!r}: {quoted(labels)}. "
            f"Choose one with --data.where '{{{column}: {max(labels[:2], key=bool)}}}', "
            f"or add them up with --data.sum_over '[{', '.join([*parts, column])}]'."
            + (or_cases if len(labels) == len(rows) else "")
        )
    # Among parts to add up, two equal rows may well be two groups with equal counts.
    distinct = rows if parts else rows.drop_duplicates([*keys, values.column])
    clashing = distinct[distinct.duplicated(keys, keep=False)].sort_values(keys, kind="stable")
    if len(clashing):
        raise table.sheet.error(
            f"duplicate date {table.day_text(clashing[DAY].iloc[0])}, also on line {clashing.index[1]}. "
            f"Remove one row, or tell them apart with --data.where or --data.sum_over.{or_cases}",
            clashing.index[0],
        )
    dropped = table.numbers(rows[values.column][rows.duplicated([*keys, values.column]).to_numpy()])
    doubtful = bool(((dropped > 0) & (dropped < _SMALL)).any())
    notes.tell(
        f"Duplicate rows, with the same date and value, counted once: {len(dropped)}."
        + (or_cases if doubtful else ""),
        doubtful,
    )
    return distinct


def _splitting(table: Table, repeated: pd.DataFrame, keys: list[str]) -> Iterator[str]:
    """The columns of labels, such as age groups, that tell the rows of one day apart."""
    sheet, layout = table.sheet, table.layout
    taken = {*keys, *layout.clock.columns, layout.clock.start, layout.vintage, layout.population}
    taken.update(layout.inputs, (values.column for values in layout.streams.values()))
    groups = repeated.groupby(keys, observed=True)
    for name in sorted((name for name in sheet.headings if name not in taken), key=sheet.holds_numbers):
        labels = repeated[name].nunique()
        few = labels <= min(groups.size().max(), len(repeated) / 2)
        if labels > 1 and (few or not sheet.holds_numbers(name)) and groups[name].nunique().max() > 1:
            yield name
