"""Which forecasts a backtest makes, and what each of them may see."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path

import pandas as pd

from epikoop.data.download import jhu_folder
from epikoop.data.observations import UNNAMED
from epikoop.data.options import DataOptions
from epikoop.errors import InputError
from epikoop.hubs.calendar import SATURDAY, WEEK, week_end
from epikoop.inference.outlook import Outlook
from epikoop.inference.quantile_table import target_of
from epikoop.reading.opening import read_cells
from epikoop.reading.result import Reading
from epikoop.reading.source import Source

_USUAL_DATES = 20
_WARM_UP = timedelta(weeks=8)  # what the first forecast should see, if the series is long enough
_HASHED = ["start", "end", "stream", "value", "kind"]  # stored digests depend on these and their order


@dataclass(frozen=True)
class Task:
    """One forecast. Without a reading, `problem` says why there is none."""

    location: str
    cut_off: date
    published: Reading | None
    problem: str = ""
    as_of: date | None = None  # the day as of which the file was read, if not its latest
    outlook: Outlook | None = None  # what `seasonal` learned for it

    @property
    def reading(self) -> Reading:
        """The rows up to the cut-off, and their vintages up to `as_of`."""
        if self.published is None:
            raise InputError(self.problem)
        rows = self.published.table
        rows = rows[rows.end <= pd.Timestamp(self.cut_off)]
        if rows.empty:
            raise InputError(f"{self.published.source}: no data for {self.location} up to {self.cut_off}.")
        vintages = self.published.vintages
        if vintages is not None:
            vintages = vintages[vintages.end <= pd.Timestamp(self.cut_off)]
            vintages = vintages[vintages.as_of <= pd.Timestamp(self.as_of)] if self.as_of else vintages
        inputs = self.published.inputs
        if inputs is not None:  # even those that are `known_ahead`: the file holds them with hindsight
            inputs = inputs[inputs.end <= pd.Timestamp(self.cut_off)]
        return replace(self.published, table=rows, vintages=vintages, inputs=inputs)

    @property
    def has_last_week(self) -> bool:
        """Whether any count of the week up to the cut-off had been published."""
        week = pd.Timestamp(self.cut_off - WEEK), pd.Timestamp(self.cut_off)
        return self.published is not None and self.published.table.end.between(*week, "right").any()

    @cached_property
    def digest(self) -> str:
        """Of all that the fit sees, so that rows added to the file later do not change it."""
        try:
            reading = self.reading
        except InputError:
            return ""
        further = (reading.vintages, reading.inputs)
        tables = [reading.table[_HASHED], *(table for table in further if table is not None)]
        rows = b"".join(
            pd.util.hash_pandas_object(table, index=False).to_numpy().tobytes() for table in tables
        )
        return hashlib.sha256(rows + str(reading.population).encode()).hexdigest()


class Archive:
    """The chosen locations of a file: as they stand now, and as they were published on past dates."""

    def __init__(self, options: DataOptions, locations: Sequence[str] = ()) -> None:
        if not options.path and (options.simulation or not (options.location or locations)):
            raise InputError("data: a backtest needs dated counts. Give a file with --data.path.")
        if options.as_compartments or options.horizon < 7:
            raise InputError(
                "data: a backtest scores weekly counts. Set --data.as_compartments false, "
                "and --data.horizon to 7 days or more."
            )
        self._options, self._source = options, Source(options.path or jhu_folder(), options)
        self.labels = self._source.targets  # the file's own name for each stream
        chosen = locations or ([options.location] if options.location else [])
        self.current: dict[str, Reading] = {}
        self._unreadable: dict[str, str] = {}
        names: Sequence[str | None] = chosen or self._source.locations or [None]
        for name in names:
            try:
                reading = self._source.select(name)
            except InputError as error:
                if chosen or len(names) == 1:
                    raise
                self._unreadable[str(name)] = str(error)
            else:
                self.current[reading.location or UNNAMED] = reading
        if not self.current:
            raise InputError(next(iter(self._unreadable.values())))
        rows = pd.concat(reading.table for reading in self.current.values())
        self._counts = rows[rows.kind == "flow"]
        if self._counts.empty or not pd.api.types.is_datetime64_any_dtype(rows.end):
            raise InputError(f"{reading.source}: a backtest needs dated counts, such as date,cases,deaths.")

    def latest(self) -> list[Task]:
        """A forecast for each location from the file's last day, or from `data.end`."""
        return self._tasks({self._end: [None]})

    def past(
        self,
        first: date | None,
        last: date | None,
        every: int | None,
        rivals: Mapping[date, date] | None = None,
        truth_end: date | None = None,
    ) -> list[Task]:
        """A forecast on each date, from the weeks that had ended by then.

        `rivals` maps the cut-offs of other forecasts to the last day whose data they could use. They are
        followed unless `first` or `every` is given. `truth_end` is the last week of a separate truth.
        """
        rivals = rivals or {}
        if every is not None and (every < 7 or every % 7):
            raise InputError(f"--every: must be whole weeks in days, such as 7 or 21, not {every}.")
        weekday, vintages = self._weekday(rivals), self._source.vintages
        if first and (every or not vintages):
            days = pd.date_range(first, self._end + timedelta(6), freq=f"{every or 7}D").date
        else:
            days = vintages or pd.date_range(self._start, self._end).date
        # The earliest date for each cut-off, whose data are the least revised.
        dates: dict[date, list[date | None]] = {
            week_end(day, weekday): [day if vintages else None]
            for day in reversed(days)
            if (first or day) <= day <= (last or day)
        }
        for cut_off, deadline in rivals.items():
            # A week may be published late. The rivals had it, so the fit may wait as long as they could.
            published = [day for day in vintages if cut_off <= day <= deadline]
            if cut_off in dates:
                dates[cut_off] += [day for day in published if day > (dates[cut_off][0] or day)]
            elif published and not every and (first or cut_off) <= published[0] <= (last or deadline):
                dates[cut_off] = [*published]
        scorable = max(self._end, truth_end or self._end) - WEEK
        latest = self._end if last else min(self._end, scorable)
        cut_offs = sorted(cut_off for cut_off in dates if cut_off <= latest)
        if rivals and not (first or every):
            cut_offs = [cut_off for cut_off in cut_offs if cut_off in rivals]
        elif not first:
            earliest = self._start + min(_WARM_UP, max((latest - self._start) / 2, _WARM_UP / 2))
            spaced = [
                day for day in cut_offs if day >= earliest and (cut_offs[-1] - day).days % (every or 7) == 0
            ]
            cut_offs = spaced[-_USUAL_DATES:]
        if not cut_offs:
            raise InputError(
                f"there is no date to forecast from: the counts run from {self._start} to {self._end}. "
                "Set --first and --last inside them, with at least four weeks before and one after."
                + (
                    f" The compared forecasts have cut-offs from {min(rivals)} to {max(rivals)}."
                    if rivals
                    else ""
                )
            )
        return self._tasks({cut_off: dates[cut_off] for cut_off in cut_offs})

    def full_names(self) -> dict[str, str]:
        """Codes with their names, as in "01 Alabama", if a hub's locations.csv lies beside the data."""
        with suppress(InputError, KeyError):
            if isinstance(path := self._options.path, str):
                places = read_cells(Path(path).parent / "locations.csv")[["location", "location_name"]]
                return {code: f"{code} {name}" for code, name in places.to_numpy() if name != code}
        return {}

    def in_own_units(self, forecasts: pd.DataFrame) -> pd.DataFrame:
        """Forecasts are of people. Where the file holds rates, so do its truth and its hub's forecasts."""
        factors = {
            (location, target_of(stream)): per / population
            for location, reading in self.current.items()
            for stream, per in reading.per.items()
            if (population := self._options.population or reading.population)
        }
        if not factors:
            return forecasts
        series = zip(forecasts["location"], forecasts["target"], strict=True)
        return forecasts.assign(value=forecasts["value"] * [factors.get(key, 1) for key in series])

    @property
    def _start(self) -> date:
        start = self._options.start
        return start if isinstance(start, date) else self._counts.start.min().date()

    @property
    def _end(self) -> date:
        end = self._options.end
        return end if isinstance(end, date) else self._counts.end.max().date()

    def _weekday(self, rivals: Collection[date]) -> int:
        """Weeks end as those of a weekly file do, or else as the rivals' do, or else on Saturday."""
        newest = self._counts.iloc[self._counts.end.argmax()]
        if (newest.end - newest.start).days == 6:
            return newest.end.weekday()
        return max(rivals).weekday() if rivals else SATURDAY

    def _tasks(self, dates: dict[date, list[date | None]]) -> list[Task]:
        """`dates` maps each cut-off to the days as of which the file may be read, earliest first."""
        tasks = [self._first_with_data(name, *pair) for name in self.current for pair in dates.items()]
        return tasks + [Task(name, day, None, why) for name, why in self._unreadable.items() for day in dates]

    def _first_with_data(self, location: str, cut_off: date, days: list[date | None]) -> Task:
        earliest = self._task(location, cut_off, days[0])
        if len(days) == 1 or earliest.has_last_week:
            return earliest
        later = (self._task(location, cut_off, day) for day in days[1:])
        return next((task for task in later if task.has_last_week), earliest)

    def _task(self, location: str, cut_off: date, as_of: date | None) -> Task:
        current = self.current[location]
        try:
            published = self._source.select(current.location, as_of) if as_of else current
        except InputError as error:
            return Task(location, cut_off, None, str(error))
        return Task(location, cut_off, published, as_of=as_of)
