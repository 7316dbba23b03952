"""The seasonal learner on all of FluSight's tasks, and with each of its parts removed in turn.

Where the learner has all the weight, forecast.csv holds its quantiles, so only the other tasks need a fit.
flusight_backtest.py runs the whole command, on some of the tasks.
"""

import sys
import time
from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd
from _flusight import BASELINE, ENSEMBLE, HISTORY, HUB, OWN, SECOND_SEASON, row

from epikoop.errors import InputError
from epikoop.hubs.formats import read_truth
from epikoop.hubs.rivals import read_rivals
from epikoop.hubs.scores import last_seen, score, shared_tasks
from epikoop.inference.quantile_table import QUANTILES
from epikoop.reading.source import Source
from epikoop.runs.config import Config
from epikoop.runs.execute import in_memory
from epikoop.runs.learning import Learning

NEEDS_DATA = SLOW = True
PUBLISHED = timedelta(4)  # after the cut-off
TASK = ["location", "target_end_date", "horizon"]
STUDIES = {
    "`seasonal`": {"blends": True},
    "The learner alone": {},
    "Without ILINet": {"data.history": []},
    "ILINet's last three years only": {"years": 3},
    "ILINet as counts": {"data.history": [HISTORY | {"columns": {"cases": "ILITOTAL"}}]},
    "Without the other locations' course": {"learner.without": ["other_locations"]},
    "Without the time of year": {"learner.without": ["calendar"]},
    "Without the year's end": {"learner.without": ["year_end"]},
    "Without the measures of noise": {"learner.without": ["roughness"]},
    "Without taking off the floor": {"learner.without": ["floor"]},
    "Without scaling up late weeks": {"data.max_delay": 1},
    "Without tanh units": {"learner.units": [0]},
    "Without learning the operator": {"learner.without": ["operator"]},
    "Without input noise": {"learner.input_noise": [0]},
    "Without input noise or ILINet": {"learner.input_noise": [0], "data.history": []},
    "Without candidates: 16 units, input noise 0.8": {"learner.units": [16], "learner.input_noise": [0.8]},
    "Without widening": {"widening": 1},
}


@cache
def recent(cut_off, max_delay):
    return _records(max_delay).recent(cut_off, cut_off + PUBLISHED)


@cache
def _records(max_delay):
    return Config.load("seasonal", OWN | {"data.max_delay": max_delay}).data_module().records


def blended(config, place, cut_off, outlook):
    """The task's forecast by a whole fit, if one can be made."""
    data = config.data.model_copy(update={"end": cut_off, "as_of": cut_off + PUBLISHED})
    try:
        reading = _source().select(place, data.as_of)
        fit = in_memory(config.model_copy(update={"data": data}), reading, outlook)
    except InputError:
        return []
    return [] if fit.forecast is None else [(place, pd.Timestamp(cut_off), fit.forecast.value.to_numpy())]


@cache
def _source():
    return Source(OWN["data.path"], Config.load("seasonal", OWN).data)


def forecasts(cut_offs, years=None, widening=None, blends=False, **overrides):
    """It learns on the first date of each season, as a backtest does. Also gives the seconds of that."""
    tables, seconds = [], []
    for season in ([day for day in cut_offs if (day >= SECOND_SEASON) == second] for second in (False, True)):
        entry = HISTORY | {"start": season[0] - timedelta(365 * years) if years else date.min}
        config = Config.load("seasonal", OWN | {"data.history": [entry]} | overrides)
        began = time.process_time()
        learning = Learning(config)
        learning.read_up_to(season[0], season[0] + PUBLISHED)
        learner = learning.learner(None)
        seconds.append(time.process_time() - began)
        if widening:
            learner.widening.fill_(widening)
        for cut_off in season:
            learning.data.history = recent(cut_off, config.data.max_delay)
            for place, outlook in learning.outlooks(learner).items():
                if blends and outlook.weight["cases"] < 1:
                    tables += blended(config, place, cut_off, outlook)
                elif outlook.quantiles:
                    tables.append((place, pd.Timestamp(cut_off), np.ravel(outlook.quantiles["cases"])))
    table = pd.DataFrame(tables, columns=["location", "cut_off", "value"]).explode("value")
    horizon = np.tile(np.arange(1, 5).repeat(len(QUANTILES)), len(tables))
    table = table.assign(
        model="learner",
        target=OWN["data.columns"]["cases"],
        horizon=horizon,
        target_end_date=table.cut_off + pd.to_timedelta(7 * horizon, unit="D"),
        quantile=np.tile(QUANTILES, 4 * len(tables)),
    )
    return table.astype({"value": float, "target_end_date": "datetime64[s]"}), max(seconds)


def measure(labels=STUDIES) -> list[dict]:
    rivals = pd.concat(read_rivals([HUB / "baseline.csv.gz", HUB / "ensemble.csv.gz"]).tables.values())
    truth = read_truth(HUB / "truth.csv")
    theirs = score(rivals, truth)
    cut_offs = sorted({day.date() for day in last_seen(theirs[theirs.model == BASELINE])})
    rows = [row("FluSight ensemble", ENSEMBLE, shared_tasks(theirs))]
    for label in labels:
        table, seconds = forecasts(cut_offs, **STUDIES[label])
        # Where too many weeks are missing for the learner, it is scored as the baseline.
        ours = pd.concat([score(table, truth), theirs[theirs.model == BASELINE].assign(model="learner")])
        scores = shared_tasks(pd.concat([theirs, ours.drop_duplicates(TASK)]))
        rows.append(row(label, "learner", scores) | {"CPU s to learn": seconds})
        print(rows[-1], file=sys.stderr, flush=True)
    return rows
