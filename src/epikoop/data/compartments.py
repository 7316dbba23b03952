"""Counts as the levels of compartments, as the papers fit them."""

import numpy as np
import pandas as pd

from epikoop.errors import InputError

_DAYS_TO_RECOVER = 14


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
