"""Which forecasts a backtest makes, and what each of them may see."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property

import pandas as pd

from epikoop.data.download import jhu_folder
from epikoop.data.reading.source import Reading, Source
from epikoop.data.window import DataOptions
from epikoop.errors import InputError

_SATURDAY = 5
_USUAL_DATES = 20
_WARM_UP = timedelta(weeks=8)  # what the first forecast should see, if the series is long enough


@dataclass(frozen=True)
class Task:
    """One forecast. Without a reading, `problem` says why there is none."""

    location: str
    cut_off: date
    published: Reading | None
    problem: str = ""

    @property
    def reading(self) -> Reading:
        """The rows up to the cut-off."""
        if self.published is None:
            raise InputError(self.problem)
        rows = self.published.table
        rows = rows[rows.end <= pd.Timestamp(self.cut_off)]
        if rows.empty:
            raise InputError(f"{self.published.source}: no data for {self.location} up to {self.cut_off}.")
        return replace(self.published, table=rows)

    @cached_property
    def digest(self) -> str:
        """Of all that the fit sees, so that rows added to the file later do not change it."""
        try:
            reading = self.reading
        except InputError:
            return ""
        rows = pd.util.hash_pandas_object(reading.table, index=False).to_numpy()
        return hashlib.sha256(rows.tobytes() + str(reading.population).encode()).hexdigest()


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
        chosen = locations or ([options.location] if options.location else [])
        self.current: dict[str, Reading] = {}
        self.unreadable: dict[str, str] = {}
        names: Sequence[str | None] = chosen or self._source.locations or [None]
        for name in names:
            try:
                reading = self._source.select(name)
            except InputError as error:
                if chosen or len(names) == 1:
                    raise
                self.unreadable[str(name)] = str(error)
            else:
                self.current[reading.location or "unnamed"] = reading
        if not self.current:
            raise InputError(next(iter(self.unreadable.values())))
        rows = pd.concat(reading.table for reading in self.current.values())
        self._counts = rows[rows.kind == "flow"]
        if self._counts.empty or not pd.api.types.is_datetime64_any_dtype(rows.end):
            raise InputError(f"{reading.source}: a backtest needs dated counts, such as date,cases,deaths.")

    def latest(self) -> list[Task]:
        """A forecast for each location from the file's last day, or from `data.end`."""
        return self._tasks({self._end: None})

    def past(
        self, first: date | None, last: date | None, every: int | None, weekday: int | None
    ) -> list[Task]:
        """Forecasts on each date, from the weeks that had ended by then.

        Weeks end as those of the file do, or on `weekday`, or on Saturday.
        """
        if every is not None and (every < 7 or every % 7):
            raise InputError(f"--every: must be whole weeks in days, such as 7 or 21, not {every}.")
        newest = self._counts.loc[self._counts.end == self._counts.end.max()].iloc[0]
        if (newest.end - newest.start).days == 6:
            weekday = newest.end.weekday()
        dates: dict[date, date | None] = {}
        for day in self._dates(first, last, every, weekday := _SATURDAY if weekday is None else weekday):
            dates.setdefault(_week_end(day, weekday), day if self._source.vintages else None)
        if not dates:
            raise InputError(
                f"there is no date to forecast from: the counts run from {self._start} to {self._end}. "
                "Set --first and --last inside them, with at least four weeks before and one after."
            )
        return self._tasks(dates)

    @property
    def _start(self) -> date:
        start = self._options.start
        return start if isinstance(start, date) else self._counts.start.min().date()

    @property
    def _end(self) -> date:
        end = self._options.end
        return end if isinstance(end, date) else self._counts.end.max().date()

    def _dates(self, first: date | None, last: date | None, every: int | None, weekday: int) -> list[date]:
        last = min(last or self._end - timedelta(7), self._end + timedelta(6))
        earliest = first or self._start + min(_WARM_UP, max((last - self._start) / 2, _WARM_UP / 2))
        if self._source.vintages and not (first and every):
            days = [day for day in self._source.vintages if earliest <= day <= last]
            spaced = days[:1]
            for day in days:
                spaced += [day] if (day - spaced[-1]).days >= (every or 1) else []
            return spaced
        step = timedelta(every or 7)
        if first:
            return [first + step * number for number in range((last - first) // step + 1)]
        last = _week_end(last, weekday)
        return [
            last - step * back for back in reversed(range(min((last - earliest) // step + 1, _USUAL_DATES)))
        ]

    def _tasks(self, dates: dict[date, date | None]) -> list[Task]:
        """`dates` maps each cut-off to the day as of which the file is read."""
        tasks = [Task(name, day, None, problem) for name, problem in self.unreadable.items() for day in dates]
        for name, current in self.current.items():
            for cut_off, as_of in dates.items():
                try:
                    tasks.append(
                        Task(
                            name, cut_off, self._source.select(current.location, as_of) if as_of else current
                        )
                    )
                except InputError as error:
                    tasks.append(Task(name, cut_off, None, str(error)))
        return tasks


def _week_end(day: date, weekday: int) -> date:
    return day - timedelta((day.weekday() - weekday) % 7)
