"""A learner's forecast for each location, and how far it is trusted against the compartment model's."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from epikoop.data.features import MEMORY, YEAR, weekly_states
from epikoop.data.history import History
from epikoop.data.observations import Stream
from epikoop.data.sudden_fall import sudden_fall
from epikoop.inference import novelty
from epikoop.inference.outlook import Outlook
from epikoop.inference.quantile_table import QUANTILES
from epikoop.methods.seasonal import Seasonal, TrainingRecord

# Each is the value at which the learner has no weight, and that at which it has all. See docs/seasonal.md.
_YEARS_LEARNED = 0.4, 1.5
_WEEKS_OF_OWN = 20, 45
_HELD_OUT_WIS = 1.3, 1.0
_SURPRISE = 2.0, 1.3  # in upper halves of the 95% interval, as is the next
_UNFORESEEN_GROWTH = 0.7, 0.4
_SUDDEN_FALL = 1.0, 0.5  # in logarithms
_USUAL_HEIGHT = 0.15, 0.3  # as a share of the peak: out of season, and in season

NOTHING_LEARNED = Outlook(
    findings=[
        (
            "There was too little history to learn from.",
            "The forecast is that of `surveillance`. Earlier seasons or a related signal can be given "
            "with --data.history.",
        )
    ]
)


class _Prediction(NamedTuple):
    quantiles: np.ndarray | None  # by week ahead and level
    weight_factors: dict[str, float]  # the share of its weight that the learner keeps, by the reason for it


def outlooks(learner: Seasonal, recent: History, weeks: int) -> dict[str, Outlook]:
    """For each location of `data.path`, the `weeks` after the cut-off."""
    by_place: dict[str, dict[str, _Prediction]] = {}
    for panel in recent.panels:
        if not panel.related:
            days_behind = (pd.Timestamp(recent.cut_off) - panel.values.index[-1]).days
            for place, prediction in _predictions(learner, panel.values, days_behind / 7, weeks).items():
                by_place.setdefault(place, {})[panel.stream] = prediction
    guesses = [("A guess was made in reading data.history.", text) for text in recent.warnings]
    return {place: _outlook(learner.record, streams, guesses) for place, streams in by_place.items()}


def _predictions(
    learner: Seasonal, values: pd.DataFrame, behind: float, weeks: int
) -> dict[str, _Prediction]:
    """The last row of `values` ends so many weeks `behind` the cut-off."""
    values = values.iloc[-MEMORY - YEAR :]
    found = weekly_states(values, ahead=1, trough=None, without=learner.options.without)
    last = slice(-novelty.LOOK_BACK - 2, None)
    forecasts = learner.forecasts(found, last, QUANTILES)
    observed = values.to_numpy()[last]
    # In season, to foresee that growth will end is the learner's very job.
    in_season = _ramp(novelty.usual_height(values.to_numpy() / found.peak), *_USUAL_HEIGHT)

    predictions = {}
    for column, place in enumerate(values):
        # A location whose last week is missing is forecast from the one before.
        ready = np.flatnonzero(np.isfinite(forecasts[:, column, 0, 0]))
        late = behind + len(forecasts) - 1 - ready[-1] if len(ready) else np.inf
        if late + weeks > learner.weeks:
            predictions[place] = _Prediction(None, {"the last weeks are too few, missing or all zero": 0.0})
            continue
        made, seen = forecasts[: ready[-1] + 1, column], observed[: ready[-1] + 1, column]
        foreseen = _ramp(novelty.unforeseen_growth(seen, made[-1]), *_UNFORESEEN_GROWTH)
        surprise = novelty.surprise(made, seen[-1]) / (1 + in_season)  # a severe season is nothing new
        weight_factors = {
            "this location has less than a year of counts": _ramp(values[place].count(), *_WEEKS_OF_OWN),
            "the last week is far from what was foreseen": _ramp(surprise, *_SURPRISE),
            "the last week looks incomplete": _ramp(_unexplained_fall(values[place]), *_SUDDEN_FALL),
            "the counts are growing out of season": max(in_season, foreseen),
        }
        ahead = np.arange(1, learner.weeks + 1)
        by_level = [np.interp(ahead[:weeks] + late, ahead, quantile) for quantile in made[-1].T]
        predictions[place] = _Prediction(np.transpose(by_level), weight_factors)
    return predictions


def _unexplained_fall(weekly: pd.Series) -> float:
    """How far the last week falls short, beyond what `sudden_fall` would let pass."""
    recent = weekly.iloc[-10:].reset_index(drop=True).dropna().clip(lower=0)
    edges = {"start": list(7.0 * recent.index), "end": list(7.0 * recent.index + 7)}
    stream = Stream(name="", is_count=True, values=recent.tolist(), **edges)
    fall = sudden_fall(stream, pd.DataFrame(edges | {"value": stream.values}))
    return float(fall.unexplained[-1]) if fall else 0.0


def _outlook(
    record: TrainingRecord, predictions: dict[str, _Prediction], notes: list[tuple[str, str]]
) -> Outlook:
    scores = record.epochs[-1]
    # Locations share their seasons, so that many are worth about three times as much as one.
    years = record.years * (1 - 0.7 / np.sqrt(record.series))
    general = {
        "there is little history": _ramp(years, *_YEARS_LEARNED),
        "it did poorly on the held-out seasons": _ramp(scores["held_out/relative_wis"], *_HELD_OUT_WIS),
    }
    quantiles = {}
    weight = {}
    findings = [summary(record), *notes]
    for stream, (weeks, own_weight_factors) in predictions.items():
        weight_factors = general | own_weight_factors
        weight[stream] = round(float(np.prod(list(weight_factors.values()))), 3)
        if weeks is not None:
            quantiles[stream] = weeks.tolist()
        if reasons := [reason for reason, kept in weight_factors.items() if kept < 0.995]:
            headline = f"For {stream}, what was learned has {weight[stream]:.0%} of the weight."
            findings.append((headline, f"The rest is the forecast of `surveillance`: {'; '.join(reasons)}."))
    return Outlook(quantiles=quantiles, weight=weight, findings=findings)


def summary(record: TrainingRecord) -> tuple[str, str]:
    scores = record.epochs[-1]
    spans = {"last_season": "the last season, held out", "held_out": "all held-out seasons"}
    held_out = [
        f"On {seasons}, its WIS was {scores[f'{name}/relative_wis']:.2f} times that of a forecast of no "
        f"change, and its 95% intervals covered {scores[f'{name}/coverage_95']:.0%} of the weeks."
        for name, seasons in spans.items()
        if f"{name}/relative_wis" in scores
    ]
    headline = f"The forecast was learned from {record.years:.1f} years of history in {record.series} series."
    return headline, " ".join([f"It runs up to {record.cut_off}.", *held_out])


def _ramp(value: float, none: float, full: float) -> float:
    return float(np.clip((value - none) / (full - none), 0, 1))
