"""What no solution of a model may do: give no number, or run a flow backwards."""

from typing import Any

import numpy as np

from epikoop.errors import InputError
from epikoop.model.groups import member
from epikoop.model.system import System

_ROUNDING = 1e-6  # of a flow's largest value


def check_start(system: System, state: np.ndarray, rates: np.ndarray, remedy: str) -> None:
    """Refuse a state on day 0, and rates, at which a formula has no value or a flow is negative."""
    if fault := system.equations.fault(state, rates, 0.0):
        raise InputError(f"{fault} on day 0. {remedy}")
    if problem := backward_flow(system, state[None], rates[None], np.zeros(1)):
        raise InputError(f"{problem}. {remedy}")


def start_at(system: System, rates: np.ndarray, remedy: str) -> np.ndarray:
    """What is known of day 0 at these rates, with NaN for the rest."""
    if fault := system.known_start.fault(rates):
        raise InputError(f"{fault}. {remedy}")
    state = system.known_start(rates)
    if (state < -1e-12).any():
        name = system.states[int(np.nanargmin(state))]
        raise InputError(f"initial_state makes {name} negative, and a state cannot be. {remedy}")
    return state.clip(min=0)


def runs_backwards(system: System, states: np.ndarray, rates: np.ndarray, times: Any) -> np.ndarray:
    """`(..., times, flows)`, along one path or many. Plain equations may have either sign."""
    with np.errstate(all="ignore"):
        values = np.atleast_2d(np.nan_to_num(system.equations.coefficients(states.clip(min=0), rates, times)))
    is_negative = values < -_ROUNDING * np.abs(values).max(axis=-2, keepdims=True) - 1e-15
    return is_negative & (not system.model.derivatives)


def backward_flow(system: System, states: np.ndarray, rates: np.ndarray, times: Any) -> str | None:
    """In words, the first flow that is negative along a path."""
    days, columns = np.nonzero(runs_backwards(system, states, rates, times))
    if not len(days):
        return None
    group, at = divmod(int(columns[0]), len(system.origins))
    flows = system.model.flows
    flow = flows[system.origins[at]]
    name = member(flow.label, system.groups.names[group]) if system.groups else flow.label
    when = f" on day {times[days[0]]:g}" if times[days[0]] else ""
    if diverted := [other.law for other in flows if other.diverts(flow)]:
        parts = " and ".join(diverted)
        return f"the flow {name} turns negative{when}: {parts}, which is out_of {flow.law}, passes 100% of it"
    return f"the flow {name} turns negative{when}, since {flow.law[:80]!r} does"
