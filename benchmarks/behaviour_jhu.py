"""Contacts as a network of recent deaths beside drift, on held-out weeks of the JHU countries."""

import time

import numpy as np
import pandas as pd
from _process import jhu
from first_waves import LEVELS

from epikoop.errors import InputError
from epikoop.reading.source import Source
from epikoop.runs.config import Config
from epikoop.runs.execute import in_memory

NEEDS_DATA = SLOW = True
COUNTRIES, CUT_OFFS = 12, ["2020-09-05", "2020-11-07", "2021-01-09", "2021-03-13"]
WEEKS, WINDOW = 8, 168


def designs():
    flows = Config.load("surveillance").model.init_args["dynamics"]["flows"]
    network = {
        "model.dynamics.flows": [flows[0] | {"rate": "beta * contacts"}, *flows[1:]],
        "model.dynamics.define": {"dying": "delta * h"},
        "model.networks.contacts.inputs": ["dying"],
        "data.window": WINDOW,
    }
    return {
        "Drift, as `surveillance` ships": {},
        "Drift, on the network's window": {"data.window": WINDOW},
        "The network in place of drift": network | {"model.rates.beta.drift": None},
        "The network and drift": network,
    }


def daily(reading, stream):
    return reading.table[reading.table.stream == stream].set_index("end").value


def outcomes(reading, cut_off, overrides):
    """Of cases, for each week ahead."""
    start = time.process_time()
    config = Config.load("surveillance", {"data.end": cut_off, "data.horizon": 7 * WEEKS, **overrides})
    try:
        fit = in_memory(config, reading)
    except InputError:
        return
    if fit.forecast is None:
        return
    shared = {
        "seconds": time.process_time() - start,
        "misfit": any("does not fit" in w for w in fit.warnings),
    }
    if fit.networks:
        shared["falls"] = fit.networks["contacts"].estimate.iloc[[0, -1]].diff().iloc[1] < 0
    bands = fit.forecast.pivot(index=["target", "horizon"], columns="output_type_id", values="value")
    later = daily(reading, "cases").loc[lambda days: days.index > cut_off]
    for week, band in bands.loc["inc case", LEVELS].iterrows():
        errors = np.log1p(band.to_numpy()) - np.log1p(max(later.iloc[7 * week - 7 : 7 * week].sum(), 0))
        wis = 2 * np.maximum((1 - LEVELS) * errors, -LEVELS * errors).mean()
        yield shared | {
            "week": week,
            "wis": wis,
            "error": abs(errors[3]),
            "held": errors[0] <= 0 <= errors[-1],
        }


def measure() -> list[dict]:
    """The countries have the most deaths by the first cut-off. Only tasks that all designs forecast count."""
    source = Source(jhu(), Config.load("surveillance").data)
    readings = sorted(
        map(source.select, source.locations), key=lambda r: -daily(r, "deaths")[: CUT_OFFS[0]].sum()
    )
    table = pd.DataFrame(
        {"design": design, "task": (reading.location, cut_off), **outcome}
        for reading in readings[:COUNTRIES]
        for cut_off in CUT_OFFS
        for design, overrides in designs().items()
        for outcome in outcomes(reading, cut_off, overrides)
    )
    shared = table[table.groupby("task").design.transform("nunique") == len(designs())]
    return [
        {
            "Transmission": design,
            "Forecasts made": table[table.design == design].task.nunique(),
            "WIS of log cases, weeks 1 to 4": f"{rows.wis[rows.week <= 4].mean():.2f}",
            "Weeks 5 to 8": f"{rows.wis[rows.week > 4].mean():.2f}",
            "Error of the log median": f"{rows.error.mean():.2f}",
            "95% interval holds": f"{rows.held.mean():.2f}",
            "Warned of a misfit": f"{rows.misfit.mean():.0%}",
            "Contacts fall with deaths": f"{rows.falls.mean():.0%}" if rows.falls.notna().any() else "",
            "CPU seconds": f"{rows.seconds.mean():.1f}",
        }
        for design, rows in shared.groupby("design", sort=False)
    ]
