import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode.caputo import PECE
from pycaputo.stepping import evolve
from scipy.special import gamma

from epikoop.errors import InputError
from epikoop.model.declaration import Model
from epikoop.model.system import System
from epikoop.simulate import fractional, reference
from epikoop.simulate.caputo import Caputo

SEIRD = System(Model.named("SEIRD"))
START, MPOX = np.array([0.989, 0.006, 0.004, 0.0009, 0.0001]), np.array([0.25, 0.13, 0.052, 0.005])
DAYS = np.arange(101.0)


@pytest.mark.parametrize(("averaged", "error"), [(False, 1e-3), (True, 2e-5)])
@pytest.mark.parametrize("alpha", [0.5, 0.8, 1])
def test_linear_decay_follows_mittag_leffler(alpha, averaged, error):
    days, powers = np.arange(11.0), np.arange(80)
    exact = ((-0.2 * days[:, None] ** alpha) ** powers / gamma(alpha * powers + 1)).sum(axis=1)
    problem = System(Model.named("SIR")), np.array([0, 1, 0]), np.array([0, 0.2]), days
    assert_allclose(fractional.solve(*problem, alpha, 0.01, averaged)[:, 1], exact, atol=error)


def test_it_agrees_with_pycaputo():
    rhs, control = SEIRD.equations.rhs, make_fixed_controller(0.1, tfinal=100)
    orders = (CaputoDerivative(0.9),) * 5
    method = PECE(orders, control, lambda _, x: rhs(x, MPOX), (START,), corrector_iterations=1)
    theirs = [event.y for event in evolve(method, dtinit=0.1) if isinstance(event, StepCompleted)]
    ours = fractional.solve(SEIRD, START, MPOX, DAYS, 0.9, averaged=True)
    assert_allclose(ours, theirs[::10], atol=5e-5)
    assert_allclose(ours[-1], [0.1256, 0.0918, 0.2526, 0.4835, 0.0465], atol=5e-5)


@pytest.mark.parametrize(("averaged", "order"), [(False, 1), (True, 2)])
def test_alpha_one_converges_to_the_ordinary_model(averaged, order):
    problem = SEIRD, START, lambda t: MPOX * (1 + np.sin(t / 9) / 2), DAYS + 5
    truth = reference.solve(*problem)
    coarse, fine = (np.abs(fractional.solve(*problem, 1, k, averaged) - truth).max() for k in (0.1, 0.05))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.02)


@pytest.mark.parametrize(("averaged", "speed"), [(False, 1), (True, 1), (True, 8), (False, 100)])
def test_the_solution_has_no_residual_under_the_layer(averaged, speed):
    seed, rates = np.array([1 - 1e-9, 0, 1e-9, 0, 0]), speed * MPOX
    states = fractional.solve(SEIRD, seed, rates, np.arange(301) / 4, 0.85, 0.25, averaged)
    left = Caputo(0.25, averaged)(torch.tensor(states), torch.tensor(0.85, dtype=torch.float64)).numpy()
    right = SEIRD.equations.rhs(states, rates)
    right = (right[1:] + right[:-1]) / 2 if averaged else right[1:]
    assert np.abs((left - right) / states[1:]).max() < 1e-8


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(0, 2**32), st.floats(0.05, 1), st.floats(0.1, 5))
def test_the_plain_scheme_stays_on_the_simplex(seed, alpha, step):
    random = np.random.default_rng(seed)
    problem = System(Model.named("SEIRSD")), random.dirichlet(np.ones(5)), 3 * random.random(5), DAYS[:8]
    states = fractional.solve(*problem, alpha, step)
    assert states.min() >= 0
    assert_allclose(states.sum(axis=1), 1, atol=1e-10)


@pytest.mark.parametrize(
    ("alpha", "rates", "message"),
    [(0, MPOX, "alpha"), (1.1, MPOX, "alpha"), (np.nan, MPOX, "alpha"), (0.9, 1e3 * MPOX, "shorter step")],
)
def test_what_cannot_be_solved_is_refused(alpha, rates, message):
    with pytest.raises(InputError, match=message):
        fractional.solve(SEIRD, START, rates, DAYS, alpha, step=1, averaged=True)
