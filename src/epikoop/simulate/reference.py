"""The ordinary model solved to high order: the truth that other methods are judged against."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from epikoop.model.system import System
from epikoop.simulate.stepping import Rates

# States above the first floor are solved to `rtol` of their own size. The others are for a rate that
# switches on a flow into an empty compartment, which no step that a float can hold resolves so finely.
_FLOORS = (1e-14, 1e-10, 1e-6, 1e-2, 1.0)
_DEEPEST = 1e-200
# Evaluations allowed. Rates that jump every day take a few hundred a day; smooth ones take five.
_CALLS, _CALLS_A_DAY = 20_000, 500

Slope = Callable[[np.ndarray, float], np.ndarray]


@np.errstate(all="ignore")
def solve(
    system: System,
    initial: np.ndarray,
    rates: Rates,
    times: np.ndarray,
    rtol: float = 1e-11,
    deep: bool = False,
) -> np.ndarray:
    """The states at increasing `times`, from `initial` at `times[0]`, by LSODA. All NaN if it fails.

    With `deep`, even a state that has all but vanished has the right logarithm.
    """
    slope = system.equations.slope_of_one(rates, float(times[0]))
    return integrate(slope, initial, times, callable(rates) or system.uses_time, rtol, deep)


def integrate(
    slope: Slope, initial: np.ndarray, times: np.ndarray, varying: bool, rtol: float, deep: bool = False
) -> np.ndarray:
    """`(times, ...)`, as `solve` does. Rows of `initial` are solved as one banded system, and fail together.

    `slope` takes and gives flat arrays. If it is `varying`, it depends on the time.
    """
    elapsed = np.asarray(times, dtype=float) - times[0]
    floors = [_DEEPEST] * deep + list(_FLOORS if varying else _FLOORS[:1])
    budget = _CALLS + (int(_CALLS_A_DAY * elapsed[-1]) if varying else 0)
    # Neither step over a day's change in the rates, nor ask for them after the last time.
    options: dict[str, Any] = {"hmax": 1.0, "tcrit": elapsed[-1:]} if varying else {}
    if np.ndim(initial) == 2:
        options |= dict.fromkeys(["ml", "mu"], initial.shape[1] - 1)
    with warnings.catch_warnings(action="error", category=ODEintWarning), np.errstate(all="ignore"):
        for floor in floors:
            watched = _with_budget(slope, float(times[0]), budget)
            try:
                states = odeint(
                    watched,
                    np.ravel(initial),
                    elapsed,
                    rtol=rtol,
                    atol=rtol * floor,
                    mxstep=budget,
                    **options,
                )
            except (ODEintWarning, _Stalled):
                continue
            except TimeoutError:
                if floor != _DEEPEST:
                    break
                continue
            states = states.reshape(len(times), *np.shape(initial))
            is_possible = np.isfinite(states) & (states > -1e-6 * np.abs(states).max(axis=0).clip(min=1))
            return np.where(is_possible.all(axis=(0, -1), keepdims=True), states.clip(min=0), np.nan)
    return np.full((len(times), *np.shape(initial)), np.nan)


def solve_many(
    system: System,
    starts: np.ndarray,
    rates: np.ndarray,
    times: np.ndarray,
    rtol: float = 1e-7,
    held_time: np.ndarray | None = None,
) -> np.ndarray:
    """`(starts, times, states)`, at constant rates: one set, or one for each start. All NaN if it fails.

    As one banded system, a hundred starts cost little more than one. Formulas read any `held_time` as `t`.
    """
    equations = system.equations
    band = starts.shape[1] - 1

    def slope(flat: np.ndarray, time: float) -> np.ndarray:
        return equations.rhs(
            flat.reshape(starts.shape), rates, time if held_time is None else held_time
        ).ravel()

    with warnings.catch_warnings(action="error", category=ODEintWarning), np.errstate(all="ignore"):
        try:
            flat = odeint(slope, starts.ravel(), times, rtol=rtol, atol=1e-20, ml=band, mu=band, mxstep=5000)
        except ODEintWarning:
            flat = np.full((len(times), starts.size), np.nan)
    return flat.reshape(len(times), *starts.shape).swapaxes(0, 1).clip(min=0)


class _Stalled(Exception):
    """The solver no longer moves forward in time."""


def _with_budget(slope: Slope, start: float, budget: int) -> Slope:
    """`slope` by the time since `start`. It ends the solver if it stalls or passes so many calls."""
    calls, reached = 0, -1.0

    def watched(state: np.ndarray, time: float) -> np.ndarray:
        nonlocal calls, reached
        calls += 1
        if calls % 1000 == 0:
            if time <= reached * (1 + 1e-9):
                raise _Stalled
            if calls > budget:
                raise TimeoutError
            reached = time
        return slope(state, start + time)

    return watched
