import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from epikoop.model.declaration import Model
from epikoop.model.system import System
from epikoop.simulate import nsfd, reference

SIRSD, SEIRSD = System(Model.named("SIRSD")), System(Model.named("SEIRSD"))
START, COVID = np.array([0.9, 0.1, 0, 0]), np.array([0.5, 0.08, 0.01, 0.005])
TIMES = np.arange(2001) / 10


def test_the_printed_step_is_the_papers():
    s, e, i, r, d = state = np.array([0.4, 0.1, 0.2, 0.25, 0.05])
    beta, sigma, gamma, mu, omega = rates = np.array([0.5, 0.2, 0.1, 0.02, 0.07])
    phi = (np.exp(0.3 * 0.5) - 1) / 0.3
    s = (s + omega * phi * r) / (1 + beta * phi * i / (1 - d))
    e = (e + beta * phi * s * i / (1 - d)) / (1 + sigma * phi)
    i = (i + sigma * phi * e) / (1 + (gamma + mu) * phi)
    r = (r + gamma * phi * i) / (1 + omega * phi)
    ours = nsfd.advance(SEIRSD.equations, state, rates, 0.5, eta=0.3, conservative=False)
    assert_allclose(ours, [s, e, i, r, 1 - s - e - i - r], rtol=1e-13)


def test_the_printed_scheme_on_covid():
    states = nsfd.solve(SIRSD, START, COVID, TIMES, conservative=False)
    assert_allclose(states[-1], [0.1347851, 0.0386823, 0.66256686, 0.16396573], atol=1e-7)
    assert (TIMES[states[:, 1].argmax()], states[:, 1].max()) == pytest.approx((9.5, 0.530225), abs=1e-6)


def test_only_the_printed_scheme_raises_the_dead():
    problem = SIRSD, np.array([0.0999, 0.0001, 0.9, 0]), np.array([1.5, 0.12, 0.001, 0.1]), TIMES
    assert nsfd.solve(*problem, conservative=False)[:, 3].min() == pytest.approx(-0.006, abs=1e-3)
    assert (np.diff(nsfd.solve(*problem)[:, 3]) > 0).all()


def test_the_schemes_agree_without_waning():
    problem = SIRSD, START, COVID * [1, 1, 1, 0], TIMES[:300]
    assert_allclose(nsfd.solve(*problem), nsfd.solve(*problem, conservative=False), atol=1e-15)


def test_first_order_with_rates_that_vary_and_times_off_the_grid():
    problem = SIRSD, START, lambda t: COVID * (1 + np.sin(t / 5) / 2), np.linspace(2, 30, 14)
    coarse, fine = (np.abs(nsfd.solve(*problem, k) - reference.solve(*problem)).max() for k in (0.1, 0.05))
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.05)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(0, 2**32), st.floats(1e-3, 100))
def test_any_step_stays_on_the_simplex(seed, size):
    random = np.random.default_rng(seed)
    state = nsfd.advance(SEIRSD.equations, random.dirichlet(np.full(5, 0.2)), 5 * random.random(5), size)
    assert state.min() >= 0
    assert state.sum() == pytest.approx(1, abs=1e-12)
