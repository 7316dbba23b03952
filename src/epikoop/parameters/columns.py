"""From the rows of an input to a value on each day of the window and the horizon."""

import math

import numpy as np

from epikoop.data.observations import Observations, Stream
from epikoop.errors import InputError
from epikoop.model.groups import member

_HELD_DAYS = 7  # whose mean goes on after the last count, so that no weekday is held


def days(observations: Observations) -> np.ndarray:
    """The days of the span, with one before it and two after."""
    return np.arange(-1.0, math.ceil(observations.span) + 2)


def column(name: str, observations: Observations) -> Stream:
    """With groups, `name` may be one group's, or that of a column which all groups give alike."""
    inputs = {stream.name: stream for stream in observations.inputs}
    if name in inputs:
        return inputs[name]
    if parts := [inputs[member(name, group)] for group in groups_with(name, observations)]:
        first = parts[0]
        if any(part.model_copy(update={"name": first.name}) != first for part in parts):
            raise InputError(
                f"the column {name!r} differs between the groups, but is used for all of them at once. "
                "Give that of the whole, on the total's rows or in a file without the column of groups."
            )
        return first
    raise InputError(
        f"the model takes the column {name!r}, which the data lack. "
        f"Give a file that has it, and from Python, EpidemicData(inputs=[{name!r}])."
    )


def groups_with(name: str, observations: Observations) -> list[str]:
    """The groups whose own rows give the column."""
    names = {stream.name for stream in observations.inputs}
    return [group for group in observations.groups if member(name, group) in names]


def levels(name: str, observations: Observations) -> np.ndarray:
    """A column of measurements: linear between its rows, and held outside them."""
    stream = column(name, observations)
    return np.interp(days(observations) + 0.5, stream.middle, stream.values)


def counts(stream: Stream, observations: Observations) -> np.ndarray:
    """Each count is spread over its row's days. Days without a row have none, until the rows end."""
    after = np.cumsum(stream.values)
    edges = np.column_stack([stream.start, stream.end]).ravel()
    totals = np.column_stack([after - stream.values, after]).ravel()  # the running total at each edge
    last = edges[-1]
    held_for = min(_HELD_DAYS, last - edges[0])
    held = (totals[-1] - np.interp(last - held_for, edges, totals)) / held_for

    def total_by(times: np.ndarray) -> np.ndarray:
        return np.interp(times, edges, totals) + held * (times - last).clip(min=0)

    starts = days(observations).clip(min=0)  # a window that opens with a count has no jump at its start
    return (total_by(starts + 1) - total_by(starts)).clip(min=0)
