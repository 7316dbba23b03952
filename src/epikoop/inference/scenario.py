"""What if something had changed: the fitted run beside the same run with the change."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epikoop.errors import InputError
from epikoop.inference.changes import Change, Move, Plan
from epikoop.inference.estimates import daily_values
from epikoop.inference.fit import Fit
from epikoop.inference.trajectory import band_of, own_column
from epikoop.methods.registry import absence
from epikoop.model.groups import member
from epikoop.model.guards import backward_flow
from epikoop.model.system import System
from epikoop.simulate.daily import running_total, solve_daily

SIDES = ("baseline", "scenario")
_ENDS = [0.025, 0.975]


@dataclass(frozen=True)
class Comparison:
    summary: pd.DataFrame  # quantity, side (baseline, scenario or averted), estimate, lower, upper
    trajectories: pd.DataFrame  # t, date, side, the levels, and the bands of those `shown`
    side: str  # the heading of that column
    shown: dict[str, list[str]]  # by title, a column and its band: the infectious, or else each state
    first_day: int  # of any change: the summary covers the days from here on
    lost_draws: int


def compare(fit: Fit, changes: Sequence[Change | Move], draws: int = 200, seed: int = 0) -> Comparison:
    """Sizes are in people if the population is known. Each draw is solved with and without the changes."""
    if fit.method.absent_subclass:
        raise InputError(absence(fit.method, "no scenario can be drawn"))
    plan = Plan(fit, changes)
    method, system, people = fit.method, plan.system, plan.people
    unchanged_from = min(int(method.observations.last_day) + 1, len(people) - 2)
    first = min((change.day for change in changes), default=unchanged_from)
    masks = _totalled(plan)
    weights = np.reshape(list(masks.values()), (-1, len(system.flows))).T
    samples = [fit.daily_values(), *_draws(fit, draws, np.random.default_rng(seed))]
    _refuse_backward_flows(plan, *samples[0], first)
    pairs = [
        _paired(plan, states, values, method.order_in(values), first, weights) for states, values in samples
    ]
    paths, totals = (np.array(part) for part in zip(*pairs, strict=True))  # (samples, sides, ...)
    solved = np.isfinite(paths).all(axis=(1, 2, 3))
    if not solved[0]:
        raise InputError("the model cannot be solved with these changes. Choose smaller factors.")
    _refuse_backward_flows(plan, paths[0, 1], samples[0][1], first)
    for at, (_, values) in enumerate(samples[1:], 1):
        solved[at] &= not _backward_flow(plan, paths[at, 1], values, first)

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
    quantities |= dict(zip(masks, np.moveaxis(totals[solved], -1, 0), strict=True))

    shown = {name: [name, *band_of(method, name)] for name in courses}
    heading, tables = own_column(method, "side"), []
    days, values = fit.trajectory.t.to_numpy(float), samples[0][1]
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
    return Comparison(_summary(quantities), table, heading, shown, first, int((~solved).sum()))


def _backward_flow(plan: Plan, states: np.ndarray, values: dict[str, np.ndarray], first: int) -> str | None:
    rates = plan.rates(values) * plan.factors(values, changed=True)
    return backward_flow(
        plan.system, states[first:], rates[first:], np.arange(first, len(states), dtype=float)
    )


def _refuse_backward_flows(plan: Plan, states: np.ndarray, values: dict[str, np.ndarray], first: int) -> None:
    if problem := _backward_flow(plan, states, values, first):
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
                curve.name: curve.value((curve.coordinate(values[curve.name]) + offsets).clip(*curve.bounds))
                for curve, offsets in zip(method.learned, of_curves.values(), strict=True)
            }
            yield method.system.rescaled(drawn), values | rates


def _paired(
    plan: Plan,
    states: np.ndarray,
    values: dict[str, np.ndarray],
    alpha: float,
    first: int,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each side, the states on all days, and the people in each column of flows from day `first` on."""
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
        path = plan.system.rescaled(path)
        daily = _daily_totals(periods, path, rates, factors, weights)
        running = np.array([running_total(flow * plan.people[:-1], alpha) for flow in daily.T])
        running = running.reshape(-1, len(path))
        paths.append(path)
        totals.append(running[:, -1] - running[:, first])
    return np.array(paths), np.array(totals)


def _daily_totals(
    periods: list[tuple[int, System]],
    path: np.ndarray,
    rates: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Of each column of flows, by the trapezoid rule. A day's factors hold at both its ends."""
    daily = np.zeros((len(path) - 1, weights.shape[1]))
    for day, system in periods:
        scales, days = factors[day:-1], np.arange(day, len(path), dtype=float)
        opening = system.equations.flows(path[day:-1], rates[day:-1] * scales, days[:-1])
        closing = system.equations.flows(path[day + 1 :], rates[day + 1 :] * scales, days[1:])
        daily[day:] = (opening + closing) @ weights / 2
    return daily


def _solved(
    periods: list[tuple[int, System]],
    states: np.ndarray,
    rates: np.ndarray,
    factors: np.ndarray,
    alpha: float,
) -> np.ndarray:
    """`states`, with the model's own solution from the first period on."""
    path = states.copy()
    ends = [day + 1 for day, _ in periods[1:]]
    for (day, system), end in zip(periods, [*ends, len(path)], strict=True):
        path[day:end] = solve_daily(system, path[day], rates[day:end], alpha, factors[day:end], day)
    return path


def _with_interval(samples: np.ndarray) -> tuple[np.ndarray, ...]:
    """The first sample is the estimate, and the others are draws."""
    ends = np.quantile(samples[1:], _ENDS, axis=0) if len(samples) > 1 else [samples[0] * np.nan] * 2
    return samples[0], *ends
