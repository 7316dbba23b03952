"""What a fit may know of the columns that drive it."""

from datetime import timedelta
from typing import Any

import pandas as pd

from epikoop.data.observations import Stream
from epikoop.data.options import DataOptions
from epikoop.errors import InputError
from epikoop.model.groups import plain_name


def known_inputs(
    rows: pd.DataFrame, options: DataOptions, last_day: float, start: Any
) -> tuple[list[Stream], list[str]]:
    """The inputs, and remarks on where they end. `rows` are in days since `start`, up to each row's end.

    A row that ends after the cut-off was not known then, unless `data.known_ahead` says so.
    """

    def shown(day: float) -> str:
        return str((start + timedelta(day)).date()) if isinstance(start, pd.Timestamp) else f"day {day:g}"

    inputs = []
    remarks = []
    end = last_day + options.horizon + 1
    for name in options.inputs:
        given = rows[rows.stream == name]
        known = given[given.start < end] if name in options.known_ahead else given[given.end <= last_day + 1]
        if known.empty:
            raise InputError(
                f"the column {name!r} has no value up to {shown(last_day)}, the last day fitted. Fill it in, "
                f"or if its later values are known beforehand, set --data.known_ahead '[{name}]'."
            )
        known = known.iloc[max((known.end <= 0).sum() - 1, 0) :]  # with the last row before the window
        columns = {"start": known.start, "end": known.end, "values": known.value}
        inputs.append(Stream(name=name, is_count=False, **{k: v.tolist() for k, v in columns.items()}))
        if plain_name(name) in options.trials.values():
            continue  # only its own rows are used
        if (first := known.start.iloc[0]) > 0:
            remarks.append(f"{name} is given only from {shown(first)}.")
        if (last := known.end.iloc[-1]) < end:
            remark = f"{name} is taken up to {shown(last - 1)}, and is held at its last level after that."
            if given.end.max() > last and name not in options.known_ahead:
                remark += f" If its later values were known beforehand, set --data.known_ahead '[{name}]'."
            remarks.append(remark)
    return inputs, remarks
