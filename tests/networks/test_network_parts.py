"""A network as an operation of a formula, the choice of its prior, and the laws that are named."""

import numpy as np
import pytest
import torch
from scipy.special import softmax
from scipy.stats import multivariate_normal

import epikoop
from epikoop.errors import InputError
from epikoop.inference import laws
from epikoop.methods.network_priors import _WIDTHS, widening
from epikoop.model.network import names_of

FLOWS = [
    {"source": "s", "target": "i", "rate": "beta * f", "infectors": ["i"]},
    {"source": "i", "target": "r", "rate": "gamma"},
]
SIR = {"compartments": ["s", "i", "r"], "flows": FLOWS}
STATE = np.array([0.6, 0.3, 0.1])


def at_random_weights(inputs):
    """The system, and rates at which each input's reference is 0.2."""
    system = epikoop.PINN(dynamics=SIR, networks={"f": {"inputs": inputs}}).system
    names, random = names_of("f", len(inputs)), np.random.default_rng(0)
    values = dict.fromkeys(names.low, 0.0) | dict.fromkeys(names.reference, 0.2)
    values |= {name: random.normal() for name in names.weights}
    return system, np.array([values.get(name, 1.0) for name in system.parameters])


@pytest.mark.parametrize("inputs", [["i"], ["i", "t"], ["s", "t", "rain"]])
def test_numbers_arrays_and_tensors_agree(inputs):
    system, rates = at_random_weights(inputs)
    equations = system.equations
    expected = equations.rhs(STATE, rates, 0.7)
    assert abs(expected[0] / (-0.6 * 0.3) - 1) > 0.01
    np.testing.assert_allclose(equations.slope_of_one(rates, 0.0)(STATE, 0.7), expected)

    def of_tensor(state):
        return equations.converted(torch.tensor).rhs(state, torch.tensor(rates), 0.7)

    np.testing.assert_allclose(of_tensor(torch.tensor(STATE)), expected)
    by_autograd = torch.func.jacrev(of_tensor)(torch.tensor(STATE))
    np.testing.assert_allclose(equations.jacobian(STATE, rates, 0.7), by_autograd, atol=1e-12)


def test_a_pair_adds_nothing_where_one_input_is_at_its_reference():
    system, rates = at_random_weights(["i", "t"])
    without_pair = np.where(np.equal(system.parameters, names_of("f", 2).widths[-1]), 0, rates)

    def value(i, t, rates):
        return system.equations.coefficients(np.array([0.9 - i, i, 0.1]), rates, t)[0]

    assert value(0.2, 0.2, rates) == pytest.approx(1)
    assert value(0.7, 0.2, rates) == pytest.approx(value(0.7, 0.2, without_pair))
    assert value(0.7, 0.9, rates) != pytest.approx(value(0.7, 0.9, without_pair))


def test_the_width_is_that_of_the_exact_evidence_of_a_linear_model():
    random = np.random.default_rng(0)
    design = random.normal(size=(30, 8))
    data = design @ random.normal(0, 0.5, 8) + random.normal(size=30)
    evidence = [multivariate_normal(cov=np.eye(30) + w**2 * design @ design.T).logpdf(data) for w in _WIDTHS]

    precision = np.eye(8) + 4 * design.T @ design  # at a width of 2
    mean = np.linalg.solve(precision, 2 * design.T @ data)
    (factor,) = widening(precision, mean, np.zeros(8, int), np.array([2.0]))
    assert 2 * factor == pytest.approx(np.exp(softmax(evidence) @ np.log(_WIDTHS)))


@pytest.mark.parametrize(
    ("name", "truth", "lowest", "reference"),
    [
        ("no effect", lambda x: 1 + 0.001 * x, 0, 0),
        ("exponential", lambda x: np.exp(-0.3 * x), -4, -1),
        ("hyperbolic", lambda x: 1 / (1 + x / 2), 0, 3),
        ("power", lambda x: x**0.7, 0.5, 2),
        ("Hill", lambda x: 1 / (1 + (x / 4) ** 3), 0, 0),
        ("bell", lambda x: np.exp(-(((x + 2) / 6) ** 2)), -9, 1),
        ("Hill with a plateau", lambda x: 0.3 + 0.7 / (1 + (x / 4) ** 5), 0, 0),
        (None, lambda x: 2 + np.sin(2 * x), 0, 0),
    ],
)
def test_the_simplest_law_in_the_band_is_named(name, truth, lowest, reference):
    x = np.linspace(lowest, 10, 41)
    middle = truth(x) / truth(reference)
    law = laws.simplest(laws.Band({"x": x}, middle / 1.02, middle * 1.02), reference)
    assert (law and law.name) == name
    if law:
        values = eval(law.formula.replace("^", "**"), {"x": x, "exp": np.exp})
        np.testing.assert_allclose(values / middle, 1, atol=0.022)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"networks": {"g": {"inputs": ["i"]}}}, "networks.g is in no formula"),
        ({"networks": {"i": {"inputs": ["s"]}}}, "reserved or used twice"),
        ({"networks": {"f": {"inputs": ["f"]}}}, "goes in a circle"),
        ({"networks": {"f": {"inputs": []}}}, "model.networks.f.inputs"),
        ({"networks": {"f": {"inputs": ["s", "i", "r", "t"]}}}, "model.networks.f.inputs"),
        ({"networks": {"f": {"inputs": ["i", "i"]}}}, "given twice"),
        ({"networks": {"f": {"inputs": ["gamma"]}}}, "'gamma' is a parameter"),
        ({"networks": {"f": {"inputs": ["i"], "reference": {"s": 1}}}}, "not among the inputs"),
        ({"rates": {"f": 0.5}}, "both networks and rates"),
        ({"rates": {"f.weights.0": 0.5}}, "which the model lacks"),
        ({"initial_state": {"i": "0.1 * f"}}, "no network"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        epikoop.PINN(**{"dynamics": SIR, "networks": {"f": {"inputs": ["i"]}}} | options)


def test_edmd_refuses_networks():
    with pytest.raises(InputError, match=r"EDMD cannot take model\.networks"):
        epikoop.EDMD(dynamics=SIR, networks={"f": {"inputs": "i"}})
