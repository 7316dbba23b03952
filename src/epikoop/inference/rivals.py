"""Other optima that fit as well as the one shown, where its intervals do not reach."""

import pandas as pd
import torch

from epikoop.inference.parameters import parameters as parameters_of
from epikoop.methods.method import Method
from epikoop.methods.registry import restore, snapshot
from epikoop.solving.flat import assign

_FAR = 1.5  # times the way from an estimate to the end of its interval, which makes about 3 sd
_NEAR = 0.05  # a relative gap that no interval is needed to overlook
_MOST = 3


def other_optima(method: Method, parameters: pd.DataFrame) -> tuple[pd.Index, list[str]]:
    """The parameters in which they differ, and a warning that gives each."""
    differing, warnings = parameters.index[:0], list[str]()
    if not method.schedule.rivals:
        return differing, warnings
    known, spare = [parameters.estimate], restore(snapshot(method))
    for rival in method.schedule.rivals:
        estimates = _estimates(spare, rival["coefficients"]).reindex(parameters.index)
        if len(known) > _MOST or not all(_are_apart(estimates, other, parameters).any() for other in known):
            continue
        known.append(estimates)
        names = parameters.index[_are_apart(estimates, parameters.estimate, parameters)]
        differing = differing.union(names)
        pairs = ", ".join(
            f"{name} {estimates[name]:.4g} (not {parameters.estimate[name]:.4g})" for name in names
        )
        warnings.append(
            f"Another optimum fits about as well, with a χ² that is {max(rival['excess'], 0):.1f} higher: "
            f"{pairs}. The intervals of the parameters leave it out. "
            "Fix or bound one of these under model.rates."
        )
    return differing, warnings


def _estimates(spare: Method, coefficients: list[float]) -> pd.Series:
    with torch.no_grad():
        assign(list(spare.curves.parameters()), torch.tensor(coefficients, dtype=torch.float64))
    return parameters_of(spare, None).estimate


def _are_apart(first: pd.Series, second: pd.Series, shown: pd.DataFrame) -> pd.Series:
    """In widths of the intervals that are `shown`."""
    gap = first - second
    reach = (shown.upper - shown.estimate).where(gap > 0, shown.estimate - shown.lower).fillna(0)
    return (gap.abs() > _FAR * reach) & (gap.abs() > _NEAR * second.abs())
