"""Numbers, days and the parts of a model, in an analyst's words."""

import math
from datetime import date
from typing import Any

import pandas as pd

from epikoop.dynamics.groups import split
from epikoop.dynamics.model import Model
from epikoop.inference.fit import Fit

Finding = tuple[str, str]  # a headline, and the figures behind it

_MEANINGS = {
    "R0": "people infected by one, if nobody is immune",
    "susceptibility": "multiple of the shared transmission",
    "births": "people a day",
    "alpha": "fractional order; 1 is no memory",
    "reporting": "share of infections that become cases",
    "population_share": "share of the population that takes part",
}


def number(value: float, digits: int = 3, zeros: bool = False) -> str:
    """`zeros` keeps the trailing ones, so that an estimate of 1.004 does not read as exactly 1."""
    if math.isnan(value):
        return "–"
    rounded = float(f"{value:.{digits}g}")
    is_whole = abs(rounded) >= 10 ** (digits - 1)
    if is_whole and abs(rounded) < 1e12:
        return f"{rounded:,.0f}"
    return f"{value:#.{digits}g}" if zeros and value and not is_whole else f"{value:.{digits}g}"


def with_blanks(table: pd.DataFrame) -> pd.DataFrame:
    """A table of text, with nothing in its missing cells."""
    return table.map(lambda cell: "" if pd.isna(cell) else cell)


def count(people: float) -> str:
    return number(round(people, 0))


def interval(lower: float, upper: float, digits: int = 3) -> str:
    if math.isnan(upper):
        return ""
    return f"{number(lower, digits, zeros=True)} to {number(upper, digits, zeros=True)}"


def with_interval(value: float, lower: float, upper: float, named: bool = False) -> str:
    """As in "1.20 (1.10 to 1.30)", where `named` adds "95% interval". There may be no interval."""
    if not (ends := interval(lower, upper)):
        return number(value)
    middle = number(value, zeros=True)
    return f"{middle} (95% interval {ends})" if named else f"{middle} ({ends})"


def count_with_interval(week: pd.Series) -> str:
    """Of a row of `series.weekly_forecast`."""
    return f"{count(week.value)} ({count(week.lower)} to {count(week.upper)})"


def capitalised(words: str) -> str:
    return words[0].upper() + words[1:]


def when(fit: Fit, days: Any) -> Any:
    """Days since the window's start, as dates if the data have them."""
    first = fit.method.observations.first_date
    return pd.Timestamp(first) + pd.to_timedelta(days, unit="D") if first else days


def day(fit: Fit, days: float) -> str:
    moment = when(fit, days)
    return long_date(moment) if isinstance(moment, date) else f"day {moment:g}"


def long_date(moment: date) -> str:
    return f"{moment.day} {moment:%B %Y}"


def compartment(model: Model, name: str) -> str:
    onward = {flow.target for flow in model.flows if flow.source == name}
    roles = {
        "Susceptible": model.compartments[:1],
        "Infectious": model.infectious,
        "Exposed": model.infected,
        "Dead": model.dead,
        "Dying": (name,) if onward and onward <= set(model.dead) else (),
        "Recovered": ("r",),
    }
    role = next((role for role, members in roles.items() if name in members), "Compartment")
    return f"{role} {name}" if role == "Compartment" else f"{role} ({name})"


def meaning(model: Model, parameter: str) -> str:
    name, group = split(parameter)
    if group:
        return f"{meaning(model, name)}, in {group}"
    flows = [flow for flow in model.flows if flow.rate == parameter]
    if not flows:
        return _MEANINGS[parameter]
    kind = "people" if name in model.sizes else "transmission" if name in model.transmission else "rate"
    return f"{kind} a day, {', '.join(f'{flow.source} → {flow.target}' for flow in flows)}"
