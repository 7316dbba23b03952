"""A global search for the rates, where the guesses are too far off for a local one to start from."""

import numpy as np
from scipy.optimize import direct

from epikoop.data.observations import Observations
from epikoop.dynamics import reference
from epikoop.dynamics.model import Model
from epikoop.rates.curve import RateCurve

_FAR_OFF = 1.2  # the root mean square error of the levels' logarithms: off by a factor of over 3
_TURNOVERS = (0.1, 100.0)  # a rate times the window's length: the least and the most that data could show
_MOST_POINTS = 30  # of each stream
_SOLUTIONS_A_RATE = 60


def search_globally(
    model: Model, observations: Observations, curves: dict[str, RateCurve], initial: np.ndarray
) -> np.ndarray | None:
    """Rates that follow the levels far better than the guesses do, by DIRECT (Jones et al., 1993)."""
    guesses = np.array([curves[name].guess for name in model.rate_names])
    free = [at for at, name in enumerate(model.rate_names) if curves[name].learned]
    if not free or any(curve.varies for curve in curves.values()):
        return None
    masks = np.array([model.levels[stream.name] for stream in observations.levels])
    times, columns, levels = _thinned(observations)
    levels = levels / curves["population_share"].guess
    days, rows = np.unique(np.r_[0, times], return_inverse=True)
    slack = 0.01 * np.array([levels[columns == column].max() for column in columns]).clip(min=1e-12)

    def with_free(log_rates: np.ndarray) -> np.ndarray:
        rates = guesses.copy()
        rates[free] = np.exp(log_rates)
        return rates

    def error(log_rates: np.ndarray) -> float:
        states = reference.solve(model, initial.clip(min=0), with_free(log_rates), days, rtol=1e-4)
        ratios = ((states @ masks.T)[rows[1:], columns] + slack) / (levels.clip(min=0) + slack)
        return float(np.nan_to_num(np.sqrt(np.mean(np.log(ratios) ** 2)), nan=100))

    if (at_guess := error(np.log(guesses[free]))) < _FAR_OFF:
        return None
    plausible = np.log(np.divide(_TURNOVERS, observations.last_day))
    ranges = [np.clip(plausible, *curves[model.rate_names[at]].bounds) for at in free]
    found = direct(error, [(low, high + 1e-9) for low, high in ranges], maxfun=_SOLUTIONS_A_RATE * len(free))
    return with_free(found.x) if found.fun < at_guess / 2 else None


def _thinned(observations: Observations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, the streams' numbers and the values of a few levels from each stream."""
    times: list[float] = []
    columns: list[int] = []
    levels: list[float] = []
    for column, stream in enumerate(observations.levels):
        every = len(stream.end) // _MOST_POINTS + 1
        times += stream.end[::every]
        levels += stream.values[::every]
        columns += [column] * len(stream.end[::every])
    return np.array(times), np.array(columns), np.array(levels)
