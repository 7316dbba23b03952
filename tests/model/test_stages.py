"""Erlang periods, births and flows of known size, against closed forms and equations written out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.stats import gamma as gamma_distribution

from epikoop.data.simulation import Simulation
from epikoop.errors import InputError
from epikoop.model.declaration import Model
from epikoop.model.system import System
from epikoop.model.turnover import for_population, with_births
from epikoop.runs.config import Config

DAYS = np.arange(61.0)
SIR = [
    {"source": "s", "target": "i", "rate": "beta", "infectors": ["i"]},
    {"source": "i", "target": "r", "rate": "gamma"},
]


def vaccinating(*drawn_from, **flow):
    doses = {"source": "s", "target": "v", "rate": "doses", "drawn_from": drawn_from, **flow}
    return {"compartments": list("sirv"), "flows": [*SIR, doses]}


@pytest.mark.parametrize("stages", [1, 2, 5])
def test_the_period_is_erlang_and_its_exits_keep_their_shares(stages):
    simulation = Simulation(
        dynamics={"name": "SEIRD", "stages": {"e": stages}},
        rates={"beta": 0, "sigma": 0.1, "gamma": 0.3, "mu": 0.1},
        initial_state={"e": 0.5},
    )
    _, e, _, r, d = simulation.trajectory(DAYS).T
    # They start evenly spread over the stages.
    left = np.mean([gamma_distribution(k + 1, scale=10 / stages).sf(DAYS) for k in range(stages)], axis=0)
    assert_allclose(e, 0.5 * left, atol=1e-10)
    assert_allclose(r, 3 * d, atol=1e-10)


@pytest.mark.parametrize(("latent", "infectious"), [(1, 1), (3, 1), (2, 4)])
def test_r0_generation_time_and_growth_have_their_closed_forms(latent, infectious):
    model = Model.parse({"name": "SEIRD", "stages": {"e": latent, "i": infectious}})
    *others, dying = model.flows
    model = model.model_copy(update={"flows": (*others, dying.model_copy(update={"out_of": "gamma"}))})
    rates, flat = np.array([0.6, 0.25, 0.2, 0.05]), System(model)
    assert flat.r0(rates) == pytest.approx(3) == model.r0(rates)
    assert model.generation_time(rates) == pytest.approx(4 + 5 * (infectious + 1) / (2 * infectious))
    growth = np.linalg.eigvals(flat.equations.jacobian(flat.disease_free, rates)).real.max()
    survives = (1 + 4 * growth / latent) ** -latent * (1 - (1 + 5 * growth / infectious) ** -infectious)
    assert 0.6 * survives / growth == pytest.approx(1)  # Euler and Lotka
    state = np.random.default_rng(0).dirichlet(np.ones(len(flat.states)))
    flows = flat.equations.flows(state, rates)
    assert flows @ flat.counted["cases"] == pytest.approx(0.25 * latent * state[latent])
    assert flows @ flat.counted["deaths"] == pytest.approx(0.05 * infectious * state[-3])


@pytest.mark.parametrize("solver", ["reference", "nsfd", "l1"])
def test_doses_are_given_in_full_until_nobody_is_left(solver):
    simulation = Simulation(
        dynamics=vaccinating("s"),
        rates={"beta": 0, "gamma": 0.1, "doses": 2e4},
        initial_state={"r": 0.2},
        population=1e6,
        solver=solver,
    )
    s, _, _, v = simulation.trajectory(DAYS).T
    assert_allclose(v[:30], 0.02 * DAYS[:30], rtol=1e-2 if solver == "nsfd" else 5e-3)  # first order
    assert s.min() > 0
    assert v[-1] == pytest.approx(0.8)


def test_doses_among_the_immune_are_wasted():
    rates = {"beta": 0, "gamma": 0.1, "doses": 1000}
    keys = {"rates": rates, "initial_state": {"r": 0.75}, "population": 1e6}
    states = Simulation(dynamics=vaccinating("s", "r", factor=0.8), **keys).trajectory(DAYS[:2])
    assert states[1, 3] == pytest.approx(0.8 * 0.25 * 1e-3, rel=1e-3)


def test_shares_with_births_are_those_of_a_growing_population():
    def in_people(_, x):
        s, i, r = x
        new, mortality = 0.5 * s * i / x.sum(), 1e-3
        return [3e-3 * x.sum() - new - mortality * s, new - (0.1 + mortality) * i, 0.1 * i - mortality * r]

    days = np.arange(400.0)
    people = solve_ivp(in_people, (0, 399), [990, 10, 0], t_eval=days, rtol=1e-10).y.T
    keys = {"rates": {"beta": 0.5, "gamma": 0.1}, "initial_state": {"i": 0.01}, "population": 1000}
    shares = Simulation(dynamics="SIR", births=3, **keys).trajectory(days)
    assert_allclose(shares, people / people.sum(axis=1, keepdims=True), rtol=2e-4)
    model = for_population(with_births(Model.named("SIR")), 1000)
    assert model.r0(np.array([0.5, 0.1, 3])) == pytest.approx(0.5 / 0.103)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"name": "SIR", "stages": {"r": 2}}, "no period that ends"),
        ({"name": "SIR", "stages": {"s": 2}}, "no period that ends"),
        ({"name": "SIR", "stages": {"e": 2}}, "'e' is not a compartment"),
        ({"name": "SIR", "stages": {"i": 0}}, "stages.i: must be greater"),
        ({"stages": {"i": 2}}, "stages need a model"),
        (vaccinating("r"), "must list its source"),
        (vaccinating("s", "x"), "'x' is not a compartment"),
        (vaccinating("s", rate="gamma"), "Use two names"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(InputError, match=message):
        Model.parse(model)


@pytest.mark.parametrize("stages", [{}, {"e": 3}, {"e": 2, "i": 4}])
def test_a_disease_keeps_its_generation_time(stages):
    options = (
        Config.load("surveillance", {"disease": "ebola", "model.dynamics.stages": stages}).method().options
    )
    rates = options.all_rates()
    values = np.array([rates[name].centre(name) for name in options.dynamics.rate_names])
    assert options.dynamics.generation_time(values) == pytest.approx(15.3, abs=0.05)
    assert System(options.dynamics).r0(values) == pytest.approx(rates["beta"].reproduction)
