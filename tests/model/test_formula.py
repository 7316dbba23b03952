"""A formula is read as mathematics reads it, and is never code."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import epikoop
from epikoop.errors import InputError
from epikoop.model.declaration import Model
from epikoop.model.program import Program
from epikoop.model.scope import Scope

X, A, T = 0.7, 1.9, 3.0
SIR = [{"source": "s", "target": "i", "rate": "beta * i"}, {"source": "i", "target": "r", "rate": "gamma"}]


def values(text):
    """Over arrays, tensors and plain numbers."""
    program = Program([Scope(["x"], {}, []).read(text, "key")], {"state": ["x"], "parameter": ["a"]})
    inputs = np.array([X]), np.array([A]), np.array(T)
    tensors = [torch.tensor(part) for part in inputs]
    with np.errstate(all="ignore"):
        on_arrays = program(*inputs[:2], time=T)[0]
    return [on_arrays, program(*tensors[:2], time=tensors[2]).item(), program.on_numbers([A])([X], T)[0]]


def plain(formula, **more):
    return Model.parse({"equations": {"x": formula}, **more}, "dynamics")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a - x - 1", A - X - 1),
        ("a / x / 2 * 3", A / X / 2 * 3),
        ("-x^2 + 2^-x", -(X**2) + 2**-X),
        ("a^x^2 - a**x**2", 0),
        ("2 * -(x + +1)", -2 * (X + 1)),
        ("1.5e-1 * .5 * 2. * x", 0.15 * X),
        ("exp(x) * log(a) + sqrt(a) * tanh(x)", math.exp(X) * math.log(A) + math.sqrt(A) * math.tanh(X)),
        ("sin(2 * pi * t / 12) + cos(x)", 1 + math.cos(X)),
        ("min(a, x, 2) + max(1, a)", X + A),
        ("step(t - 2) + 10 * step(x - a) + 100 * step(t - 3)", 51),
        ("3 * 4", 12),
    ],
)
def test_values(text, value):
    assert values(text) == pytest.approx([value] * 3, abs=1e-12)


def trees(parts):
    """Pairs of a text in full brackets, and its value."""
    operators = {"+": np.add, "-": np.subtract, "*": np.multiply}
    functions = {"sin": np.sin, "tanh": np.tanh, "-": np.negative}
    return st.one_of(
        st.builds(
            lambda kind, a, b: (f"({a[0]} {kind} {b[0]})", operators[kind](a[1], b[1])),
            *(st.sampled_from(list(operators)), parts, parts),
        ),
        st.builds(lambda f, a: (f"{f}({a[0]})", functions[f](a[1])), st.sampled_from(list(functions)), parts),
    )


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.recursive(st.sampled_from([("x", X), ("a", A), ("t", T), ("2", 2.0)]), trees, max_leaves=12))
def test_any_tree_has_its_value(tree):
    assert values(tree[0]) == pytest.approx([tree[1]] * 3, rel=1e-9, abs=1e-9)


WORDS = [
    "x",
    "a",
    "t",
    "pi",
    "living",
    "lambda",
    "in",
    "exp",
    "min",
    "step",
    "0",
    "9",
    "1e308",
    ".",
    ",",
    "(",
    ")",
    "+",
    "-",
    "*",
    "/",
    "^",
    "**",
    "_",
    "'",
    "[",
    "\\",
    "#",
    "é",
    "٣",
    "\n",
]


@settings(derandomize=True, max_examples=600, deadline=None)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(WORDS), max_size=12).map(" ".join)))
def test_any_text_is_a_model_or_one_message(text):
    try:
        model = plain(text)
    except InputError as problem:
        assert str(problem).startswith("dynamics")
        return
    with np.errstate(all="ignore"):
        assert model.equations.rhs(np.ones(1), np.ones(len(model.rate_names)), 0.0).shape == (1,)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "character 1: '_' stands where"),
        ("open(a)", "character 1: 'open' is no function"),
        ("a * exps(x)", "character 5: .*Did you mean 'exp'"),
        ("a.real", r"character 2: '\.' stands where"),
        ("a[0]", "character 2"),
        ("a if x else 1", "character 3: 'if' stands where"),
        ("2a", "character 2: 'a' stands where one of"),
        ("a * (x + 1", "character 11: the end stands where .* a closing bracket"),
        ("exp(a, x)", "exp takes one value"),
        ("a * min(x)", "min takes two values or more"),
        ("(" * 2000 + "a" + ")" * 2000, "character 41: .* over 40 deep"),
        ("(" * 100_000, "100,000 characters"),
        ("-" * 3000 + "a", "over 40 deep"),
        ("+".join("a" * 2000), "over 150 operations"),
        ("a * 9**9**9**9", "character 9: this gives no finite number"),
        ("a * 1e999", "character 5: this number is too large"),
        ("a / (1 - 1)", "character 3: this divides by zero"),
        ("a * log(0)", "no finite number"),
        ("a * living", "there are none"),
        ("-x", "no parameter"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_formulas_are_pointed_at(text, message):
    with pytest.raises(InputError, match=message) as refusal:
        plain(text)
    assert len(str(refusal.value)) < 300


def test_definitions_may_come_in_any_order_but_not_in_a_circle():
    model = plain("u", define={"u": "v + 1", "v": "a * x", "unused": "b"})
    assert (model.rate_names, model.equations.rhs(np.array([2.0]), np.array([3.0]))) == (("a",), [7])
    with pytest.raises(InputError, match=r"circle: (u uses v uses u|v uses u uses v)"):
        plain("u", define={"u": "v + 1", "v": "a * u"})


def test_definitions_that_double_are_computed_once():
    define = {"f0": "a * x"} | {f"f{k + 1}": f"f{k} + f{k}" for k in range(100)}
    assert plain("f100", define=define).equations.rhs(np.ones(1), np.ones(1)) == [2.0**100]
    flows = [{"source": "s", "target": "x", "rate": "f100"}, {"source": "x", "target": "s", "rate": "g"}]
    model = Model.parse({"compartments": ["s", "x"], "define": define, "flows": flows})
    assert model.transmission == ("a",)


@pytest.mark.parametrize("name", ["lambda", "pi", "step", "in", "living", "exp", "alpha", "d"])
def test_any_name_can_be_a_rate(name):
    flows = [SIR[0] | {"rate": name, "infectors": ["i"]}, SIR[1] | {"rate": f"gamma * {name}"}]
    model = Model.parse({"compartments": list("sir"), "flows": flows})
    assert (model.rate_names, model.r0(np.array([0.7, 0.25]))) == ((name, "gamma"), pytest.approx(4))


def fit(rate="beta * i", **model):
    dynamics = {"compartments": list("sir"), "flows": [SIR[0] | {"rate": rate}, SIR[1]]}
    truth = {
        "dynamics": "SIR",
        "rates": {"beta": 0.5, "gamma": 0.2},
        "initial_state": {"i": 0.01},
        "days": 30,
    }
    data = epikoop.EpidemicData(simulation=truth)
    return epikoop.LeastSquares(dynamics=dynamics, **model).build(data.observations)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"rate": "beta * i / r"},
            r"flows.0.rate: 'beta \* i / r', character 10: this divides by zero on day 0",
        ),
        ({"rate": "beta * i / t"}, "divides by zero on day 0"),
        ({"rate": "beta * i * log(k - 1)"}, "character 12: this gives no finite number"),
        ({"initial_state": {"i": "1 / (k - 2)"}, "rates": {"k": 2}}, "initial_state.i: .* divides by zero"),
        ({"initial_state": {"i": "k - 2"}}, "makes i negative"),
        ({"initial_state": {"i": "2 * r"}}, "may use only numbers and parameters"),
        ({"rate": "(1 - p) * beta * i", "rates": {"p": 1.5}}, "the flow s → i turns negative"),
        ({"rate": "beta * i * step(t - t0)"}, "t0 acts only through step"),
        ({"rate": "pi * i * beta", "rates": {"pi": 0.1}}, "the number 3.14"),
        ({"rates": {"gamma": {"lower": -1}}}, "rates.gamma.lower: .* the flow i → r"),
    ],
)
def test_what_cannot_start_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        fit(**keys)


@pytest.mark.parametrize(
    ("rate", "meant"),
    [
        ("beta * i * gama", "gamma"),
        ("beta * I + k * i", "i"),
        ("beta * i / livng", "living"),
        ("beta * i + betta * i", "beta"),
        ("beta * i + beta2 * i * eta * zeta + gamma_h * gammaH * k * i", None),
    ],
)
def test_a_likely_misspelling_is_pointed_out(rate, meant):
    found = [slip.split("looks like ")[1].split(".")[0] for slip in fit(rate).slips()]
    assert found == ([meant] if meant else [])
