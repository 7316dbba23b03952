"""The ordinary model solved to high order: the truth that other methods are judged against."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from epikoop.dynamics.model import Model
from epikoop.dynamics.stepping import Rates

# Fractions above the first floor are solved to `rtol` of their own size. The others are for a rate that
# switches on a flow into an empty compartment, which no step that a float can hold resolves so finely.
_FLOORS = (1e-14, 1e-10, 1e-6, 1e-2, 1.0)
# Evaluations allowed. Rates that jump every day take a few hundred a day; smooth ones take five.
_CALLS, _CALLS_A_DAY = 20_000, 500

_Slope = Callable[[np.ndarray, float], np.ndarray]


def solve(
    model: Model, initial: np.ndarray, rates: Rates, times: np.ndarray, rtol: float = 1e-11
) -> np.ndarray:
    """The states at increasing `times`, from `initial` at `times[0]`, by LSODA. All NaN if it fails."""
    elapsed = np.asarray(times, dtype=float) - times[0]
    varying = callable(rates)
    budget = _CALLS + (int(_CALLS_A_DAY * elapsed[-1]) if varying else 0)
    # Neither step over a day's change in the rates, nor ask for them after the last time.
    limits = {"hmax": 1.0, "tcrit": elapsed[-1:]} if varying else {}
    with warnings.catch_warnings(action="error", category=ODEintWarning), np.errstate(all="ignore"):
        for floor in _FLOORS if varying else _FLOORS[:1]:
            slope = _with_budget(_right_hand_side(model, rates, times[0]), budget)
            try:
                states = odeint(
                    slope, initial, elapsed, rtol=rtol, atol=rtol * floor, mxstep=budget, **limits
                )
            except (ODEintWarning, _Stalled):
                continue
            except TimeoutError:
                break
            if np.isfinite(states).all() and states.min() > -1e-6:
                return states.clip(min=0)
            break
    return np.full((len(times), len(initial)), np.nan)


def _right_hand_side(model: Model, rates: Rates, start: float) -> _Slope:
    eq = model.equations
    if model.sizes or eq.peers.shape[1] > 1:
        return lambda state, time: eq.rhs(state, rates(start + time) if callable(rates) else rates)
    # In the commonest case each flow is a product of two sums, which takes half the calls to numpy.
    living = eq.living[:, 0]
    sources = eq.source_of.T
    partners = (eq.infectors_of + eq.living * eq.spontaneous).T
    change = eq.change.T * (1 if callable(rates) else rates @ eq.rate_of)

    def slope(state: np.ndarray, time: float) -> np.ndarray:
        flows = sources.dot(state) * partners.dot(state)
        if callable(rates):
            flows *= rates(start + time).dot(eq.rate_of)
        return change.dot(flows) / living.dot(state)

    return slope


class _Stalled(Exception):
    """The solver no longer moves forward in time."""


def _with_budget(slope: _Slope, budget: int) -> _Slope:
    """`slope`, which ends the solver if it stalls or passes so many calls."""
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
        return slope(state, time)

    return watched
