import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from epikoop.errors import InputError
from epikoop.koopman.dictionaries import dictionary
from epikoop.model.declaration import Model

SIR, SIRSD, SEIRD = map(Model.named, ("SIR", "SIRSD", "SEIRD"))
STATES = np.random.default_rng(0).dirichlet(np.ones(5), (3, 2))


def test_seird_has_the_papers_17_observables():
    s, e, i, r, d = np.moveaxis(STATES, -1, 0)
    products = [s * i, s * e, s * r, e * i, e * r, i * r, s * i / (1 - d)]
    printed = np.stack([s, e, i, r, d, *products, s**2, e**2, i**2, r**2, d**2], -1)
    assert_allclose(dictionary(SEIRD, "d2")(STATES), printed)


@pytest.mark.parametrize(
    ("model", "kind", "names"),
    [
        (SIRSD, "d1", "s i r d s*i/(1-d)"),
        (SIRSD, "d2", "s i r d s*i s*r i*r s*i/(1-d) s^2 i^2 r^2 d^2"),
        (SIR, "d1", "s i r s*i"),
        (SIR, "d2", "s i r s*i s*r i*r s^2 i^2 r^2"),
    ],
)
def test_names(model, kind, names):
    assert " ".join(dictionary(model, kind).names) == names


def test_tensors_are_lifted_like_arrays():
    lift, states = pickle.loads(pickle.dumps(dictionary(SEIRD, "d2", ["s*i^2"]))), torch.tensor(STATES)
    assert_allclose(lift(states), lift(STATES))
    s, _, i, _, _ = STATES[0, 0]
    assert_allclose(torch.func.jacfwd(lift)(states[0, 0])[-1], [i**2, 0, 2 * s * i, 0, 0])
    assert lift(states.to("meta")).shape == (3, 2, 18)


def test_own_observables_follow_once_each():
    def root(state):
        return state[..., 1] ** 0.5

    lift = dictionary(SIR, "d1", ["i * s ^ 2", "s*i*s", "i*s", root, lambda state: state[..., 2] + 1])
    assert lift.names[4:] == ("s^2*i", "root", "observable_6")
    assert_allclose(lift(np.array([0.5, 0.16, 0.34]))[4:], [0.04, 0.4, 1.34])


@pytest.mark.parametrize("text", ["", "s*", "s**2", "s+i", "2*s", "s^0", "s^-1", "s^100", "print(1)", "ii"])
def test_anything_but_a_monomial_is_refused(text):
    with pytest.raises(InputError, match="observable"):
        dictionary(SIR, "d1", [text])


def test_an_unknown_kind_and_a_misshapen_observable_are_refused():
    with pytest.raises(InputError, match="'d2'"):
        dictionary(SIR, "D2")
    with pytest.raises(InputError, match="one value for each state"):
        dictionary(SEIRD, "d1", [lambda state: state[0]])(STATES)
