"""R of the whole population and of each group, and how it responds to the states and the rates.

Each is a bilinear form `uᵀ K v` of the next-generation matrix `K = F V⁻¹`. For the whole, `u` and `v` are
the leading eigenvectors, with `uᵀv = 1`. For a group, `v` is one new infection there and `u` sums all that
it causes, in any group. Either way `dR = uᵀ dK v = uᵀ dF w - zᵀ dV w`, with `w = V⁻¹ v` and `z = Kᵀ u`.
"""

from typing import NamedTuple

import numpy as np
import torch

from epikoop.dynamics.flows import Equations
from epikoop.dynamics.groups import Grouped, shares_of
from epikoop.dynamics.model import Model


class Reproduction(NamedTuple):
    """Along the first axis: the whole population, and then its groups, if any."""

    value: np.ndarray  # (1 + groups, days)
    by_state: np.ndarray  # (1 + groups, days, compartments): d log R / d state
    by_rate: np.ndarray  # (1 + groups, days, rates): d log R / d log rate


def reproduction_by_group(model: Model, states: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """`(..., groups)`: how many people one infected member of each group infects."""
    new_infections, sojourn = model.next_generation(states, rates)
    return (new_infections @ sojourn).sum(axis=-2) @ _entries(model, new_infections).T


def reproduction(model: Model, states: np.ndarray, rates: np.ndarray) -> Reproduction:
    """`states` and `rates` have a row a day."""
    new_infections, sojourn = model.next_generation(states, rates)
    generation = new_infections @ sojourn
    finite = np.where(np.isfinite(generation).all(axis=(1, 2)), 1, np.nan)
    generation = np.nan_to_num(generation * finite[:, None, None])
    radius, right = _leading(generation)
    _, left = _leading(generation.swapaxes(1, 2))
    left = left / ((left * right).sum(axis=1, keepdims=True) + 1e-300)
    left, right = left[None], right[None]
    if isinstance(model, Grouped):
        entries = _entries(model, new_infections)[:, None].repeat(len(states), axis=1)
        left = np.concatenate([left, np.ones_like(entries)])
        right = np.concatenate([right, entries])
    onward = np.einsum("kda,dab->kdb", left, generation)
    value = np.concatenate([radius[None], (onward * right).sum(axis=2)[1:]]) * finite
    days_spent = np.einsum("dab,kdb->kda", sojourn, right)
    by_state, by_rate = _slopes(model, states, rates, left, onward, days_spent)
    scale = value[..., None] + 1e-300
    return Reproduction(value, by_state / scale, by_rate * rates / scale)


def _leading(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Perron root and vector of each."""
    values, vectors = np.linalg.eig(matrices)
    days = np.arange(len(matrices))
    largest = values.real.argmax(axis=1)
    return np.abs(values[days, largest]), np.abs(vectors[days, :, largest])


def _entries(model: Model, new_infections: np.ndarray) -> np.ndarray:
    """`(groups, infected compartments)`: where a new infection in each group begins."""
    groups = len(shares_of(model))
    arriving = np.nan_to_num(new_infections).sum(axis=-1).reshape(-1, new_infections.shape[-1] // groups)
    return np.kron(np.eye(groups), arriving.sum(axis=0) / (arriving.sum() + 1e-300))


@torch.enable_grad()
def _slopes(
    model: Model, states: np.ndarray, rates: np.ndarray, *vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of `uᵀ F w - zᵀ V w` with these three vectors held, which needs the flows and neither matrix."""
    eq = Equations(*map(torch.tensor, model.equations))
    infected = np.eye(len(model.compartments))[np.isin(model.compartments, model.infected)]
    u, z, w = (torch.tensor(vector @ infected) for vector in vectors)
    # A copy for each R, so that one backward pass gives all their gradients.
    state = torch.tensor(states).repeat(len(u), 1, 1).requires_grad_()
    rate = torch.tensor(rates).repeat(len(u), 1, 1).requires_grad_()
    infections = ((w / (state @ eq.peers)) @ eq.infectors_of) * (state @ eq.source_of)
    moves = eq.spontaneous * (w @ eq.source_of)
    reproductive_value = infections * (u @ eq.change.clamp(min=0).T) + moves * (z @ eq.change.T)
    form = (eq.per_capita(state, rate) * reproductive_value).sum()
    by_state, by_rate = torch.autograd.grad(form, (state, rate))
    return by_state.numpy(), by_rate.numpy()
