"""A fit's errors: against the truth of a simulation, or else against the data, held-out days included."""

from typing import TYPE_CHECKING

import pandas as pd

from epikoop.training.metrics import trajectory_errors
from epikoop.training.scoring import by_day

if TYPE_CHECKING:
    from epikoop.inference.fit import Fit


def errors(fit: "Fit") -> dict[str, float]:
    """Over all days, and again under the prefixes `window_` and `horizon_`. Counts are per capita."""
    if fit.status == "failed":
        return {}
    predicted, truth = _predicted_and_true(fit)
    in_window = truth.index <= fit.method.observations.last_day
    spans = {"": slice(None), "window_": in_window, "horizon_": ~in_window}
    return {
        prefix + name: float(error)
        for prefix, rows in spans.items()
        for name, error in _errors(fit, predicted.loc[rows], truth.loc[rows]).items()
    }


def _predicted_and_true(fit: "Fit") -> tuple[pd.DataFrame, pd.DataFrame]:
    if not (simulated := fit.background.true_trajectory):
        return by_day(fit.fitted, fit.method.observations.population)
    names = [name for name in fit.method.system.readouts if name in simulated]
    predicted = fit.trajectory.set_index("t")[names]
    return predicted, pd.DataFrame(simulated, index=predicted.index)[names]


def _errors(fit: "Fit", predicted: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    names = list(truth)
    peak_of = [
        name
        for name in fit.method.model.infectious
        if name in names and name in fit.method.model.compartments
    ] or names[:1]
    found = trajectory_errors(truth.index.to_numpy(), predicted.to_numpy(), truth.to_numpy(), names, peak_of)
    for stream in (*fit.method.observations.totals, *fit.method.observations.counts):
        positive = truth[stream.name].where(truth[stream.name] > 0)
        if positive.notna().any():
            found[f"median_relative_{stream.name}"] = (predicted[stream.name] / positive - 1).abs().median()
    return found
