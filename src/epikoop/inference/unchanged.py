"""Where the epidemic goes if transmission stays as it is at the cut-off."""

from typing import NamedTuple

import numpy as np
import torch

from epikoop.dynamics.daily import running_total, solve_daily
from epikoop.dynamics.stepping import interpolate
from epikoop.inference.fit import Fit


class Unchanged(NamedTuple):
    states: np.ndarray  # on the days of the trajectory
    weeks: dict[str, np.ndarray]  # the totals that each stream of counts would show


def unchanged(fit: Fit) -> Unchanged | None:
    """Nothing if the fit has no transmission that drifts, or the equations cannot be solved."""
    method, model = fit.method, fit.method.model
    drifting = {curve.multiplies for curve in method.learned if curve.drift}
    if not method.infers_rates or drifting.isdisjoint(model.transmission):
        return None
    states, values = fit.daily_values()
    cut_off = int(method.observations.last_day)
    # Counts need the end of the last day too.
    values = {name: np.append(days, days[-1]) for name, days in values.items()}
    for name, curve in method.curve.items():
        if curve.multiplies in model.transmission:
            values[name][cut_off:] = values[name][cut_off]
    rates = method.curves.rates_from(values)
    alpha = values.get("alpha", [1.0])[0]
    start = cut_off if alpha == 1 else 0  # a model with memory cannot be restarted midway
    path = np.concatenate([states[:start], solve_daily(model, states[start], rates[start:], alpha)])
    if not np.isfinite(path).all():
        return None
    streams = method.observations.forecast_weeks()
    if not streams:
        return Unchanged(path[:-1], {})

    sampler = method.sampler_for(streams)
    days = np.arange(len(path))
    reporting = method.curves.reporting_from(values)
    daily = method.daily_counts(sampler, *map(torch.tensor, (path, rates, reporting))).numpy()
    totals = [running_total((counted[1:] + counted[:-1]) / 2, alpha) for counted in daily.T]
    sampled_states = torch.tensor(interpolate(sampler.times.numpy(), days, path))
    sampled_totals = torch.tensor(interpolate(sampler.times.numpy(), days, np.transpose(totals)))
    counts = sampler(sampled_states, sampled_totals).numpy() * values["population_share"][0]
    weeks = np.split(counts, len(streams))
    return Unchanged(path[:-1], {stream.name: part for stream, part in zip(streams, weeks, strict=True)})
