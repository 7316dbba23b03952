"""Rates, people and fractions: what the population makes of each."""

import pandas as pd

from epikoop.errors import InputError
from epikoop.reading.result import Reading


def in_people(rows: pd.DataFrame, reading: Reading, population: float | None) -> pd.DataFrame:
    """A rate is never fitted as a count, whose noise and share of the population would both be wrong."""
    per = rows.stream.map(reading.per).astype(float)
    if per.isna().all():
        return rows
    if population is None:
        name = rows.stream[per.notna()].iloc[0]
        raise InputError(
            f"{reading.source} holds {name} per {reading.per[name]:,.0f} people, but no population to turn "
            "that into counts. Give it with --data.population."
        )
    return rows.assign(value=rows.value * (population / per).fillna(1))


def against_population(
    rows: pd.DataFrame, fitted: pd.Series, population: float | None, source: str
) -> pd.DataFrame:
    """Check the counts against the population, and turn levels given as people into fractions."""
    is_level = rows.kind == "level"
    levels = rows.value[is_level & fitted]
    # A noisy fraction may pass 1, but not by much, and it is no whole number.
    are_people = levels.max() > 5 or (levels.max() > 1 and (levels % 1 == 0).all())
    if population is None:
        if are_people or not is_level.all():
            raise InputError(f"{source} holds counts but no population. Give it with --data.population.")
        return rows
    for name, values in rows[fitted].groupby("stream").value:
        if (people := values.max()) > population:
            raise InputError(
                f"{source}: {name} reaches {people:,.0f}, above the population of {population:,.0f}. "
                "Correct --data.population."
            )
    return rows.assign(value=rows.value.mask(is_level, rows.value / population)) if are_people else rows
