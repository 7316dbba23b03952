"""The K-PINN's operator where rates change, flows have a known size or groups meet."""

import time
from pathlib import Path

import _groups
import ages
import numpy as np
from _process import jhu

import epikoop
from epikoop.koopman.stretches import rolled_out

NEEDS_DATA = SLOW = True
COUNTS = Path(__file__).parents[1] / "data" / "simulated_counts.csv"
LAST_STAGE_ALONE = {f"model.schedule.{stage}": None for stage in ("pretrain", "joint", "lbfgs")}
LOCKDOWN = {"data.location": "Germany", "data.end": "2020-05-01", "data.window": 60}
LOCKDOWN |= {"model.rates.beta.effects.lockdown.step": "2020-03-22"}
STEP = {"data.population": 2e6, "model.rates.beta.effects.closure.step": "2024-04-20"}


def shipped(data, config, keys):
    return lambda method: epikoop.fit(data, config, overrides=keys | LAST_STAGE_ALONE | {"model": method})


def six_ages(method):
    contacts, sizes = _groups.germany()
    beta = ages.SUSCEPTIBILITY * ages.R0 / _groups.r0(contacts, ages.SUSCEPTIBILITY)
    means = _groups.onsets(contacts, sizes, beta, ages.SEEDED * sizes.to_numpy(), ages.DAYS)
    return _groups.fit(_groups.reported(means, sizes, seed=0), method, contacts, "separate")


def error(method, day, days, contacts=1.0):
    """Of a roll-out from that day, with transmission times `contacts`, over each state's largest value."""
    region, system = method.region(), method.system
    transmits = [name.split("[")[0] in system.transmission for name in system.rate_names]
    rates = region.rates_on(day + 0.5 + np.arange(days)) * np.where(transmits, contacts, 1)
    solved = [region.states_on(np.array([day]))]
    for today in rates:
        solved.append(region.solve(solved[-1], today, np.arange(2.0))[:, -1])
    ours, solved = rolled_out(method.koopman.operator, solved[0], rates[:, None], 1.0)[0], np.vstack(solved)
    return (np.abs(ours - solved) / np.vstack([solved, region.path]).max(axis=0)).max()


def row(name, fit):
    runs, seconds = {}, {}
    for method in ("PINN", "KPINN"):
        start = time.process_time()
        runs[method] = fit(method)
        seconds[method] = time.process_time() - start
    ours, theirs = (np.r_[run.parameters.estimate, run.forecast.value] for run in runs.values())
    run = runs["KPINN"]
    method, cut_off = run.method, run.method.observations.last_day
    days = np.arange(cut_off, 0, -28)
    at_other_rates = max(error(method, day, 14, contacts) for day in days for contacts in (0.65, 1.35))
    whole = error(method, 0.0, int(method.observations.span))
    return {
        "Fit": name,
        "`operator_error`": f"{run.metrics['operator_error']:.3f}",
        "Two weeks, β ± 35%": f"{at_other_rates:.3f}",
        "Never encoded anew": f"{whole:.3f}" if whole < 10 else "diverges",
        "Gap to the PINN": f"{np.nanmax(np.abs(ours - theirs) / (np.abs(theirs) + 1e-300)):.0e}",
        "CPU s": f"{seconds['KPINN']:.1f}",
        "The PINN's": f"{seconds['PINN']:.1f}",
    }


def measure() -> list[dict]:
    shipped(COUNTS, "surveillance", STEP)("PINN")  # pays for the imports
    fits = {
        "`surveillance` with a step": shipped(COUNTS, "surveillance", STEP),
        "Germany's lockdown, with drift and a step": shipped(jhu(), "surveillance", LOCKDOWN),
        **{
            f"`covid/{name}`": shipped(jhu(), f"covid/{name}", {})
            for name in ("germany", "morocco", "sweden")
        },
        "Six ages": six_ages,
    }
    return [row(name, fit) for name, fit in fits.items()]
