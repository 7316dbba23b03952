"""Whether the data show memory: the evidence of a fractional fit, against that of simpler models."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr

from epikoop.data.collocation import Collocation
from epikoop.errors import InputError
from epikoop.inference.evidence import Evidence, evidence_of
from epikoop.inference.laplace import laplace, sd
from epikoop.inference.marginal_order import Marginal, marginal_order, trades_with_drift
from epikoop.inference.verdicts import Estimate
from epikoop.methods.method import Method
from epikoop.methods.pinn import PINN
from epikoop.methods.registry import made
from epikoop.model.groups import plain_name
from epikoop.parameters.curves import ORDER
from epikoop.parameters.options import Drift
from epikoop.training.lazy import subclass_name
from epikoop.training.schedule import TOO_COARSE

DECISIVE = 3.0  # a log of evidence: odds of 20 to 1
_MOST_WIDTHS = 4  # times that the sd of a rival's drift is doubled or halved
_ROUGH, _FINE = 3.0, 0.1  # tolerances of a rival's fit
_MOST_STEPS = 30
_HOPELESS = 100.0  # in the log of evidence: a rival that is so far behind is not fitted more closely


class Rival(NamedTuple):
    drift_sd: float  # of its transmission, and 0 if that does not drift
    chi_square: float  # of the data
    log_odds: float  # of the fit against it


class Weighing(NamedTuple):
    chi_square: float  # of the fit itself
    ordinary: list[Rival]  # the best with constant transmission, and the best with drift
    constant_order: Rival | None  # if the fit's own order changes
    marginal: Marginal | None
    # Whether the fit's evidence may be far too low. Under a drift of another width, counts suit another
    # order. And only one order has the drift integrated out.
    is_understated: bool

    @property
    def memory_evidence(self) -> float:
        return min((rival.log_odds for rival in self.ordinary), default=math.nan)

    @property
    def is_supported(self) -> bool:
        return self.memory_evidence > DECISIVE

    @property
    def metrics(self) -> dict[str, float]:
        changes = {"changing_order_evidence": self.constant_order.log_odds} if self.constant_order else {}
        return {"memory_evidence": self.memory_evidence} | changes


class _Fitted(NamedTuple):
    method: Method
    evidence: Evidence


def can_weigh_memory(method: Method) -> bool:
    """Whether the fit may have memory, has ended, and has a loss that is a likelihood."""
    options, schedule = method.options, method.schedule
    if not any(curve.learned or curve.guess != 1 for curve in method.curves.of_order):
        return False
    has_ended = schedule.stages and schedule.finished and schedule.status != TOO_COARSE
    return bool(options.rivals and has_ended and options.loss != "printed" and not method.absent_subclass)


@torch.no_grad()
def weigh_memory(method: Method) -> Weighing:
    options, marginal = method.options, marginal_order(method)
    own = marginal.evidence if marginal else _evidence_with_order(method)
    is_integrated = marginal and len(method.curves.of_order) == 1
    is_understated = (trades_with_drift(method) and not is_integrated) or (
        _drifts(method) and not method.observations.levels
    )
    method = marginal.method if marginal else method
    without_order = _without_order(options.plain())
    found = [
        _fitted(method, _with_drift(method, without_order, None), own),
        _best_drift(method, without_order, own),
    ]
    steady = None
    if method.curves.order_changes and not options.all_rates()[ORDER].column:
        steady = _fitted(method, _with_constant_order(options.plain()), own, has_order=True)
    if steady:
        over_orders = marginal_order(steady.method)
        steady = steady._replace(
            evidence=over_orders.evidence if over_orders else _evidence_with_order(steady.method)
        )

    # Where even the best of them fits poorly, the noise is larger than was assumed.
    best = min([own.chi_square, *(one.evidence.chi_square for one in (*found, steady) if one)])
    variance = max(1.0, best / len(method.likelihood.observed))

    def rival(one: _Fitted) -> Rival:
        odds = float(own.log(variance) - one.evidence.log(variance))
        return Rival(_drift(one.method).sd if _drifts(one.method) else 0.0, one.evidence.chi_square, odds)

    ordinary = [rival(one) for one in found if one]
    if len(ordinary) < 1 + bool(_free_to_drift(method)):  # the one that failed might have been the best
        ordinary = []
    return Weighing(own.chi_square, ordinary, rival(steady) if steady else None, marginal, is_understated)


def judge_order(parameters: pd.DataFrame, weighing: Weighing, has_intervals: bool) -> list[str]:
    """Correct the rows of the order. Where memory is not supported, an interval must reach 1.

    Returns a warning if one did not.
    """
    if marginal := weighing.marginal:  # its method takes the order as fixed
        curve = marginal.method.curve[ORDER]
        verdict = "data" if weighing.is_supported else "ordinary"
        row = Estimate(curve.guess, marginal.lower, marginal.upper, verdict)
        row = row._replace(verdict="bound") if math.isclose(curve.guess, curve.rate.lower) else row
        row = row if has_intervals else Estimate(curve.guess)
        parameters.loc[ORDER, [*row._fields, "identified"]] = [*row, row.verdict == "data"]
    is_order = (parameters.index.map(plain_name) == ORDER) & (parameters.verdict != "fixed")
    doubted = is_order & (parameters.upper < 1) & (not weighing.is_supported)
    if not doubted.any():
        return []
    parameters.loc[doubted, ["upper", "identified", "verdict"]] = 1.0, False, "ordinary"
    return [
        "The order is below 1, but that is no evidence of memory: the data do not rule out an ordinary "
        "model. Do not report alpha as a finding, and use --model PINN for the rates and the forecast."
    ]


def _evidence_with_order(method: Method) -> Evidence:
    """An order's prior and posterior end at its bounds, and the Laplace approximation does not."""
    posterior = laplace(method)
    days = torch.tensor(method.observations.days[: int(method.observations.last_day) + 1])
    found = 0.0
    for curve in (curve for curve in method.curves.of_order if curve.learned and curve.rate.upper <= 1):
        centres = np.array([[float(curve(days).log().mean())], [math.log(curve.guess)]])
        sds = np.array([[np.median(sd(posterior.curves[curve.name][: len(days)]))], [curve.rate.prior_sd]])
        after, before = np.diff(ndtr((curve.bounds - centres) / sds))[:, 0]
        found += math.log(after / before)
    return evidence_of(method).plus(found)


def _best_drift(method: Method, options: dict[str, Any], own: Evidence) -> _Fitted | None:
    """A drift that is too stiff or too loose would lose to memory for that reason alone."""
    if not _free_to_drift(method):
        return None
    drift = _drift(method)
    best = first = _fitted(method, _with_drift(method, options, drift), own)
    for factor in (2, 1 / 2):
        for times in range(1, 1 + _MOST_WIDTHS):
            if best is None:
                return None
            other = drift.model_copy(update={"sd": drift.sd * factor**times})
            tried = _fitted(method, _with_drift(method, options, other), own, start=best.method)
            if not (tried and (gain := tried.evidence.log() - best.evidence.log()) > 0):
                break
            best = tried
            if own.log() - best.evidence.log() > _HOPELESS + _MOST_WIDTHS * gain:
                return best
        if best is not first:
            break
    return best


def _fitted(
    method: Method,
    options: dict[str, Any],
    own: Evidence,
    start: Method | None = None,
    has_order: bool = False,
) -> _Fitted | None:
    """With the noise and the initial prior of `method`. It begins at its trajectory, or at `start`."""
    kind: Any = type(method)
    if not (has_order or subclass_name(kind)):
        kind, options = PINN, options | {"rates": {n: r for n, r in options["rates"].items() if n != ORDER}}
    with suppress(InputError, FloatingPointError), torch.device("cpu"), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        rival = made(kind, options | {"hidden": [], "basis": "auto", "warm_start": True})
        rival.grid_choices |= start.grid_choices if start else _as_fine_as(method, rival)
        rival.build(method.given)
        for part in ("likelihood", "initial_prior"):
            getattr(rival, part).load_state_dict(getattr(method, part).state_dict())
        rival.floor.copy_(method.floor)
        if start:
            rival.load_state_dict(start.state_dict())
        else:
            rival.move_to(method.course(rival.observations))
        _settle(rival, own, from_afar=not start)
        if math.isfinite((evidence := evidence_of(rival)).log()):
            return _Fitted(rival, evidence)
    return None


def _as_fine_as(method: Method, rival: Method) -> dict[str, float]:
    """The choices of a grid that holds both the fit's trajectory and the rival's drift."""
    knots = [rate.drift.every / 1.5 for rate in rival.options.rates.values() if rate.drift]
    resolution = min([method.grid_choices["resolution"], *knots])
    step = method.observations.collocation_step
    return {"collocation_step": step, "resolution": max(resolution, 1.5 * step)}


def _settle(rival: Method, own: Evidence, from_afar: bool) -> None:
    """Roughly, and unless that leaves it far behind, closely and on as fine a grid as it needs."""
    rival.refit(_ROUGH, _MOST_STEPS, from_afar)
    while _losses(rival)["data"] < 2 * (own.chi_square + _HOPELESS):
        rival.refit(_FINE, _MOST_STEPS)
        if rival.is_resolved(_losses(rival)) or not rival.refine():
            return
        rival.refit(_ROUGH, _MOST_STEPS, from_afar=True)


def _losses(method: Method) -> dict[str, float]:
    return method.losses(Collocation.of(method.observations), method.final_loss)


def _free_to_drift(method: Method) -> list[str]:
    """The rates of transmission, but for any that a column gives."""
    rates = method.options.all_rates()
    return [name for name in method.system.transmission if not rates[name].column and rates[name].fixed != 0]


def _drifts(method: Method) -> bool:
    return any(method.curve[name].drift for name in method.system.transmission)


def _drift(method: Method) -> Drift:
    """That of the fit's transmission, or else the usual one."""
    drifts = (method.curve[name].drift for name in method.system.transmission)
    return next(filter(None, drifts), Drift()).model_copy(update={"alternatives": ()})


def _with_drift(method: Method, options: dict[str, Any], drift: Drift | None) -> dict[str, Any]:
    rates = dict(options["rates"])
    for name in _free_to_drift(method):
        rate = rates.get(name, {})
        freed = {"fixed": None, "guess": rate["fixed"]} if drift and rate.get("fixed") else {}
        rates[name] = rate | freed | {"drift": drift and drift.plain()}
    # Levenberg-Marquardt alone, and as strict as suits its rates.
    return options | {"rates": rates, "schedule": dict.fromkeys(("pretrain", "joint", "lbfgs"))}


def _without_order(options: dict[str, Any]) -> dict[str, Any]:
    by_group = {name: rule for name, rule in options["by_group"].items() if name != ORDER}
    return options | {"rates": options["rates"] | {ORDER: 1.0}, "by_group": by_group, "resolution": None}


def _with_constant_order(options: dict[str, Any]) -> dict[str, Any]:
    order = options["rates"].get(ORDER, {}) | {"drift": None, "effects": {}, "fixed": None}
    by_group = dict(options["by_group"])
    if rule := by_group.get(ORDER):
        values = {group: rate | {"drift": None} for group, rate in rule["values"].items()}
        by_group[ORDER] = rule | {"drift": None, "values": values}
    return options | {"rates": options["rates"] | {ORDER: order}, "by_group": by_group}
