"""What a fit may see, and apart from it, what it is judged against.

Time is in days from the start of the window. A level is read at the start of its day, unless
`data.levels_at` says otherwise, and a count for day `t` covers `[t, t + 1)`.
"""

import math
from datetime import date

import numpy as np
import pandas as pd

from epikoop.model.groups import member, plain_name
from epikoop.options import Options

UNNAMED = "unnamed"  # the location of data that name none
# In collocation steps. A compartment that starts small has a logarithm that bends sharply at first.
_EARLY_POINTS = np.array([0.05, 0.125, 0.25, 0.5, 0.75, 1.5, 2.5, 3.5])


def is_imports(stream: str) -> bool:
    """Whether a stream counts imported cases, which are an input to the model and no observation of it."""
    return plain_name(stream).casefold() == "imported"


class Stream(Options):
    """A level at `start == end`, or what is counted in a flow over `[start, end)`.

    A level of people is a fraction of the population.
    """

    name: str
    is_count: bool
    start: list[float]
    end: list[float]
    values: list[float]
    uncertainty: list[float] = []  # of each count that is itself an estimate: the sd of its logarithm
    trials: list[float] = []  # behind each value, if its noise is binomial; a level is then their share

    @property
    def middle(self) -> np.ndarray:
        return (np.array(self.start) + self.end) / 2

    @property
    def days(self) -> np.ndarray:
        return np.array(self.end) - self.start


class Observations(Options):
    """The streams up to the cut-off, levels before counts, and the time they are to be carried over."""

    streams: list[Stream]
    last_day: float
    horizon: float
    collocation_step: float
    population: float | None = None
    first_date: date | None = None
    location: str | None = None
    groups: dict[str, float] = {}  # their sizes, if ages or regions are fitted together
    inputs: list[Stream] = []  # columns that drive the model, each value for `[start, end)`

    @property
    def levels(self) -> list[Stream]:
        return [stream for stream in self.streams if not stream.is_count]

    @property
    def counts(self) -> list[Stream]:
        return [stream for stream in self.streams if stream.is_count]

    @property
    def totals(self) -> list[Stream]:
        """The sums over the groups. They are forecast and shown, but not fitted."""
        return totals_of(self.streams, list(self.groups))

    @property
    def span(self) -> float:
        """The end of the forecast. Counts need the whole of its last day."""
        ends = (stream.end[-1] for stream in self.levels)
        return max([self.last_day + self.horizon + bool(self.counts), *ends])

    @property
    def days(self) -> np.ndarray:
        """The whole days of the window and the horizon."""
        return np.arange(math.floor(self.last_day + self.horizon + 1e-9) + 1.0)

    def grid(self, step: float) -> np.ndarray:
        """Evenly spaced times that cover the window and the horizon."""
        return np.arange(math.ceil(self.span / step - 1e-9) + 1) * step

    def collocation(self) -> tuple[np.ndarray, np.ndarray]:
        """The times at which the equations are enforced, and the days that each stands for."""
        times = np.union1d(self.grid(self.collocation_step), self.collocation_step * _EARLY_POINTS)
        return times, np.gradient(times)

    def forecast_weeks(self) -> list[Stream]:
        """The weeks after the cut-off, as streams of counts whose values are yet unknown."""
        start = [self.last_day + 1 + 7 * week for week in range(int(self.horizon // 7))]
        if not start:
            return []
        weeks = {"start": start, "end": [day + 7 for day in start], "values": [0.0] * len(start)}
        return [Stream(name=stream.name, is_count=True, **weeks) for stream in (*self.counts, *self.totals)]


def stream_rows(streams: list[Stream]) -> pd.DataFrame:
    """A row for each value, in the order of the streams."""
    rows = [(s.name, *row) for s in streams for row in zip(s.start, s.end, s.values, strict=True)]
    return pd.DataFrame(rows, columns=["stream", "start", "end", "observed"])


def totals_of(streams: list[Stream], groups: list[str]) -> list[Stream]:
    """For the counts that every group has, their sum over the intervals that all have in common."""
    counts = {stream.name: stream for stream in streams if stream.is_count}
    totals = []
    for name in dict.fromkeys(plain_name(name) for name in counts if groups):
        parts = [counts[member(name, group)] for group in groups if member(name, group) in counts]
        values = [dict(zip(zip(s.start, s.end, strict=True), s.values, strict=True)) for s in parts]
        common = sorted(set.intersection(*map(set, values))) if len(parts) == len(groups) else []
        if common and name not in counts:
            start, end = map(list, zip(*common, strict=True))
            sums = [sum(part[interval] for part in values) for interval in common]
            totals.append(Stream(name=name, is_count=True, start=start, end=end, values=sums))
    return totals


class Nowcast(Options):
    """The latest totals of a stream, oldest first: as `reported` so far, and the `values` they will reach.

    `scale` is the typical error of each value, relative to one more than it. It is 0 once a total is final.
    """

    name: str
    start: list[float]
    end: list[float]
    reported: list[float]
    values: list[float]
    scale: list[float]
    only_rises: bool  # no total was ever revised downwards


class Background(Options):
    """What is known beside the observations. It serves scores and reports, and no method is given it."""

    source: str
    digest: str
    remarks: list[str]
    warnings: list[str] = []  # guesses about the input that could change the answer
    nowcasts: list[Nowcast] = []
    held_out: list[Stream] = []
    true_parameters: dict[str, float] = {}
    true_trajectory: dict[str, list[float]] = {}  # on `Observations.days`
    true_orders: list[float] = []  # likewise, if the order changes
