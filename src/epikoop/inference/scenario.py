"""What if something had changed: the fitted run beside the same run with the change."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from epikoop.errors import InputError, listed
from epikoop.inference.changes import Change, Move, Plan
from epikoop.inference.draws import draw
from epikoop.inference.fit import Fit
from epikoop.inference.trajectory import band_of, own_column
from epikoop.methods.registry import absence
from epikoop.model.groups import member
from epikoop.model.guards import backward_flow, runs_backwards
from epikoop.model.system import System
from epikoop.simulate.daily import Runs, mean_flows, running_totals, solve_runs, solve_runs_with_memory

SIDES = ("baseline", "scenario")
_ENDS = [0.025, 0.975]
_TINY = 1e-300
_FADED = (
    "With memory, a total fades once its flow is small. That of {} falls over these days, so it is given "
    "as 0, and what is averted is understated. Compare the peaks, or use a fit without memory."
)


@dataclass(frozen=True)
class Comparison:
    summary: pd.DataFrame  # quantity, side (baseline, scenario or averted), estimate, lower, upper
    trajectories: pd.DataFrame  # t, date, side, the levels, and the bands of those `shown`
    side: str  # the heading of that column
    shown: dict[str, list[str]]  # by title, a column and its band: the infectious, or else each state
    first_day: int  # of any change: the summary covers the days from here on
    lost_draws: int
    warnings: list[str]  # about the draws


class _Samples(NamedTuple):
    """The estimate and then the draws, along each first axis."""

    states: np.ndarray
    values: dict[str, np.ndarray]


def compare(fit: Fit, changes: Sequence[Change | Move], draws: int = 200, seed: int = 0) -> Comparison:
    """Sizes are in people if the population is known. Each draw is solved with and without the changes."""
    if fit.method.absent_subclass:
        raise InputError(absence(fit.method, "no scenario can be drawn"))
    plan = Plan(fit, changes)
    method, system, people = fit.method, plan.system, plan.people
    unchanged_from = min(int(method.observations.last_day) + 1, len(people) - 2)
    first = min((change.day for change in changes), default=unchanged_from)
    masks = _totalled(plan)
    tallied = np.reshape(list(masks.values()), (-1, len(system.flows))).T
    states, values = fit.daily_values()
    _refuse_backward_flows(plan, states, values, first)

    drawn = draw(fit, draws, seed)
    samples = _Samples(
        np.concatenate([states[None], drawn.states]),
        {name: np.vstack([values[name], drawn.values[name]]) for name in values},
    )
    paths, totals = _paired(plan, samples, first, tallied, method.curves.orders_from(samples.values))
    solved = np.isfinite(paths).all(axis=(1, 2, 3))
    if not solved[0]:
        raise InputError("the model cannot be solved with these changes. Choose smaller factors.")
    _refuse_backward_flows(plan, paths[0, 1], values, first)
    days = fit.trajectory.t.to_numpy(float)
    changed_rates = plan.rates(samples.values) * plan.factors(samples.values, changed=True)
    backwards = runs_backwards(system, paths[:, 1, first:], changed_rates[:, first:], days[first:])
    solved &= ~backwards.any(axis=(1, 2))

    if system.is_infectious.any():
        courses = {own_column(method, "infectious"): people * (paths[solved] @ system.is_infectious)}
        (infectious,) = courses.values()
        quantities = {
            "peak": infectious[..., first:].max(axis=-1),
            "peak_day": infectious[..., first:].argmax(axis=-1) + first,
        }
    else:
        courses = {name: paths[solved] @ system.levels[name] for name in system.model.states}
        quantities = {f"peak_{name}": course[..., first:].max(axis=-1) for name, course in courses.items()}
        quantities |= {f"final_{name}": course[..., -1] for name, course in courses.items()}
    faded = [name for name, total in zip(masks, totals[0].T, strict=True) if total.min() < 0]
    quantities |= dict(zip(masks, np.moveaxis(totals[solved].clip(min=0), -1, 0), strict=True))

    shown = {name: [name, *band_of(method, name)] for name in courses}
    heading, tables = own_column(method, "side"), []
    for place, side in enumerate(SIDES):
        rates = plan.rates(values) * plan.factors(values, changed=bool(place))
        readable = system.readable(system.equations, paths[0, place], rates, days)
        columns = {name: readable @ weights for name, weights in system.readouts.items()}
        for name, course in courses.items():
            columns |= dict(zip(shown[name], _with_interval(course[:, place]), strict=True))
        tables.append(
            fit.trajectory.filter(["t", "date"]).assign(**{heading: side}).join(pd.DataFrame(columns))
        )
    table = pd.concat(tables, ignore_index=True)
    warnings = drawn.warnings + ([_FADED.format(listed(faded))] if faded and method.options.has_order else [])
    return Comparison(_summary(quantities), table, heading, shown, first, int((~solved).sum()), warnings)


def _refuse_backward_flows(plan: Plan, states: np.ndarray, values: dict[str, np.ndarray], first: int) -> None:
    rates = plan.rates(values) * plan.factors(values, changed=True)
    days = np.arange(first, len(states), dtype=float)
    if problem := backward_flow(plan.system, states[first:], rates[first:], days):
        raise InputError(f"in this scenario, {problem}. Choose a factor nearer to 1.")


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
    system = plan.system
    masks = {
        "infections": system.is_infection
        & [flow.source in system.model.compartments for flow in system.flows],
        "deaths": np.array([flow.target in system.model.dead for flow in system.flows]),
    }
    groups = np.repeat(system.groups.names if system.groups else [], len(system.origins))
    of_groups = {
        member(name, group): mask & (groups == group)
        for name, mask in masks.items()
        for group in dict.fromkeys(groups.tolist())
    }
    masks |= {"moved": plan.is_move} | of_groups
    return {name: mask.astype(float) for name, mask in masks.items() if mask.any()}


def _paired(
    plan: Plan, samples: _Samples, first: int, tallied: np.ndarray, orders: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """`(samples, sides, ...)`: the states on all days, and the people in each total from day `first` on."""
    start = first if orders is None else 0  # a model with memory cannot be restarted midway
    rates = plan.rates(samples.values)
    sides = [
        (plan.periods(start, changed), plan.factors(samples.values, changed)) for changed in (False, True)
    ]
    if orders is not None:
        # Each group's part of a total has that group's memory.
        groups, starts = orders.shape[-1], samples.states[:, 0]
        tallied = block_diag(*np.split(tallied, groups))
        runs = [solve_runs_with_memory(periods, starts, rates, f, tallied, orders) for periods, f in sides]
    else:
        runs = [_solved(periods, samples.states, rates, factors, tallied) for periods, factors in sides]
    paths, flows = (np.stack(part, axis=1) for part in zip(*runs, strict=True))

    # The estimate is a network's, or the median of several fits, and so no exact solution.
    anchored = _anchored(plan, samples.states[0], paths[0])
    for side, (periods, factors) in enumerate(sides):
        wanted, solved = mean_flows(periods, np.array([anchored[side], paths[0, side]]), rates[0], factors[0])
        flows[0, side] *= (wanted @ tallied + _TINY) / (solved @ tallied + _TINY)
    paths[0] = anchored

    totals = running_totals(flows * plan.people[:-1, None], None if orders is None else orders[:, None])
    gains = totals[:, :, -1] - totals[:, :, first]
    return paths, gains if orders is None else np.sum(np.split(gains, groups, axis=-1), axis=0)


def _solved(
    periods: list[tuple[int, System]],
    states: np.ndarray,
    rates: np.ndarray,
    factors: np.ndarray,
    tallied: np.ndarray,
) -> Runs:
    """`states`, with the model's own solution from the first period on. No flow is counted before it."""
    paths, flows = states.copy(), np.zeros((len(states), states.shape[1] - 1, tallied.shape[1]))
    ends = [day for day, _ in periods[1:]]
    for (day, system), end in zip(periods, [*ends, flows.shape[1]], strict=True):
        days = slice(day, end + 1)
        paths[:, days], flows[:, day:end] = solve_runs(
            system, paths[:, day], rates[:, days], factors[:, days], tallied, day
        )
    return Runs(paths, flows)


def _anchored(plan: Plan, fitted: np.ndarray, solutions: np.ndarray) -> np.ndarray:
    """The solver gives only the effect of the changes, so that without any it is the run's own forecast."""
    baseline = solutions[0]
    scaled = fitted * (solutions + _TINY) / (baseline + _TINY)
    # Where people are moved to, there may have been nobody to take a multiple of.
    return plan.system.rescaled(np.where(plan.receiving, (fitted + solutions - baseline).clip(min=0), scaled))


def _with_interval(samples: np.ndarray) -> tuple[np.ndarray, ...]:
    """The first sample is the estimate, and the others are draws. A mode can lie beyond most of them."""
    estimate, draws = samples[0], samples[1:]
    lower, upper = np.quantile(draws, _ENDS, axis=0) if len(draws) else [estimate * np.nan] * 2
    return estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)
