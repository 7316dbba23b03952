import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from epikoop.errors import InputError
from epikoop.model.declaration import Model
from epikoop.model.system import System
from epikoop.simulate import fractional, nsfd, reference

SEIRD = Model.named("SEIRD")
MPOX = np.array([0.25, 0.13, 0.052, 0.005])


def declare(compartments, *flows, **rest):
    flows = [{"source": a, "target": b, "rate": r, "infectors": by} for a, b, r, *by in map(str.split, flows)]
    return Model.parse({"compartments": list(compartments), "flows": flows, **rest})


WARD = declare(
    "sveiqhrd",
    *("s e beta i", "s e beta_h h", "v e beta_v i", "s v nu", "e i sigma", "e q kappa", "q r tau"),
    *("i h eta", "i r gamma", "h r gamma", "h d mu", "r s omega"),
)
WARD_RATES = np.array([0.6, 0.05, 0.1, 0.01, 0.3, 0.1, 0.07, 0.04, 0.12, 0.02, 0.005])


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 2**32))
def test_seirsd_is_the_papers_system(seed):
    random = np.random.default_rng(seed)
    s, e, i, r, d = state = random.dirichlet(np.ones(5))
    beta, sigma, gamma, mu, omega = rates = random.random(5)
    new = beta * s * i / (1 - d)
    printed = [omega * r - new, new - sigma * e, sigma * e - (gamma + mu) * i, gamma * i - omega * r, mu * i]
    equations = Model.named("seirsd").equations
    assert_allclose(equations.rhs(state, rates), printed, atol=1e-14)
    on_torch = equations.converted(torch.tensor)
    assert_allclose(on_torch.rhs(torch.from_numpy(state), torch.from_numpy(rates)), printed, atol=1e-14)


def test_jacobian_is_the_papers_along_the_simplex():
    s, i, _, d = state = np.array([0.5, 0.2, 0.2, 0.1])
    beta, gamma, mu, omega = rates = np.array([0.5, 0.08, 0.01, 0.005])
    new = beta / (1 - d) * np.array([i, s, 0, s * i / (1 - d)])
    linear = np.array([[0, 0, omega, 0], [0, -gamma - mu, 0, 0], [0, gamma, -omega, 0], [0, mu, 0, 0]])
    printed = np.outer([-1, 1, 0, 0], new) + linear
    along = np.diff(np.eye(4))  # off the simplex, `1 - d` is not the living share
    assert_allclose(
        Model.named("SIRSD").equations.jacobian(state, rates) @ along, printed @ along, atol=1e-15
    )


def test_jacobian_agrees_with_autograd_in_batches():
    states = np.random.default_rng(0).dirichlet(np.ones(8), 3)
    rhs = WARD.equations.converted(torch.tensor).rhs
    expected = torch.vmap(torch.func.jacrev(rhs), (0, None))(torch.tensor(states), torch.tensor(WARD_RATES))
    assert_allclose(WARD.equations.jacobian(states, WARD_RATES), expected, atol=1e-15)


@pytest.mark.parametrize(
    ("model", "rates", "r0"),
    [
        (Model.named("SIR"), [0.3, 0.1], 3),
        (Model.named("SIRSD"), [0.5, 0.08, 0.01, 0.005], 0.5 / 0.09),
        (SEIRD, MPOX, 0.25 / 0.057),
        (SEIRD, [0.25, 0, 0.05, 0], 0),
        (WARD, WARD_RATES, 0.3 / 0.4 * (0.6 + 0.05 * 0.04 / 0.14) / 0.16),
        (declare("sir", "s i beta i", "s i imports", "i r gamma", "r s omega"), [0.3, 0.01, 0.1, 0.02], 3),
        (declare("sird", "s i beta i", "i r gamma", "r i relapse", "i d mu"), [0.3, 0.1, 0.05, 0.02], 15),
    ],
)
def test_r0_has_its_closed_form(model, rates, r0):
    assert model.r0(np.array(rates)) == pytest.approx(r0, rel=1e-11)


def test_r0_is_huge_if_nobody_recovers():
    assert SEIRD.r0(np.array([0.25, 0.13, 0, 0])) > 1e12


def test_r_eff_follows_the_living_susceptible_and_passes_nan_on():
    states = np.array([[0.4, 0.1, 0.1, 0.2, 0.2], [np.nan] * 5, [1, 0, 0, 0, 0]])
    assert_allclose(SEIRD.r_eff(states, MPOX), np.array([0.5, np.nan, 1]) * 0.25 / 0.057)
    assert_allclose(SEIRD.r0(np.array([MPOX, MPOX * np.nan])), [0.25 / 0.057, np.nan])


def test_a_custom_model_knows_its_parts():
    assert (WARD.dead, WARD.infectious, WARD.infected) == (("d",), ("i", "h"), ("e", "i", "h"))
    counted = {name: [WARD.flows[at].rate for at in mask.nonzero()[0]] for name, mask in WARD.counted.items()}
    assert counted == {"cases": ["sigma"], "deaths": ["mu"]}
    assert Model.parse(WARD.plain()) == WARD


def test_every_solver_takes_a_custom_model():
    problem = System(WARD), np.array([0.99, 0, 0, 0.01, 0, 0, 0, 0]), WARD_RATES, np.arange(61.0)
    truth = reference.solve(*problem)
    assert_allclose(truth.sum(axis=1), 1)
    assert_allclose(nsfd.solve(*problem, step=0.02), truth, atol=3e-3)
    assert_allclose(fractional.solve(*problem, alpha=1, averaged=True), truth, atol=1e-6)


@pytest.mark.parametrize(
    ("compartments", "flows", "message"),
    [
        ("sir", ["s i beta i", "i rr gamma"], "Did you mean 'r'"),
        ("sirr", ["s i beta i", "i r gamma"], "used twice"),
        ("sir", ["s i beta i", "i r R0"], "reserved"),
        ("sirx", ["s i beta i", "i r gamma"], "no flow touches 'x'"),
        ("sir", ["s i beta i", "i r gamma", "r r omega"], "no flow can go"),
        ("sid", ["s i beta i", "i d mu", "d s omega"], "no flow can go"),
        ("sir", ["s i beta", "i r gamma"], "no flow has infectors"),
        ("si", ["s i beta i"], "R0 is infinite"),
        ("sei", ["s e beta i", "e i sigma", "i e back"], "R0 is infinite"),
        ("isr", ["s i beta i", "i r gamma"], "susceptible first"),
        ("dsi", ["s i beta i", "i d mu"], "susceptible first"),
        ("sir", ["s i beta i", "i r 2x"], "flows.1.rate"),
    ],
)
def test_bad_declarations_are_refused(compartments, flows, message):
    with pytest.raises(InputError, match=message):
        declare(compartments, *flows)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("SEIRX", "Did you mean"),
        ({"compartments": 5, "flows": SEIRD.flows}, "compartments"),
        (
            {
                "compartments": ["s", "i"],
                "flows": [{"source": "s", "target": "i", "rate": "beta", "counted_as": "i"}],
            },
            "counted_as 'i' is a compartment",
        ),
    ],
)
def test_malformed_models_are_refused(value, message):
    with pytest.raises(InputError, match=message):
        Model.parse(value)
