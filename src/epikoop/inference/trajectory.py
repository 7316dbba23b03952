"""The states, effective R and the changing rates on each day, with 95% bands."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from epikoop.inference.effects import effects_of
from epikoop.inference.estimates import daily_values, effective_r, has_r, observed_levels
from epikoop.inference.laplace import Z95, Posterior, sd
from epikoop.inference.quantities import SUSCEPTIBILITY, changing_orders, quantities
from epikoop.inference.verdicts import interval
from epikoop.methods.method import Method
from epikoop.model.groups import member, plain_name
from epikoop.model.system import System
from epikoop.parameters.known import GROWTH


def state_columns(system: System) -> dict[str, np.ndarray]:
    """The weights of the trajectory's levels, and of any states that are none, such as stages."""
    return system.levels | dict(zip(system.states, np.eye(len(system.states)), strict=True))


def own_column(method: Method, name: str) -> str:
    """The heading of a column that we add. It makes way for any of the user's names, such as `i_lower`."""
    while name in method.system.readouts or name in method.curve:
        name += "_"
    return name


def band_of(method: Method, name: str) -> tuple[str, str]:
    """The headings of a column's band."""
    return own_column(method, f"{name}_lower"), own_column(method, f"{name}_upper")


def trajectory(method: Method, posterior: Posterior | None) -> pd.DataFrame:
    """A row a day: states, what is observed, effective R and drifting rates, and then their bands.

    With groups, a plain name is the total, and `i[80+]` is that group's part of it.
    """
    observations = method.observations
    states, values = daily_values(method)
    table: dict[str, Any] = {"t": observations.days.astype(int)}
    if observations.first_date:
        table["date"] = pd.date_range(observations.first_date, periods=len(states))
    levels = state_columns(method.system)
    table |= {name: states[:, weights > 0] @ weights[weights > 0] for name, weights in levels.items()}
    observed = observed_levels(method, states, posterior)
    table |= {name: level for name, (level, _) in observed.items()}
    if not method.infers_rates:
        return pd.DataFrame(table | ({"r_eff": np.nan} if method.model.is_epidemic else {}))
    r_names = ["r_eff", *(member("r_eff", group) for group in observations.groups)]
    r_eff = (
        dict(zip(r_names, zip(*effective_r(method, states, posterior), strict=True), strict=True))
        if has_r(method)
        else {}
    )
    table |= {name: value for name, (value, _) in r_eff.items()}
    if GROWTH in values:
        table[own_column(method, "population")] = values[GROWTH] * observations.population
    with_effect = [curve.name for curve in effects_of(method)]
    drifting = {
        name: quantity
        for name, quantity in quantities(method.curves).items()
        if (quantity.drifts and plain_name(name) != SUSCEPTIBILITY) or name in with_effect
    }
    drifting |= changing_orders(method.curves)
    table |= {name: quantity.value(values) for name, quantity in drifting.items()}
    if posterior:
        bands = {name: _level_band(method, states, weights, posterior) for name, weights in levels.items()}
        bands |= {name: _observed_band(*pair) for name, pair in observed.items()}
        bands |= {name: interval(*pair) for name, pair in r_eff.items()}
        bands |= {name: one.band(values, posterior) for name, one in drifting.items() if one.learned}
        for name, band in bands.items():
            table |= dict(zip(band_of(method, name), band, strict=True))
    return pd.DataFrame(table)


def _observed_band(level: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """It stays above 0 if the level does."""
    lower, upper = level - Z95 * spread, level + Z95 * spread
    return (lower.clip(min=0) if (level >= 0).all() else lower), upper


def _level_band(
    method: Method, states: np.ndarray, weights: np.ndarray, posterior: Posterior
) -> tuple[np.ndarray, np.ndarray]:
    """By the delta method. In a closed population that is on the log-odds, so that the band stays between 0
    and the size of the level's groups. Otherwise it is on the logarithm."""
    system, parts = method.system, np.flatnonzero(weights)
    sizes = (states + method.floor.numpy())[:, parts].clip(min=1e-300) * weights[parts]
    size, level = sizes.sum(axis=1), states[:, parts] @ weights[parts]
    # The responses of the parts are summed before they are squared, which allows for their correlation.
    log_sd = sd(np.einsum("dc,dcn->dn", sizes / size[:, None], posterior.states[:, parts]))
    if not (system.is_closed and system.is_compartment[parts[0]]):
        lower, upper = (level + end - size for end in interval(size, log_sd, (-np.inf, 700)))
        return lower.clip(min=0), upper

    in_group = weights.reshape(len(system.shares), -1).any(axis=1)
    most = min(float(np.dot(system.shares, in_group)), 1)
    filled = (size / most).clip(max=1 - 1e-16)
    margin = Z95 * log_sd / (1 - filled)
    lower, upper = (level + most * (expit(logit(filled) + side * margin) - filled) for side in (-1, 1))
    return lower.clip(0, most), upper.clip(0, most)
