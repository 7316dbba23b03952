import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from epikoop.data.simulation import Simulation
from epikoop.errors import InputError
from epikoop.simulate import nsfd

RATES = {"mu": 0.005, "beta": 0.25, "sigma": 0.13, "gamma": 0.052}
MPOX = {"rates": RATES, "initial_state": {"e": 0.006, "i": 0.004, "r": 0.0009, "d": 0.0001}}


def mpox(**changes):
    return Simulation.parse(MPOX | changes, "simulation")


def test_without_noise_the_observations_are_the_truth():
    simulation = mpox(days=30, every=7, hidden=["e"])
    observed = simulation.observe(0)
    assert list(observed) == ["s", "i", "r", "d"]
    assert_array_equal(observed["i"][0], [0, 7, 14, 21, 28])
    assert_allclose(observed["i"][1], simulation.trajectory(np.arange(200))[:30:7, 2], rtol=1e-9)
    assert observed["s"][1][0] == pytest.approx(0.989)


def test_the_last_day_is_observed_despite_rounding():
    assert mpox(days=0.3, every=0.1).observe(0)["i"][0][-1] == 0.3


@pytest.mark.parametrize("solver", ["reference", "nsfd", "l1"])
def test_the_truth_starts_on_day_zero_whatever_is_asked(solver):
    simulation = mpox(solver=solver)
    assert_allclose(simulation.trajectory([20, 5, 20]), simulation.trajectory(np.arange(30))[[20, 5, 20]])
    assert_allclose(simulation.trajectory([0]), [simulation.initial])


@pytest.mark.parametrize("solver", ["nsfd", "nsfd_printed"])
def test_nsfd_gets_its_settings(solver):
    simulation = mpox(dynamics="SEIRSD", rates=RATES | {"omega": 0.1}, solver=solver, step=0.5, eta=0.1)
    problem = simulation.dynamics, simulation.initial, np.array([0.25, 0.13, 0.052, 0.005, 0.1]), np.arange(9)
    assert_allclose(simulation.trajectory(np.arange(9)), nsfd.solve(*problem, 0.5, 0.1, solver == "nsfd"))


def test_memory_overrides_the_solver_and_its_step():
    state = mpox(alpha=0.9, solver="nsfd", step=1).trajectory([100])
    assert_allclose(state, [[0.1256, 0.0918, 0.2526, 0.4835, 0.0465]], atol=5e-5)


def test_fast_rates_with_memory_stay_positive():
    assert mpox(alpha=0.9, rates=RATES | {"sigma": 500}).trajectory(np.arange(100) / 50).min() > 0


def test_noise_is_log_normal():
    simulation = mpox(noise=0.05, every=0.02)
    times, values = simulation.observe(0)["d"]
    errors = np.log(values / simulation.trajectory(times)[:, 4])
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.05), abs=2e-3)


def test_the_seed_alone_fixes_the_data():
    noisy = mpox(noise=0.05)
    assert_array_equal(noisy.observe(1)["i"], mpox(noise=0.05, seed=1).observe(2)["i"])
    assert not np.allclose(noisy.observe(1)["i"], noisy.observe(2)["i"])
    times, values = mpox(noise=0.05, keep=0.25, hidden=["s"]).observe(1)["i"]
    assert len(times) == 30
    assert (np.diff(times) > 0).all()
    assert_array_equal(values, noisy.observe(1)["i"][1][times.astype(int)])


def test_settings_survive_a_round_trip():
    assert Simulation.parse(mpox(hidden=["e"]).plain()) == mpox(hidden=["e"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates": RATES | {"betta": 1}}, "Did you mean 'beta'"),
        ({"rates": {"beta": 1}}, "lacks sigma, gamma, mu"),
        ({"rates": RATES | {"mu": -1}}, "simulation.rates.mu"),
        ({"rates": RATES | {"mu": float("nan")}}, "simulation.rates.mu"),
        ({"initial_state": {"I": 0.1}}, "Did you mean 'i'"),
        ({"initial_state": {"s": 0.5, "i": 0.1}}, "sums to 0.6"),
        ({"initial_state": {"e": 0.7, "i": 0.7}}, "sums to 1.4"),
        ({"initial_state": {"d": 1}}, "nobody alive"),
        ({"hidden": ["x"]}, "hidden has 'x'"),
        ({"hidden": list("seird")}, "Leave one"),
        ({"alpha": 1.2}, "simulation.alpha"),
        ({"solver": "euler"}, "simulation.solver"),
        ({"days": 1e9}, "simulation.days"),
        ({"every": 1e-9}, "every must be"),
        ({"every": 121}, "every must be"),
        ({"solver": "nsfd", "step": 1e-9}, "longer step"),
        ({"alpha": 0.9, "days": 30_000}, "fewer days"),
        ({"keep": 0}, "simulation.keep"),
        ({"seed": -1}, "simulation.seed"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        mpox(**changes)


@pytest.mark.parametrize("day", [-1, np.nan, 1e12, 50_000])
def test_days_out_of_reach_are_refused(day):
    with pytest.raises(InputError, match="days"):
        mpox(alpha=0.9).trajectory([day])
