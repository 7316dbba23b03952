"""How many were tested, for the streams whose noise is binomial."""

import numpy as np
import pandas as pd

from epikoop.data.observations import Stream
from epikoop.data.options import DataOptions
from epikoop.errors import InputError
from epikoop.model.groups import in_group, member, split


def with_trials(streams: list[Stream], options: DataOptions, columns: pd.DataFrame | None) -> list[Stream]:
    """`columns` are the rows of the inputs, in days. A level given as positives becomes their share."""
    found = []
    for stream in streams:
        name, group = split(stream.name)
        given = {key.casefold(): value for key, value in in_group(options.trials, group).items()}
        if trials := given.get(name.casefold()):
            stream = _tested(stream, _of_each_row(stream, trials, columns, options))
        found.append(stream)
    return [stream for stream in found if stream.values]


def _of_each_row(
    stream: Stream, trials: float | str, columns: pd.DataFrame | None, options: DataOptions
) -> np.ndarray:
    if not isinstance(trials, str):
        return np.full(len(stream.values), trials)
    if columns is None:
        raise InputError(f"the trials of {stream.name} are a column, and the data have none. Give a number.")
    group = split(stream.name)[1]
    own = columns[columns.stream == member(trials, group or "")]
    rows = own if len(own) else columns[columns.stream == trials]
    if stream.is_count:
        totals = np.r_[0, rows.value.cumsum()]
        first, stop = (np.searchsorted(rows.end, edge, side="right") for edge in (stream.start, stream.end))
        return totals[stop] - totals[first]
    # A level has the trials of the last row that begins by its day.
    days = np.array(stream.end) + (-1e-9 if options.levels_at == "end" else 1e-9)
    last = np.searchsorted(rows.start, days, side="right") - 1
    return np.where((last >= 0) & (days < rows.end.to_numpy()[last]), rows.value.to_numpy()[last], np.nan)


def _tested(stream: Stream, trials: np.ndarray) -> Stream:
    """Rows with no trials say nothing, and are dropped."""
    values = np.array(stream.values)
    are_shares = not stream.is_count and values.max() <= 1 and (values % 1).any()
    positives = values * trials if are_shares else values
    if (wrong := ~((positives >= 0) & (positives <= trials))).any():
        at, name = wrong.argmax(), split(stream.name)[0]
        raise InputError(
            f"{stream.name} is {values[at]:g} on day {stream.start[at]:g} of the window, among "
            f"{trials[at]:g} trials. Give the positives or their share, and check "
            f"model.noise.streams.{name}.trials."
        )
    kept = trials > 0
    values = values if stream.is_count else positives / trials.clip(min=1e-300)
    rows = {key: np.array(part)[kept].tolist() for key, part in stream if isinstance(part, list) and part}
    return stream.model_copy(update=rows | {"values": values[kept].tolist(), "trials": trials[kept].tolist()})
