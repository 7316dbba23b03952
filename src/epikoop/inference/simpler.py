"""The simpler models that a fractional fit is set against, each fitted to its data with its noise."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import torch

from epikoop.data.collocation import Collocation
from epikoop.errors import InputError
from epikoop.inference.evidence import Evidence, evidence_of
from epikoop.methods.method import Method
from epikoop.methods.options import MethodOptions
from epikoop.methods.pinn import PINN
from epikoop.methods.registry import made
from epikoop.parameters.curves import ORDER
from epikoop.parameters.options import Drift, Rate
from epikoop.training.lazy import subclass_name

_MOST_WIDTHS = 4  # times that the sd of a rival's drift is doubled or halved
_ROUGH, _FINE = 3.0, 0.1  # tolerances of a rival's fit
_MOST_STEPS = 30
_HOPELESS = 100.0  # in the log of evidence: a rival that is so far behind is not fitted more closely


class Fitted(NamedTuple):
    method: Method
    evidence: Evidence


def without_memory(method: Method, own: Evidence) -> list[Fitted]:
    """With constant transmission, and with drift. Neither if one fails, which might have been the better."""
    options = _without_order(method.options.plain())
    found = [_fitted(method, _with_drift(method, options, None), own)]
    if _free_to_drift(method):
        found.append(_best_drift(method, options, own))
    return [one for one in found if one and all(found)]


def with_constant_order(method: Method, options: MethodOptions, own: Evidence) -> Fitted | None:
    """If the fit's order was free to change. `options` are those that the user gave."""
    if not method.curves.order_changes or options.all_rates()[ORDER].column:
        return None
    return _fitted(method, _with_constant_order(options.plain()), own, has_order=True)


def drift_sd(method: Method) -> float:
    """Of transmission, or 0 if that does not drift."""
    return _drift(method).sd if any(method.curve[name].drift for name in method.system.transmission) else 0.0


def _best_drift(method: Method, options: dict[str, Any], own: Evidence) -> Fitted | None:
    """A drift that is too stiff or too loose would lose to memory for that reason alone."""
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
) -> Fitted | None:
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
        for name, network in rival.networks.items():
            network.copy(method.networks[name])
        if start:
            rival.load_state_dict(start.state_dict())
        else:
            rival.move_to(method.course(rival.observations))
            for curve in rival.learned:  # the shares and the effects too
                like = method.curve.get(curve.name)
                if like and like.learned and like.coefficients.shape == curve.coefficients.shape:
                    curve.coefficients.copy_(like.coefficients)
        _settle(rival, own, from_afar=not start)
        if math.isfinite((evidence := evidence_of(rival)).log()):
            return Fitted(rival, evidence)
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


def _drift(method: Method) -> Drift:
    """That of the fit's transmission, or else the usual one."""
    drifts = (method.curve[name].drift for name in method.system.transmission)
    return next(filter(None, drifts), Drift()).model_copy(update={"alternatives": ()})


def _with_drift(method: Method, options: dict[str, Any], drift: Drift | None) -> dict[str, Any]:
    rates = dict(options["rates"])
    for name in _free_to_drift(method):
        rate = rates.get(name, {})
        freed = {"fixed": None, "guess": rate["fixed"]} if drift and rate.get("fixed") else {}
        if drift and not rate.get("drift"):  # a bound on a constant must not keep transmission from falling
            freed["lower"] = min(rate.get("lower", math.inf), Rate().lower)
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
