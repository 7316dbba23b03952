import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from epikoop.model.declaration import Model
from epikoop.model.system import System
from epikoop.simulate import reference

SIR, SEIRD = System(Model.named("SIR")), System(Model.named("SEIRD"))
MPOX = np.array([0.25, 0.13, 0.052, 0.005])
SEED = np.array([1 - 1e-9, 0, 1e-9, 0, 0])
DAYS = np.arange(301.0)


def test_tiny_and_empty_compartments_keep_their_digits():
    rhs = SEIRD.equations.rhs
    peer = solve_ivp(lambda _, x: rhs(x, MPOX), (0, 300), SEED, "DOP853", DAYS, rtol=1e-13, atol=1e-30)
    assert_allclose(reference.solve(SEIRD, SEED, MPOX, DAYS), peer.y.T, rtol=1e-8)


def test_sir_keeps_its_first_integral():
    s, _, r = reference.solve(SIR, np.array([0.99, 0.01, 0]), np.array([0.3, 0.1]), DAYS).T
    assert_allclose(s, 0.99 * np.exp(-3 * r), rtol=1e-9)


def test_a_short_pulse_in_the_rates_is_not_stepped_over():
    def rates(time):
        assert 50 <= time <= 300 + 1e-9
        return np.array([0, 0.5 * (200 <= time < 201.5)])

    states = reference.solve(SIR, np.array([0.9, 0.1, 0]), rates, np.array([50, 300]))
    assert states[-1, 1] == pytest.approx(0.1 * np.exp(-0.75), rel=1e-8)


@pytest.mark.parametrize("size", [1e-9, 1e-4, 1])
@pytest.mark.parametrize("day", [0.3, 50, 2000])
def test_a_flow_may_switch_on_into_an_empty_compartment(size, day):
    start, times = np.array([1 - size, size, 0]), np.array([0, day + 1])
    states = reference.solve(SIR, start, lambda t: np.array([0, 0.5 * (t >= day)]), times)
    assert_allclose(states[-1, 1:], size * np.array([np.exp(-0.5), -np.expm1(-0.5)]), rtol=1e-7)


def test_rates_may_jump_every_day():
    gammas = np.random.default_rng(0).uniform(0, 0.1, 301)
    states = reference.solve(SIR, np.array([0.9, 0.1, 0]), lambda t: np.array([0, gammas[int(t)]]), DAYS)
    assert_allclose(states[1:, 1], 0.1 * np.exp(-gammas[:-1].cumsum()), rtol=1e-6)


def test_a_single_time_gives_the_initial_state():
    assert_allclose(reference.solve(SEIRD, SEED, MPOX, np.array([3.0])), [SEED])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("factor", [np.nan, np.inf, 1e300, -1])
def test_absurd_rates_give_nan_in_silence(factor, capfd):
    states = reference.solve(SEIRD, np.full(5, 0.2), factor * MPOX, DAYS)
    assert states.shape == (301, 5)
    assert np.isnan(states).all()
    said = capfd.readouterr()
    assert said.err == ""
    if np.lib.NumpyVersion(scipy.__version__) >= "1.17.0":  # an older LSODA is Fortran, and prints for itself
        assert said.out == ""
