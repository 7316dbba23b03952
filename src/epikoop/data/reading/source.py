"""Files or a DataFrame in, the streams of one place out."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from epikoop.data.reading import headings, intervals
from epikoop.data.reading.decoding import file_bytes
from epikoop.data.reading.intervals import Intervals
from epikoop.data.reading.layout import ROLES, name_columns
from epikoop.data.reading.lookup import Lookup
from epikoop.data.reading.numbers import is_missing
from epikoop.data.reading.options import ReadOptions
from epikoop.data.reading.sheet import file_sheet, frame_sheet, listed
from epikoop.data.reading.table import Place, Table
from epikoop.errors import InputError, suggest

MAX_DAYS = 73_050  # 200 years
_MAX_FILES = 8
_SUFFIXES = {".csv", ".tsv", ".gz", ".xlsx", ".xls", ".ods"}
Input = str | Path | Sequence[str | Path] | pd.DataFrame


@dataclass(frozen=True)
class Reading:
    """The streams of one place.

    `table` has `start` and `end` (the first and last day covered: dates, or days as floats), `stream`,
    `value` and `kind`: `flow` for new counts, `level` for a compartment, and `opening` for the first
    value of a cumulative series, which holds all that came before.
    """

    table: pd.DataFrame
    location: str | None
    population: float | None
    remarks: tuple[str, ...]
    digest: str
    source: str


def read(path: Input, options: ReadOptions) -> Reading:
    return Source(path, options).select()


class Source:
    """Parses its input once, for any number of selections."""

    def __init__(self, path: Input, options: ReadOptions) -> None:
        self._options = options
        self._paths = [] if isinstance(path, pd.DataFrame) else _files(path)
        self._tables, digest = [], hashlib.sha256()
        if isinstance(path, pd.DataFrame):
            sheet = frame_sheet(path)
            digest.update(sheet.cells.to_csv(index=False, lineterminator="\n").encode())
            self._tables.append(Table(sheet, options))
        for file in self._paths:
            content = file_bytes(file)
            digest.update(content)
            self._tables.append(Table(file_sheet(content, file.name, options), options))
        self._digest = digest.hexdigest()
        self._name = ", ".join(table.sheet.name for table in self._tables)
        self._check_streams()
        self._tables = [table for table in self._tables if table.layout.streams]
        self.locations = list(
            dict.fromkeys(n for table in self._tables for n in table.names(table.main_place))
        )

    def select(self, location: str | None = None, as_of: date | None = None) -> Reading:
        location = self._options.location if location is None else location
        as_of = as_of or self._options.as_of
        places = self._places(location)
        remarks: list[str] = []
        streams: dict[str, Intervals] = {}
        for table in self._tables:
            own = list(table.sheet.remarks)
            if table in places:
                streams |= _streams(table, places[table], as_of, own)
            else:
                own.append(f"{table.sheet.name} has nothing for {location}.")
            remarks += own
        name = next((place.name for place in places.values() if place.name), location)
        if not streams:
            when = f" as of {as_of}. Choose a later --data.as_of" if as_of else ". Check --data.columns"
            raise InputError(f"{self._name}: no values{f' for {name}' if name else ''}{when}.")
        population = self._population(places, remarks)
        table = _long_table(streams, self._tables[0].layout.elapsed)
        return Reading(table, name, population, tuple(dict.fromkeys(remarks)), self._digest, self._name)

    def _check_streams(self) -> None:
        owners: dict[str, str] = {}
        for table in self._tables:
            for stream in table.layout.streams:
                if stream in owners:
                    raise InputError(
                        f"{owners[stream]} and {table.sheet.name} both hold {stream}. Give --data.path one "
                        "of them, or put 'cases' and 'deaths' in the names of the files."
                    )
                owners[stream] = table.sheet.name
        for stream, name in self._options.columns.items():
            if stream not in ROLES and stream not in owners:
                known = [heading for table in self._tables for heading in table.sheet.headings]
                raise InputError(f"{self._name}: no column {name!r} (--data.columns). {suggest(name, known)}")
        for stream in self._options.cumulative if isinstance(self._options.cumulative, dict) else ():
            if stream not in owners:
                raise InputError(f"--data.cumulative: no stream {stream!r}. {suggest(stream, owners)}")
        if len({table.layout.elapsed for table in self._tables}) > 1:
            raise InputError(f"{self._name}: one file has dates and another has days. Use dates in both.")

    @cached_property
    def _lookups(self) -> list[Lookup]:
        beside = dict.fromkeys(path.parent / name for path in self._paths for name in headings.LOOKUPS)
        return [Lookup(path) for path in beside if path.is_file() and path not in self._paths]

    def _places(self, location: str | None) -> dict[Table, Place]:
        if location is None and len(self.locations) > 1:
            advice = f"Choose one with --data.location: {listed(self.locations)}."
            if self._tables[0].layout.places_were_columns:
                advice += f" If they are not places: {name_columns(self.locations[0])}"
            raise InputError(f"{self._name}: there are {len(self.locations)} locations. {advice}")
        if location is None and self.locations and not is_missing(self.locations[0]):
            location = self.locations[0]
        places = {table: place for table in self._tables if (place := self._place(table, location))}
        if not places:
            known = [
                n for table in self._tables for column in table.layout.places for n in table.names(column)
            ]
            raise InputError(
                f"{self._name}: unknown location {location!r} (--data.location). {suggest(location, known)}"
            )
        return places

    def _place(self, table: Table, location: str | None) -> Place | None:
        place = table.place(location)
        if place or location is None:
            return place
        if table.main_place is None:
            return table.place(None)
        names = (lookup.translate(location, table.main_place) for lookup in self._lookups)
        return next((table.place(name) for name in names if name), None)

    def _population(self, places: dict[Table, Place], remarks: list[str]) -> float | None:
        for table, place in places.items():
            people, origin = (
                table.population(place, next(iter(table.layout.streams.values()))),
                table.sheet.name,
            )
            # A filter may leave a part of the place, such as one age group.
            if people is None and place.column and place.name and not _narrowed(table):
                found = (
                    (lookup.population(place.name, place.column), lookup.name) for lookup in self._lookups
                )
                people, origin = next((pair for pair in found if pair[0]), (None, ""))
            if people:
                remarks.append(f"The population is {people:,.0f}, from {origin}.")
                return people
        return None


def _narrowed(table: Table) -> bool:
    return len(headings.among(table.options.where, headings.TARGETS)) < len(table.options.where)


def _files(given: str | Path | Sequence[str | Path]) -> list[Path]:
    files = []
    for path in map(Path, [given] if isinstance(given, str | Path) else given):
        path = path.expanduser() if str(path).startswith("~/") else path
        if not path.is_dir():
            files.append(path)
            continue
        jhu = [path / name for name in headings.JHU_FILES if (path / name).is_file()]
        tables = (file for file in sorted(path.glob("[!.~]*")) if file.suffix.lower() in _SUFFIXES)
        found = jhu or [file for file in tables if file.name not in headings.LOOKUPS]
        if not 0 < len(found) <= _MAX_FILES:
            raise InputError(
                f"{path}: the folder holds {len(found)} tables. Give --data.path the file to read."
            )
        files += found
    if not files:
        raise InputError("--data.path: the list is empty. Give a file or a folder.")
    return files


def _long_table(streams: dict[str, Intervals], elapsed: bool) -> pd.DataFrame:
    names = sorted(streams)
    start, end, value, kind = (np.concatenate([streams[name][i] for name in names]) for i in range(4))
    if not elapsed:
        start, end = (
            days.astype("int64").astype("datetime64[D]").astype("datetime64[s]") for days in (start, end)
        )
    stream = np.repeat(names, [len(streams[name].end) for name in names])
    return pd.DataFrame({"start": start, "end": end, "stream": stream, "value": value, "kind": kind})


def _streams(table: Table, place: Place, as_of: date | None, remarks: list[str]) -> dict[str, Intervals]:
    options, layout = table.options, table.layout
    if as_of:
        remarks.append(
            f"The data are as of {as_of}." if layout.vintage else "No as_of column: all rows are read."
        )
    series = {name: table.series(place, values, as_of, remarks) for name, values in layout.streams.items()}
    for name, values in list(series.items()):
        if values.isna().all() or (name == "recovered" and not (values > 0).any()):
            remarks.append(f"{name}: nothing is reported.")
            del series[name]
        elif values.index[-1] - values.index[0] > MAX_DAYS:
            span = " to ".join(map(table.day_text, values.index[[0, -1]]))
            raise table.sheet.error(
                f"{span} is over the limit of {MAX_DAYS:,} days. Look for a mistyped date."
            )
    flows = {name: values for name, values in series.items() if name in (*headings.STREAMS, *options.flows)}
    cumulative = _cumulative(table, flows)
    streams = {}
    for name, values in series.items():
        days, numbers = values.index.to_numpy(), values.to_numpy()
        period = options.period or ("weekly" if table.weekly else intervals.detect_period(days))
        if name in flows and period == "weekly" and not table.weekly:
            days = days + _days_to_end_of_week(table, days, remarks)
        if name not in flows:
            found = intervals.levels(days, numbers)
        elif cumulative[name]:
            found = intervals.from_cumulative(days, numbers)
        else:
            found = intervals.from_new(days, numbers, period, detected=not options.period)
        negative = (found.value < 0).sum()
        revised = f"; negative values, kept as they are: {negative}" if negative else ""
        label = layout.streams[name].label
        origin = f" (from {label!r})" if label not in (name, "value") else ""
        remarks.append(f"{name}{origin}: {found.remark}{revised}.")
        streams[name] = found
    return streams


def _days_to_end_of_week(table: Table, days: np.ndarray, remarks: list[str]) -> int:
    if (np.diff(days) < 7).any():
        raise table.sheet.error("some dates are less than a week apart. Leave out --data.period weekly.")
    marks = table.options.date_marks or ("start" if headings.says_start(table.layout.time[0]) else "end")
    remarks.append(f"Each date is the {marks} of its week (--data.date_marks changes that).")
    return 6 if marks == "start" else 0


def _cumulative(table: Table, flows: dict[str, pd.Series]) -> dict[str, bool]:
    """For each flow, the first answer from: the user, its heading, the publisher, its shape, the other flows."""
    asked, verdicts = table.options.cumulative, {}
    for name, values in flows.items():
        label = table.layout.streams[name].label
        answers = [
            asked.get(name) if isinstance(asked, dict) else asked,
            headings.says_cumulative(label),
            table.usually_cumulative,
            intervals.looks_cumulative(values.to_numpy()),
            True if headings.says_total(label) else None,
        ]
        verdicts[name] = next((answer for answer in answers if answer is not None), None)
    agreed = set(verdicts.values()) - {None}
    for name, verdict in verdicts.items():
        if verdict is None and len(agreed) != 1 and flows[name].count() > 1 and flows[name].any():
            raise table.sheet.error(
                f"{table.layout.streams[name].label!r} hardly ever falls, so it may be cumulative or the new "
                "counts of a growing outbreak. Set --data.cumulative to true or false."
            )
    return {name: agreed == {True} if verdict is None else verdict for name, verdict in verdicts.items()}
