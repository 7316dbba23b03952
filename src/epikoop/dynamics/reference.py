"""The ordinary model solved to high order: the truth that other methods are judged against."""

import warnings
from collections.abc import Callable
from itertools import count

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from epikoop.dynamics.model import Model
from epikoop.dynamics.stepping import Rates

# Fractions above this are solved to `rtol` of their own size. One person on Earth is 1e-10.
_SMALLEST = 1e-14
# Rates that jump every day take about 200 evaluations a day; smooth ones take 5.
_CALLS, _CALLS_A_DAY = 20_000, 500


def solve(
    model: Model, initial: np.ndarray, rates: Rates, times: np.ndarray, rtol: float = 1e-11
) -> np.ndarray:
    """The states at increasing `times`, from `initial` at `times[0]`, by LSODA. All NaN if it fails."""
    times = np.asarray(times, dtype=float)
    varying = callable(rates)
    budget = _CALLS + varying * int(_CALLS_A_DAY * (times[-1] - times[0]))
    with warnings.catch_warnings(action="error", category=ODEintWarning), np.errstate(all="ignore"):
        try:
            states = odeint(
                _right_hand_side(model, rates, budget),
                initial,
                times,
                rtol=rtol,
                atol=rtol * _SMALLEST,
                mxstep=budget,
                # Neither step over a day's change in the rates, nor ask for them after the last time.
                hmax=1.0 if varying else 0.0,
                tcrit=times[-1:] if varying else None,
            )
        except (ODEintWarning, _GaveUp):
            states = np.full((len(times), len(initial)), np.nan)
    on_simplex = np.isfinite(states).all() and states.min() > -1e-6
    return states.clip(min=0) if on_simplex else np.full_like(states, np.nan)


class _GaveUp(Exception):
    """The solver used up its evaluations."""


def _right_hand_side(model: Model, rates: Rates, budget: int) -> Callable[[np.ndarray, float], np.ndarray]:
    """`Equations.rhs` as a quadratic form over the living share, which takes fewer calls to numpy."""
    eq = model.equations
    size, living = len(model.compartments), eq.living[:, 0]
    partners = eq.infectors_of + eq.living * eq.spontaneous
    form_of = np.einsum("rf,fa,bf,cf->abcr", eq.rate_of, eq.change, eq.source_of, partners)
    form_of = form_of.reshape(size**3, -1)
    calls = count()

    def form(values: np.ndarray) -> np.ndarray:
        return form_of.dot(values).reshape(size**2, size)

    constant = None if callable(rates) else form(rates)

    def rhs(state: np.ndarray, time: float) -> np.ndarray:
        if next(calls) > budget:
            raise _GaveUp
        now = form(rates(time)) if callable(rates) else constant
        return np.dot(now, state).reshape(size, size).dot(state) / living.dot(state)

    return rhs
