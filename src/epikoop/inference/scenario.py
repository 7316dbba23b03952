"""What if something had changed: the fitted run beside the same run with the change."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epikoop.dynamics.daily import running_total, solve_daily
from epikoop.dynamics.groups import group_of, member, one_group
from epikoop.dynamics.model import Model
from epikoop.errors import InputError
from epikoop.inference.changes import Change, Move, Plan
from epikoop.inference.estimates import daily_values
from epikoop.inference.fit import Fit

SIDES = ("baseline", "scenario")
_ENDS = [0.025, 0.975]
_BAND = ["infectious", "infectious_lower", "infectious_upper"]


@dataclass(frozen=True)
class Comparison:
    summary: pd.DataFrame  # quantity, side (baseline, scenario or averted), estimate, lower, upper
    trajectories: pd.DataFrame  # t, date, side, the compartments, and `infectious` with its band
    first_day: int  # of any change: the summary covers the days from here on
    lost_draws: int


def compare(fit: Fit, changes: Sequence[Change | Move], draws: int = 200, seed: int = 0) -> Comparison:
    """Sizes are in people if the population is known. Each draw is solved with and without the changes."""
    plan = Plan(fit, changes)
    model, people = plan.model, plan.people
    unchanged_from = min(int(fit.method.observations.last_day) + 1, len(people) - 2)
    first = min((change.day for change in changes), default=unchanged_from)
    masks = _totalled(plan)
    weights = np.transpose(list(masks.values()))
    samples = [fit.daily_values(), *_draws(fit, draws, np.random.default_rng(seed))]
    pairs = [_paired(plan, states, values, first, weights) for states, values in samples]
    paths, totals = (np.array(part) for part in zip(*pairs, strict=True))  # (samples, sides, ...)
    solved = np.isfinite(paths).all(axis=(1, 2, 3))
    if not solved[0]:
        raise InputError("the model cannot be solved with these changes. Choose smaller factors.")

    infectious = people * (paths[solved] @ np.isin(model.compartments, model.infectious))
    quantities = {
        "peak": infectious[..., first:].max(axis=-1),
        "peak_day": infectious[..., first:].argmax(axis=-1) + first,
        **dict(zip(masks, np.moveaxis(totals[solved], -1, 0), strict=True)),
    }
    tables = []
    for place, side in enumerate(SIDES):
        columns = {name: paths[0, place] @ mask for name, mask in model.levels.items()}
        columns |= dict(zip(_BAND, _with_interval(infectious[:, place]), strict=True))
        tables.append(fit.trajectory.filter(["t", "date"]).assign(side=side).join(pd.DataFrame(columns)))
    return Comparison(_summary(quantities), pd.concat(tables, ignore_index=True), first, int((~solved).sum()))


def _summary(quantities: dict[str, np.ndarray]) -> pd.DataFrame:
    """Each quantity is `(samples, sides)`."""
    only = {"peak_day": SIDES, "moved": ("scenario",)}
    rows = []
    for name, samples in quantities.items():
        baseline, scenario = samples.T
        sides = {"baseline": baseline, "scenario": scenario, "averted": baseline - scenario}
        rows += [(name, side, *_with_interval(sides[side])) for side in only.get(name, sides)]
    return pd.DataFrame(rows, columns=["quantity", "side", "estimate", "lower", "upper"])


def _totalled(plan: Plan) -> dict[str, np.ndarray]:
    """The flows that each total of the summary adds up."""
    flows, dead = plan.model.flows, plan.model.dead
    masks = {
        "infections": np.array([bool(flow.infectors) for flow in flows]),
        "deaths": np.array([flow.target in dead for flow in flows]),
    }
    groups = np.array([group_of(flow.source) or "" for flow in flows])
    of_groups = {
        member(name, group): mask & (groups == group)
        for name, mask in masks.items()
        for group in filter(None, dict.fromkeys(groups.tolist()))
    }
    masks |= {"moved": np.array([flow.rate in plan.moves for flow in flows])} | of_groups
    return {name: mask.astype(float) for name, mask in masks.items() if mask.any()}


def _draws(
    fit: Fit, count: int, random: np.random.Generator
) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """States and parameters on each day, from each regime as often as it holds midway through the horizon."""
    if not fit.regimes or not fit.posterior:
        return
    weights = fit.regimes.weights(np.array([fit.method.observations.horizon / 2]))[:, 0]
    shares = np.diff(np.round(count * weights.cumsum()), prepend=0).astype(int)
    for regime, share in zip(fit.regimes.parts, shares, strict=True):
        method, posterior = regime.method, regime.posterior
        assert posterior
        states, values = daily_values(method)
        floor = method.floor.numpy()
        for _ in range(share):
            of_states, of_curves = posterior.draw(random)
            drawn = ((states + floor) * np.exp(of_states) - floor).clip(min=0)
            rates = {
                name: np.exp((np.log(values[name]) + offsets).clip(*method.curve[name].bounds))
                for name, offsets in of_curves.items()
            }
            yield _with_totals_of(states, drawn, method.model), values | rates


def _paired(
    plan: Plan, states: np.ndarray, values: dict[str, np.ndarray], first: int, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each side, the states on all days, and the people in each column of flows from day `first` on."""
    alpha = values.get("alpha", [1.0])[0]
    rates = plan.rates(values)
    start = first if alpha == 1 else 0  # a model with memory cannot be restarted midway
    sides = [(plan.periods(start, changed), plan.factors(values, changed)) for changed in (False, True)]
    solved = [_solved(periods, states, rates, factors, alpha) for periods, factors in sides]
    paths, totals = [], []
    for (periods, factors), solution in zip(sides, solved, strict=True):
        # The solver gives only the effect, so that no change is exactly the run's own forecast. Where people
        # are moved to, there may have been nobody to take a multiple of.
        scaled = states * (solution + 1e-300) / (solved[0] + 1e-300)
        path = np.where(plan.receiving, (states + solution - solved[0]).clip(min=0), scaled)
        path = _with_totals_of(states, path, plan.model)
        daily = _daily_totals(periods, path, rates, factors, weights)
        running = np.array([running_total(flow * plan.people[:-1], alpha) for flow in daily.T])
        paths.append(path)
        totals.append(running[:, -1] - running[:, first])
    return np.array(paths), np.array(totals)


def _daily_totals(
    periods: list[tuple[int, Model]],
    path: np.ndarray,
    rates: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Of each column of flows, by the trapezoid rule. A day's factors hold at both its ends."""
    daily = np.zeros((len(path) - 1, weights.shape[1]))
    for day, model in periods:
        equations = model.equations
        scales = factors[day:-1]
        opening = equations.flows(path[day:-1], rates[day:-1] * scales)
        closing = equations.flows(path[day + 1 :], rates[day + 1 :] * scales)
        daily[day:] = (opening + closing) @ weights / 2
    return daily


def _solved(
    periods: list[tuple[int, Model]], states: np.ndarray, rates: np.ndarray, factors: np.ndarray, alpha: float
) -> np.ndarray:
    """`states`, with the model's own solution from the first period on."""
    path = states.copy()
    ends = [day + 1 for day, _ in periods[1:]]
    for (day, model), end in zip(periods, [*ends, len(path)], strict=True):
        path[day:end] = solve_daily(model, path[day], rates[day:end], alpha, factors[day:end])
    return path


def _with_totals_of(states: np.ndarray, others: np.ndarray, model: Model) -> np.ndarray:
    """`others`, scaled so that each group has as many people on each day as in `states`."""
    shape = len(states), -1, len(one_group(model).compartments)
    wanted, found = (table.reshape(shape).sum(axis=-1, keepdims=True) for table in (states, others))
    return (others.reshape(shape) * wanted / found).reshape(states.shape)


def _with_interval(samples: np.ndarray) -> tuple[np.ndarray, ...]:
    """The first sample is the estimate, and the others are draws."""
    ends = np.quantile(samples[1:], _ENDS, axis=0) if len(samples) > 1 else [samples[0] * np.nan] * 2
    return samples[0], *ends
