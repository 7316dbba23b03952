"""The parameters with their 95% intervals, and whether the data determine them."""

from itertools import combinations

import numpy as np
import pandas as pd

from epikoop.dynamics.groups import group_of, one_group, plain_name
from epikoop.dynamics.model import Model
from epikoop.inference import effects
from epikoop.inference.estimates import daily_values, interval, reproduction_with_sd
from epikoop.inference.laplace import Posterior, sd
from epikoop.inference.quantities import Quantity, quantities
from epikoop.inference.verdicts import Estimate, is_within
from epikoop.methods.method import Method

_DETERMINED_WITHIN = 1.25  # the factor, either way, to which the data alone must hold a parameter
_DRIFT_DETERMINED_WITHIN = 1.5  # a drifting rate is judged day by day, which asks more of the data
_TRADE_OFF = 0.9  # correlation
_COLUMNS = ["estimate", "lower", "upper", "identified", "verdict"]


def parameters(method: Method, posterior: Posterior | None) -> pd.DataFrame:
    """A row for each parameter and R0, and then for those of the groups. Drifting ones are at the cut-off."""
    if not method.infers_rates:
        return pd.DataFrame(columns=_COLUMNS).rename_axis("parameter")
    _, values = daily_values(method)
    last = int(method.observations.last_day)
    stated = {*one_group(method.model).rate_names, *method.options.rates}
    of_effects = {curve.name: effects.estimate(curve, posterior) for curve in effects.effects_of(method)}
    rows = {
        name: _estimate(name, quantity, values, last, posterior)
        for name, quantity in quantities(method.curves).items()
        if (quantity.learned or name in stated or group_of(name)) and name not in of_effects
    }
    rows |= of_effects
    rows["R0"] = _r0(method, values, posterior, rows)
    names = sorted(rows, key=lambda name: group_of(name) is not None)
    table = pd.DataFrame([rows[name] for name in names], index=pd.Index(names, name="parameter"))
    return table.assign(identified=table.verdict == "data")[_COLUMNS]


def label(method: Method, name: str, dated: bool = True) -> str:
    """A parameter's name, the day to which its estimate refers if it drifts, and what it leaves out."""
    rates = _rates_in_r0(one_group(method.model)) if name == "R0" else {plain_name(name)}
    words = [name]
    if dated and drifts(method, name):
        words.append("at the cut-off")
    if left_out := [curve.name for curve in effects.effects_of(method) if curve.multiplies in rates]:
        words.append(f"without {', '.join(left_out)}")
    return " ".join(words)


def drifts(method: Method, name: str) -> bool:
    if name == "R0":
        return any(curve.drift and method.curves.loadings(curve).any() for curve in method.learned)
    return quantities(method.curves)[name].drifts


def trade_offs(method: Method, posterior: Posterior | None) -> list[tuple[str, str, float]]:
    """The pairs of shared parameters whose errors go together, with their correlation."""
    last = int(method.observations.last_day)
    directions = {
        name: rows[last] / sd(rows[last])
        for name, rows in (posterior.curves if posterior else {}).items()
        if name not in method.curves.of_groups and rows[last].any()
    }
    pairs = [(a, b, float(directions[a] @ directions[b])) for a, b in combinations(directions, 2)]
    return [pair for pair in pairs if abs(pair[2]) > _TRADE_OFF]


def _estimate(
    name: str, quantity: Quantity, values: dict[str, np.ndarray], last: int, posterior: Posterior | None
) -> Estimate:
    """On day `last`."""
    value = quantity.value(values)[last]
    if not quantity.learned:
        return Estimate.fixed(value)
    if posterior is None:
        return Estimate(value)
    log_sd = sd(quantity.response(posterior))
    if quantity.drifts:
        determined = is_within(np.median(log_sd[: last + 1]), _DRIFT_DETERMINED_WITHIN)
    else:
        precision_from_data = max(log_sd[last] ** -2 - quantity.prior_sd**-2, 1e-12)
        determined = is_within(precision_from_data**-0.5, _DETERMINED_WITHIN)
    # alpha = 1 is the ordinary model: an answer, not a limit that the user chose.
    at_bound = any(
        abs(np.log(values[curve.name][last]) - limit) <= 1e-6
        for curve in quantity.learned
        for limit in curve.bounds
        if name != "alpha" or limit != 0
    )
    verdict = "bound" if at_bound else "data" if determined else "prior"
    lower, upper = interval(value, log_sd[last], quantity.bounds)
    return Estimate(value, float(lower), float(upper), verdict)


def _r0(
    method: Method, values: dict[str, np.ndarray], posterior: Posterior | None, rates: dict[str, Estimate]
) -> Estimate:
    """Its verdict is no better than those of the `rates` that make it."""
    last = int(method.observations.last_day)
    r0, log_sd = (of_groups[0] for of_groups in reproduction_with_sd(method, None, values, posterior))
    if posterior is None:
        return Estimate(r0[last])
    in_r0 = _rates_in_r0(one_group(method.model))
    verdicts = {row.verdict for name, row in rates.items() if plain_name(name) in in_r0}
    limit = _DRIFT_DETERMINED_WITHIN if any(curve.drift for curve in method.learned) else _DETERMINED_WITHIN
    if verdicts == {"fixed"}:
        verdict = "fixed"
    elif "bound" in verdicts:
        verdict = "bound"
    else:
        verdict = (
            "data" if "data" in verdicts and is_within(np.median(log_sd[: last + 1]), limit) else "prior"
        )
    lower, upper = interval(r0[last], log_sd[last])
    return Estimate(r0[last], float(lower), float(upper), verdict)


def _rates_in_r0(model: Model) -> set[str]:
    flows = (flow for flow in model.flows if flow.infectors or flow.source in model.infected)
    return {flow.rate for flow in flows if not flow.out_of}
