"""Coupled copies of a model, against equations that are written out by hand."""

import numpy as np
import pytest
import torch

from epikoop.inference.reproduction import reproduction
from epikoop.model.declaration import Model
from epikoop.model.groups import Groups, member, split
from epikoop.model.system import System
from epikoop.simulate import reference

SIZES = {"young": 2e5, "adult": 5e5, "old [80+]": 3e5}
SHARES = np.array([0.2, 0.5, 0.3])
CONTACTS = np.array([[7.0, 4.0, 0.5], [1.0, 6.0, 1.5], [0.2, 3.0, 2.0]])
SIR = Model.named("SIR")
VACCINATED = Model.parse(
    {
        "compartments": ["s", "i", "r", "d"],
        "stages": {"i": 2},
        "flows": [
            *SIR.plain()["flows"],
            {"source": "i", "target": "d", "rate": "mu"},
            {"source": "s", "target": "r", "rate": "doses", "drawn_from": ["s", "r"], "factor": 0.02},
        ],
    }
)
SATURATING = Model.parse(
    {
        "compartments": ["s", "i", "r"],
        "quantities": ["w"],
        "flows": [
            {"source": "s", "target": "i", "rate": "beta * i / (1 + alpha * i) + c * (1 - exp(-w / k))"},
            {"source": "i", "target": "r", "size": "gamma * i / (1 + i^1.5)"},
            {"target": "w", "size": "xi * i"},
            {"source": "w", "rate": "decay"},
        ],
    }
)


def grouped(model, mixing=CONTACTS, own_sizes=()):
    return System(model).in_groups(Groups.of(SIZES, mixing, own_sizes))


def r_with_slopes(system, states, rates):
    """The curves are the logarithms of the rates."""
    rates, days = torch.tensor(rates), np.zeros(len(rates))
    return reproduction(system, states, days, lambda shifts: rates * shifts.exp(), rates.shape[1])


MODELS = [
    kind(model) for kind in (System, grouped) for model in (Model.named("SEIRSD"), VACCINATED, SATURATING)
]


def anywhere(model, days=4, seed=0):
    random, shares = np.random.default_rng(seed), model.shares
    states = random.dirichlet(np.ones(len(model.states) // len(shares)), (days, len(shares)))
    rates = random.uniform(0.05, 0.5, (days, len(model.rate_names)))
    return (states * np.array(shares)[:, None]).reshape(days, -1), rates


def test_names_of_any_group_come_apart_again():
    assert [split(member("i", group)) for group in SIZES] == [("i", group) for group in SIZES]
    assert split("beta") == ("beta", None)


def test_the_force_of_infection_is_among_the_living_of_each_group():
    model = grouped(Model.named("SEIRD"))
    (state, *_), (rates, *_) = anywhere(model)
    (s, e, i, r, _), (beta, sigma, gamma, mu) = state.reshape(3, -1).T, rates.reshape(3, -1).T
    infections = beta * s * (CONTACTS @ (i / (s + e + i + r)))
    by_hand = [-infections, infections - sigma * e, sigma * e - (gamma + mu) * i, gamma * i, mu * i]
    assert model.equations.rhs(state, rates) == pytest.approx(np.ravel(by_hand, order="F"))


def test_groups_that_mix_at_random_are_one_population():
    model = grouped(SIR, np.tile(4 * SHARES, (3, 1)))
    start, days = np.array([0.999, 0.001, 0]), np.arange(100.0)
    together = reference.solve(System(SIR), start, np.array([0.4, 0.2]), days)
    apart = reference.solve(model, np.kron(SHARES, start), np.tile([0.1, 0.2], 3), days)
    assert apart @ model.levels["i"] == pytest.approx(together[:, 1], rel=1e-7)


def test_r_is_that_of_the_whole_next_generation_matrix():
    model, beta, gamma = (
        grouped(SIR),
        np.array([0.02, 0.03, 0.05]),
        np.array([1, 2, 3]) / 9,
    )
    rates = np.c_[beta, gamma].ravel()
    generation = (beta * SHARES)[:, None] * CONTACTS / (SHARES * gamma)
    whole, *groups = r_with_slopes(model, model.disease_free[None], rates[None]).value[:, 0]
    assert [whole, model.r0(rates)] == pytest.approx([np.linalg.eigvals(generation).real.max()] * 2)
    assert groups == pytest.approx(generation.sum(axis=0))


@pytest.mark.parametrize("model", MODELS)
def test_the_slopes_of_r_are_its_differences(model):
    states, rates = anywhere(model)
    found, random = r_with_slopes(model, states, rates), np.random.default_rng(1)
    by_state, by_rate = (1e-6 * random.standard_normal(x.shape) for x in (states, rates))
    up, down = (
        r_with_slopes(model, states + k * by_state, rates * np.exp(k * by_rate)).value for k in (1, -1)
    )
    expected = (found.by_state * by_state).sum(-1) + (found.by_curve * by_rate).sum(-1)
    assert np.log(up / down) / 2 == pytest.approx(expected, rel=1e-5)
    assert found.value[0] == pytest.approx(model.r_eff(states, rates))


@pytest.mark.parametrize("model", MODELS)
def test_the_jacobian_is_that_of_autograd(model):
    states, rates = anywhere(model)
    rhs = model.equations.converted(torch.tensor).rhs
    exact = torch.vmap(torch.func.jacrev(rhs))(torch.tensor(states), torch.tensor(rates))
    assert model.equations.jacobian(states, rates) == pytest.approx(exact.numpy(), abs=1e-12)


@pytest.mark.parametrize("force", ["beta * i / living", "i / (s + e + i + r) * beta"])
def test_a_formula_meets_the_other_groups_as_infectors_do(force):
    built_in = Model.named("SEIRD")
    flows = [{"source": "s", "target": "e", "rate": force}, *built_in.flows[1:]]
    twin = grouped(Model.parse({"compartments": list("seird"), "flows": flows}))
    states, rates = anywhere(twin)
    assert twin.equations.rhs(states, rates) == pytest.approx(grouped(built_in).equations.rhs(states, rates))
    assert twin.r0(rates) == pytest.approx(grouped(built_in).r0(rates))


@pytest.mark.parametrize(("apart", "doses"), [((), 1e-4 * SHARES), (("doses",), [1e-4] * 3)])
def test_a_flow_of_known_size_is_a_total_unless_each_group_has_its_own(apart, doses):
    model = grouped(VACCINATED, own_sizes=apart)
    change = model.equations.rhs(model.disease_free, np.full(len(model.rate_names), 1e-4 / 0.02))
    assert [change @ model.levels[member("r", group)] for group in SIZES] == pytest.approx(doses, rel=1e-4)
