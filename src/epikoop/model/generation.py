"""The next-generation matrix `F V⁻¹` (van den Driessche and Watmough, 2002), and when it cannot be told."""

from typing import TYPE_CHECKING, Any

import numpy as np

from epikoop.model.equations import one_more_axis
from epikoop.model.roles import links_of, reached_from

if TYPE_CHECKING:
    from epikoop.model.system import System

ONSET = 1e-9  # the time of R0: day 0, but past any step that is taken then
_ENDLESS = 1e9  # an R0 that only the leak keeps finite


def next_generation(
    system: "System", state: np.ndarray, rates: np.ndarray, time: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The new infections `F`, and the days `V⁻¹` that each spends in each infected state."""
    each = np.eye(len(system.states))[system.is_infected]
    with np.errstate(all="ignore"):
        flows = system.equations.carried_by(
            each, state[..., None, :], rates[..., None, :], one_more_axis(time)
        )
    arriving, moving = (each @ change.T for change in changes(system))
    transitions = -moving @ flows.swapaxes(-1, -2)
    # With recovery rates of 0, this leak gives a huge number in place of a singular matrix.
    leak = 1e-15 * (1 + np.abs(transitions).sum(axis=(-2, -1), keepdims=True)) * np.eye(len(each))
    return arriving @ flows.swapaxes(-1, -2), np.linalg.inv(transitions + leak)


def changes(system: "System") -> tuple[np.ndarray, np.ndarray]:
    """`(flows, states)`: what the new infections add to the states, and what the other flows do to them."""
    change = np.kron(np.eye(len(system.shares)), system.equations.matrices.change)
    is_new = system.is_infection[:, None]
    return change.clip(min=0) * is_new, change * ~is_new


def spectral_radius(new_infections: np.ndarray, sojourn: np.ndarray) -> np.ndarray:
    generation = new_infections @ sojourn
    finite = np.isfinite(generation).all(axis=(-2, -1), keepdims=True)
    radius = np.abs(np.linalg.eigvals(np.where(finite, generation, 0))).max(axis=-1)
    return radius * np.where(finite[..., 0, 0], 1, np.nan)


def mean_interval(new_infections: np.ndarray, sojourn: np.ndarray) -> float:
    """From one generation to the next: `tr(F V⁻²) / tr(F V⁻¹)`."""
    generation = new_infections @ sojourn
    return float(np.trace(generation @ sojourn) / (np.trace(generation) + 1e-300))


def to_disease_free(system: "System") -> np.ndarray:
    """The matrix that takes a state, as a row, to the one before its outbreak.

    Everyone becomes susceptible. Where the compartments hold several populations, such as people and
    mosquitoes, each keeps its own size. Quantities that are not infected stay as they are.
    """
    one, flows = system.base, system.model.all_flows
    at_risk = [system.roles.susceptible, *(flows[at].source for at in system.roles.infections)]
    links = links_of(flows)
    # Two populations may end in the same compartment, as of the dead, and are still two.
    links += [(target, source) for source, target in links if any(target == start for start, _ in links)]
    matrix = np.diag(~one.is_infected * 1.0)
    for home in reversed([name for name in at_risk if name and name in system.model.compartments]):
        matrix[one.mask(reached_from([home], links))] = np.eye(len(matrix))[one.mask([home]).argmax()]
    return np.kron(np.eye(len(system.shares)), matrix)


def why_no_r(system: "System", start: np.ndarray, rates: np.ndarray) -> str | None:
    """Why R0 cannot be told at these rates, with this state on day 0."""
    if not system.roles.infections:
        return "no flow from one state into an infected one vanishes with the infected"
    if system.is_mass_action:
        return None
    roles, flows = system.roles, system.model.all_flows
    for at, (flow, law) in enumerate(zip(flows, system.laws, strict=True)):
        enters = flow.source and flow.source not in roles.infected and flow.target in roles.infected
        if enters and at not in roles.infections and roles.infected.intersection(law.names("state")):
            return f"the flow {flow.label} depends on the infected, yet goes on without them"
    new_infections, sojourn = next_generation(system, start @ to_disease_free(system), rates, ONSET)
    if (sojourn < -1e-9 * np.abs(sojourn).max()).any():
        return "the infected states grow even without new infections"
    if not 1 / _ENDLESS < spectral_radius(new_infections, sojourn) < _ENDLESS:
        return "the first few infected would infect nobody, or go on for ever"
    return None


def offspring_by_group(system: "System", state: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """How many people one infected member of each group infects on day 0."""
    new_infections, sojourn = next_generation(system, state, rates, ONSET)
    return (new_infections @ sojourn).sum(axis=-2) @ entries(system, new_infections).T


def entries(system: "System", new_infections: np.ndarray) -> np.ndarray:
    """`(groups, infected states)`: where a new infection in each group begins."""
    groups = len(system.shares)
    arriving = np.nan_to_num(new_infections).sum(axis=-1).reshape(-1, new_infections.shape[-1] // groups)
    return np.kron(np.eye(groups), arriving.sum(axis=0) / (arriving.sum() + 1e-300))
