"""The effects on rates, and the rates that were given, in words."""

import math
from datetime import date

import pandas as pd

from epikoop.inference.effects import effects_of, season
from epikoop.inference.fit import Fit
from epikoop.inference.laplace import Z95
from epikoop.inference.parameters import label
from epikoop.inference.verdicts import VERDICTS
from epikoop.model.groups import plain_name
from epikoop.parameters.curve import KnownCurve
from epikoop.parameters.effects import EffectCurve
from epikoop.parameters.known import IMPORTATION
from epikoop.report.wording import Finding, capitalised, day, long_date, number, when

_VAGUE_PEAK = 45  # days of sd, beyond which a peak is not dated


def findings(fit: Fit) -> list[Finding]:
    """One for each effect."""
    return [(_season if curve.effect.harmonics else _effect)(fit, curve) for curve in effects_of(fit.method)]


def assumed(fit: Fit, name: str) -> str:
    """What was taken for granted of a parameter that is not estimated."""
    curve = fit.method.curve.get(name)
    value = fit.parameters.estimate[name]
    is_people = plain_name(name) in fit.method.system.sizes
    if isinstance(curve, KnownCurve):
        unit = " people a day" if is_people else " a day" * (name in fit.method.system.plain_rates)
        words = f"{name} as in the data, lately {number(value)}{unit}"
    else:
        words = f"{name} = {number(value, 6)} people a day" if is_people else f"{name} = {value:g}"
    return f"{words}, and R is that of local spread" if name == IMPORTATION else words


def title(fit: Fit, name: str) -> str:
    """Of the figure of a curve."""
    if (rate := fit.method.curve[name].multiplies) != name:
        return f"{name}: factor on {rate}"
    return label(fit.method, name, dated=False)


def meaning(curve: EffectCurve) -> str:
    """What its row of the parameters holds."""
    effect = curve.effect
    if effect.harmonics:
        return f"{curve.multiplies} at its yearly peak, over its trough"
    return " ".join(filter(None, [f"factor on {curve.multiplies}", _unit(curve)]))


def _effect(fit: Fit, curve: EffectCurve) -> Finding:
    row = fit.parameters.loc[curve.name]
    rate = _rate(fit, curve)
    subject = capitalised(curve.name)
    extent = " ".join(filter(None, [_percent(row.estimate), _unit(curve)]))
    verb = "cut" if row.estimate < 1 else "raise"
    if row.verdict == "fixed":
        return f"{subject} is assumed to {verb} {rate} by {extent}.", f"That holds {_period(fit, curve)}."
    text = f"That holds {_period(fit, curve)}, and includes whatever else changed with it."
    if row.verdict not in ("data", "unknown"):
        text += f" It is {VERDICTS[row.verdict]}."
    if row.lower <= 1 <= row.upper:
        ends = f"from {_percent(row.lower)} lower to {_percent(row.upper)} higher {_unit(curve)}".strip()
        return f"The data cannot tell whether {curve.name} changed {rate}.", f"It may be {ends}. {text}"
    ends = " to ".join(map(_percent, sorted([row.lower, row.upper], key=lambda factor: abs(factor - 1))))
    interval = "" if pd.isna(row.lower) else f" (95% interval {ends})"
    return f"{subject} {'cut' if verb == 'cut' else 'raised'} {rate} by {extent}{interval}.", text


def _season(fit: Fit, curve: EffectCurve) -> Finding:
    row = fit.parameters.loc[curve.name]
    rate = _rate(fit, curve)
    pattern = season(curve, fit.posterior)
    caveat = f" It is {VERDICTS['prior']}." if row.verdict == "prior" else ""
    if not pattern.is_evident:
        text = f"Its peak may be up to {number(row.upper)} times its trough.{caveat}"
        return f"The data show no yearly pattern in {rate}.", text
    interval = "" if pd.isna(row.lower) else f" (95% interval {number(row.lower)} to {number(row.upper)})"
    margin = ""
    if pattern.peak_sd < _VAGUE_PEAK:
        margin = f", give or take {math.ceil(Z95 * pattern.peak_sd)} days"
    return (
        f"{capitalised(rate)} is {number(row.estimate)} times as high at its yearly peak as at its trough"
        f"{interval}.",
        f"It is highest around {_day_of_year(fit, pattern.peak)}{margin}, "
        f"and lowest around {_day_of_year(fit, pattern.trough)}.{caveat}",
    )


def _rate(fit: Fit, curve: EffectCurve) -> str:
    return "transmission" if fit.method.system.transmission == (curve.multiplies,) else curve.multiplies


def _unit(curve: EffectCurve) -> str:
    effect = curve.effect
    if effect.column:
        return f"for each rise of {effect.per:g} in {effect.column}"
    if effect.trend is not None:
        return {1.0: "a day", 7.0: "a week"}.get(effect.per, f"every {effect.per:g} days")
    return ""


def _period(fit: Fit, curve: EffectCurve) -> str:
    def shown(moment: date | float) -> str:
        return long_date(moment) if isinstance(moment, date) else day(fit, moment)

    effect = curve.effect
    start = effect.trend if effect.step is None else effect.step
    period = f"against a level of {effect.reference:g}" if start is None else f"from {shown(start)}"
    if effect.ramp:
        period = f"in full from {shown(effect.ramp[1])}, after setting in from {shown(effect.ramp[0])}"
    return period if effect.until is None else f"{period} until {shown(effect.until)}"


def _percent(factor: float) -> str:
    return f"{number(100 * abs(factor - 1), 2)}%"


def _day_of_year(fit: Fit, days: float) -> str:
    moment = when(fit, int(days))
    return f"{moment.day} {moment:%B}" if isinstance(moment, pd.Timestamp) else f"day {moment}"
