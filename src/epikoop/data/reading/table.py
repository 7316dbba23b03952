"""One file, parsed once: its rows by time and place, and the one series that a selection leaves."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from epikoop.data.reading import headings
from epikoop.data.reading.dates import EPOCH, DateError, looks_like_date, parse_dates
from epikoop.data.reading.headings import among, key, place_key
from epikoop.data.reading.layout import Values, find_layout
from epikoop.data.reading.numbers import decimal_marks, is_missing, is_number, to_number
from epikoop.data.reading.options import ReadOptions
from epikoop.data.reading.sheet import Sheet, listed
from epikoop.errors import InputError

# Columns of our own, under names that no cleaned heading can have.
_DAY, _VINTAGE = " day", " vintage"


class Place(NamedTuple):
    column: str | None
    name: str | None
    rows: pd.DataFrame


class Table:
    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        implied = headings.implied_options(sheet.headings)
        self.usually_cumulative = implied.pop("cumulative", None)
        self.options = options.model_copy(
            update={k: v for k, v in implied.items() if not getattr(options, k)}
        )
        self.layout = find_layout(sheet, self.options)
        self.sheet = self.layout.sheet
        self.weekly = False
        self._summed = [self.sheet.require(name, "sum_over") for name in options.sum_over]
        self._indexes: dict[str, dict[str, np.ndarray]] = {}
        self._rows = self.sheet.cells.assign(**{_DAY: self._times(), _VINTAGE: 0.0})
        if self._rows[_DAY].isna().any():
            self._rows = self._rows[self._rows[_DAY].notna()]
        if self.layout.vintage:
            self._rows[_VINTAGE] = self._days(self._rows[self.layout.vintage], is_time=False)

    @cached_property
    def main_place(self) -> str | None:
        """The column of the largest places that differ."""
        places = [name for name in self.layout.places if name not in self._summed]
        varying = (name for name in places if len(self._index(name)) > 1)
        return next(varying, places[0] if places else None)

    def names(self, column: str | None) -> list[str]:
        if column is None:
            return []
        return list(self._rows[column].iloc[[rows[0] for rows in self._index(column).values()]])

    def place(self, name: str | None) -> Place | None:
        """The rows of the place `name`, or all rows if it is None."""
        if name is None:
            return Place(None, None, self._rows)
        others = (heading for heading in self.sheet.headings if not self.sheet.holds_numbers(heading))
        for column in self.layout.places or others:
            if (found := self._index(column).get(place_key(name))) is not None:
                return Place(column, self._rows[column].iloc[found[0]], self._rows.iloc[found])
        return None

    def series(self, place: Place, values: Values, as_of: date | None, remarks: list[str]) -> pd.Series:
        """One value a day, NaN where it is missing, in order of time."""
        rows = place.rows
        if values.target:
            labels = rows[self.layout.target]
            rows = rows[labels.isin(among(labels.unique(), (key(values.target),)))]
        if as_of and self.layout.vintage:
            rows = rows[rows[_VINTAGE] <= (as_of - EPOCH).days]
        rows, parts = self._one_series(rows, place, values, remarks)
        if self.layout.vintage:
            rows = rows.sort_values(_VINTAGE, kind="stable").drop_duplicates([_DAY, *parts], keep="last")
        numbers = self.numbers(rows[values.column])
        days, positions = np.unique(rows[_DAY], return_inverse=True)
        if parts:
            self._check_parts(rows, numbers, parts, remarks)
        # A sum with a missing part is missing.
        return pd.Series(np.bincount(positions, numbers, len(days)), days, dtype=float)

    def population(self, place: Place, values: Values) -> float | None:
        if self.layout.population is None:
            return None
        with suppress(InputError):  # only a fit needs it, and then --data.population can give it
            people = self.series(place, values._replace(column=self.layout.population), None, []).dropna()
            if len(people) and people.iloc[-1] > 0:
                return float(people.iloc[-1])
        return None

    def numbers(self, cells: pd.Series) -> np.ndarray:
        codes, texts = pd.factorize(cells)
        return np.array([self._number(text, cells) for text in texts.tolist()], dtype=float)[codes]

    def day_text(self, day: float) -> str:
        return f"t = {day:g}" if self.layout.elapsed else str(EPOCH + timedelta(day))

    def _number(self, text: str, cells: pd.Series) -> float:
        if text in self.options.missing:
            return np.nan
        if text.isascii() and text.isdigit() and len(text) < 100:
            return float(text)
        if is_missing(text):
            return np.nan
        point, comma = to_number(text, "point"), to_number(text, "comma")
        marks = (
            [self.options.decimal] if self.options.decimal else ["point"] if point == comma else self._marks
        )
        number = to_number(text, marks[0]) if len(marks) == 1 else None
        if number is not None:
            return number
        problem = (
            f"is not a number. Correct it, or declare it missing with --data.missing '[\"{text[:40]}\"]'."
        )
        if point is not None and comma is not None:
            problem = f"may mean {point:g} or {comma:g}. Set --data.decimal to point or comma."
        elif is_number(text):
            problem = "does not fit the decimal mark of the other numbers. Correct it, or set --data.decimal."
        raise self.sheet.error(f"{text[:40]!r} in {cells.name!r} {problem}", _line_of(text, cells))

    @cached_property
    def _marks(self) -> list[str]:
        columns = {values.column for values in self.layout.streams.values()}
        columns.update(self.layout.time if self.layout.elapsed else [])
        columns.update([self.layout.population] if self.layout.population else [])
        marks = set().union(*(decimal_marks(self.sheet.cells[name].unique()[:50_000]) for name in columns))
        if not marks:  # such as a rate beside the counts
            marks = decimal_marks(pd.unique(self.sheet.cells.iloc[:200].to_numpy().ravel()))
        return sorted(marks)

    def _times(self) -> np.ndarray:
        """The day of each row; NaN for totals, notes and rows without a date."""
        cells, time = self.sheet.cells, self.layout.time
        texts = cells[time[0]]
        for name in time[1:]:
            part = cells[name].str.replace(r"^\D+|\.0$", "", regex=True)
            joined = texts.str.removesuffix(".0") + ("-W" if len(time) == 2 else "-") + part
            texts = joined.where(part != "", "").rename(name)
        notes = [
            text for text in texts.unique() if not re.match(r"[-+.]?\d", text) and not looks_like_date(text)
        ]
        skipped = texts.isin(notes).to_numpy()
        if skipped.all():
            raise self.sheet.error(f"{time[-1]!r} holds no dates. Set --data.columns '{{date: NAME}}'.")
        # Between dated rows, text with a figure in it is a mistyped date.
        first, last = np.flatnonzero(~skipped)[[0, -1]]
        skipped = skipped.copy()
        skipped[first:last] &= (
            ~texts.iloc[first:last].isin([n for n in notes if re.search(r"\d", n)]).to_numpy()
        )
        if skipped.any():
            lines = texts.index[skipped].unique()
            self.sheet.remarks.append(
                f"Rows skipped for having no date: {len(lines)}, first on line {lines[0]}."
            )
        days = np.full(len(texts), np.nan)
        days[~skipped] = (self.numbers if self.layout.elapsed else self._days)(texts[~skipped])
        return days

    def _days(self, cells: pd.Series, is_time: bool = True) -> np.ndarray:
        codes, texts = pd.factorize(cells)
        of_weeks = key(cells.name) in headings.WEEKS or "week" in key(cells.name)
        try:
            dates = parse_dates([text.strip() for text in texts], self.options, of_weeks)
        except DateError as error:
            raise self.sheet.error(str(error), _line_of(error.text, cells)) from None
        if is_time:
            self.weekly = dates.weekly
            self.sheet.remarks += [dates.remark] if dates.remark else []
        return np.array(dates.days, dtype=float)[codes]

    def _index(self, column: str) -> dict[str, np.ndarray]:
        """The positions of the rows of each place in `column`."""
        if column not in self._indexes:
            codes, names = pd.factorize(self._rows[column])
            merged, keys = pd.factorize(np.array([place_key(name) for name in names], dtype=object))
            groups = pd.Series(codes).groupby(merged[codes]).indices
            self._indexes[column] = {keys[code]: rows for code, rows in groups.items() if keys[code]}
        return self._indexes[column]

    def _one_series(
        self, rows: pd.DataFrame, place: Place, values: Values, remarks: list[str]
    ) -> tuple[pd.DataFrame, list[str]]:
        """Narrow `rows` until each day has one row, or one for each of the parts to add up."""
        parts = list(self._summed)
        inner = [name for name in among(rows.columns, headings.PARTS) if name != place.column]
        inner = [name for name in inner if place.column and key(place.column) not in headings.PARTS[1:]]
        if inner and not rows[inner].eq("").all(axis=None):
            whole = rows[inner].eq("").all(axis=1)
            if whole.any():
                remarks.append(f"Took the row of {place.name} itself, without the territories listed apart.")
                rows = rows[whole]
            else:
                parts += [name for name in inner if name not in parts and rows[name].ne("").any()]
        for column in parts:
            rows = self._total_rows(rows, column, remarks)
        while (repeated := rows.duplicated([_DAY, _VINTAGE, *parts], keep=False)).any():
            splitting = list(self._splitting(rows[repeated], parts))
            narrowed = next(
                (n for c in splitting if (n := self._total_rows(rows, c, remarks)) is not rows), None
            )
            if narrowed is None and splitting:
                raise self._several_series(rows, splitting[0], parts)
            rows = self._without_copies(rows, parts, values, remarks) if narrowed is None else narrowed
        return rows, [name for name in parts if rows[name].nunique() > 1]

    def _splitting(self, repeated: pd.DataFrame, parts: list[str]) -> Iterator[str]:
        """The columns of labels, such as age groups, that tell rows of one day apart."""
        read = {values.column for values in self.layout.streams.values()}
        groups = repeated.groupby([_DAY, _VINTAGE, *parts], observed=True)
        texts = [name for name in self.sheet.headings if name not in {*read, *parts, *self.layout.time}]
        for name in sorted(texts, key=self.sheet.holds_numbers):
            labels = repeated[name].nunique()
            few = labels <= min(groups.size().max(), len(repeated) / 2)
            if (
                labels > 1
                and (few or not self.sheet.holds_numbers(name))
                and groups[name].nunique().max() > 1
            ):
                yield name

    def _total_rows(self, rows: pd.DataFrame, column: str, remarks: list[str]) -> pd.DataFrame:
        labels = rows[column].unique()
        totals = among(labels, headings.TOTALS)
        if len(totals) != 1 or len(labels) == 1:
            return rows
        remarks.append(f"Took the total {totals[0]!r} of {column!r}, without its parts (see --data.where).")
        return rows[rows[column] == totals[0]]

    def _several_series(self, rows: pd.DataFrame, column: str, parts: list[str]) -> InputError:
        labels = list(rows[column].unique())
        return self.sheet.error(
            f"several series match, which differ in {column!r}: {listed(labels)}. "
            f"Choose one with --data.where '{{{column}: {max(labels[:2], key=bool)}}}', "
            f"or add them up with --data.sum_over '[{', '.join([*parts, column])}]'."
        )

    def _without_copies(
        self, rows: pd.DataFrame, parts: list[str], values: Values, remarks: list[str]
    ) -> pd.DataFrame:
        keys = [_DAY, _VINTAGE, *parts]
        # Among parts to add up, two equal rows may well be two groups with equal counts.
        distinct = rows if parts else rows.drop_duplicates([*keys, values.column])
        clashing = distinct[distinct.duplicated(keys, keep=False)].sort_values(keys, kind="stable")
        if len(clashing):
            raise self.sheet.error(
                f"duplicate date {self.day_text(clashing[_DAY].iloc[0])}, also on line {clashing.index[1]}. "
                "Remove one row, or tell them apart with --data.where or --data.sum_over.",
                clashing.index[0],
            )
        remarks.append(
            f"Duplicate rows, with the same date and value, counted once: {len(rows) - len(distinct)}."
        )
        return distinct

    def _check_parts(
        self, rows: pd.DataFrame, numbers: np.ndarray, parts: list[str], remarks: list[str]
    ) -> None:
        for column in parts:
            wide = (
                pd.Series(numbers).groupby([rows[_DAY].to_numpy(), rows[column].to_numpy()]).sum().unstack()
            )
            largest = wide.sum().idxmax()
            rest = wide.drop(columns=largest)
            is_total = (wide[largest] - rest.sum(axis=1)).abs().sum() <= 0.02 * wide[largest].sum()
            if column in self._summed and rest.any().sum() > 1 and is_total:
                raise self.sheet.error(
                    f"{largest!r} in {column!r} is the total of the others, and would be counted twice. "
                    f"Choose it with --data.where '{{{column}: {largest}}}' instead of --data.sum_over."
                )
            uneven = "; not all have a row for every date" if wide.isna().any(axis=None) else ""
            remarks.append(f"Added up the {wide.shape[1]} parts in {column!r}{uneven}.")


def _line_of(text: str, cells: pd.Series) -> object:
    return next(line for line, cell in cells.items() if cell.strip() == text)
