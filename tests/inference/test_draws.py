"""Posterior draws, against a dense grid that scipy solves and against ArviZ's smoothing."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.special import softmax
from scipy.stats import norm

import epikoop
from epikoop.inference.changes import Change, Move
from epikoop.inference.draws import draw, sample
from epikoop.inference.sampling import metropolis, pareto
from epikoop.inference.sampling.density import Density
from epikoop.inference.scenario import compare
from epikoop.model.declaration import Model
from epikoop.model.system import System
from epikoop.simulate import batch, fractional, fractional_batch

PEOPLE, FIRST, CUT_OFF, END, NOISE = 1e6, 1e-4, 15, 100, 0.1
GUESSES, PRIOR_SD = {"beta": 0.3, "gamma": 0.1}, 1.0
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


def early_fit(subclass=None):
    """The first days of `i` tell `beta - gamma` closely, and nothing of either rate."""
    simulation = {"rates": GUESSES, "initial_state": {"s": 1 - FIRST, "i": FIRST, "r": 0}, "days": CUT_OFF}
    simulation |= {"noise": NOISE, "hidden": ["s", "r"], "population": PEOPLE}
    model = {
        "dynamics": "SIR",
        "rates": {name: {"guess": guess, "prior_sd": PRIOR_SD} for name, guess in GUESSES.items()},
        "initial_state": {"i": FIRST, "r": 0},
        "noise": {"streams": {"i": {"kind": "lognormal", "sd": NOISE}}},
        "schedule": dict.fromkeys(["pretrain", "joint", "lbfgs"]),
    }
    keys = {f"model.{key}": value for key, value in model.items()}
    keys |= {"data.simulation": simulation, "data.horizon": END - CUT_OFF}
    return epikoop.fit(config="mpox/pinn", overrides=keys, subclass=subclass)._fit


@pytest.fixture(scope="module")
def early():
    return early_fit()


def grid_posterior(fit):
    """The weight of each point of a grid along the valley, with its gamma and its last `s`."""
    gamma, growth = map(np.ravel, np.meshgrid(np.geomspace(1e-3, 5, 120), np.linspace(0.17, 0.23, 25)))
    beta = gamma + growth

    def slope(_, x):
        s, i = x.reshape(2, -1)
        return np.r_[-beta * s * i, (beta * s - gamma) * i]

    start, days = np.repeat([1 - FIRST, FIRST], len(beta)), np.arange(END + 1)
    s, i = solve_ivp(slope, (0, END), start, t_eval=days, rtol=1e-6, atol=1e-12).y.reshape(2, len(beta), -1)
    seen = np.log(fit.method.observations.streams[0].values)
    logs = norm.logpdf(np.log(i[:, : CUT_OFF + 1]), seen, NOISE * fit.posterior.noise["i"]).sum(axis=1)
    logs += norm.logpdf(np.log([beta, gamma]).T, np.log(list(GUESSES.values())), PRIOR_SD).sum(axis=1)
    return softmax(logs - np.log(beta)), gamma, s[:, -1]  # as d log(beta) = d growth / beta


def test_draws_follow_a_curved_posterior(early):
    weights, gamma, last_s = grid_posterior(early)
    drawn = draw(early, 1000)
    for found, exact in ((drawn.values["gamma"][:, 0], gamma), (drawn.states[:, -1, 0], last_s)):
        below = [weights @ (exact < quantile) for quantile in np.quantile(found, LEVELS)]
        assert below == pytest.approx(LEVELS, abs=0.05)
    growth = (drawn.values["beta"] - drawn.values["gamma"])[:, 0]
    assert np.abs(growth - 0.2).max() < 0.025  # normal draws reach 1
    assert not drawn.warnings


def test_draws_depend_on_the_seed_alone(early):
    first, again, other = (draw(early, 10, seed).states for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_no_draw_moves_more_people_than_there_are(early):
    comparison = compare(early, [Change("beta", 100, 20), Move("s", "r", 1e5, 16)], draws=40)
    table = comparison.summary.query("side == 'scenario' and quantity != 'peak_day'").set_index("quantity")
    assert ((table.lower >= 0) & (table.upper <= PEOPLE)).all()
    ends = table.loc[["infections", "moved"]]
    susceptible = PEOPLE * early.trajectory.s[16]
    assert ends.estimate.sum() == pytest.approx(susceptible, rel=1e-3)  # though it is over within hours
    assert ((ends.lower < ends.estimate) & (ends.estimate < ends.upper)).all()


def test_a_subclass_weighs_the_draws_even_if_it_branches():
    class Surveyed(epikoop.PINN):
        def extra_residuals(self):
            recovered = self(torch.tensor([30.5], dtype=torch.float64))[:, 2]
            return {"survey": (recovered / 0.02).log() / 0.05 if recovered > 0 else recovered}

    recovered = draw(early_fit(Surveyed), 30).states[:, 30:32, 2]
    misses = np.log(recovered / 0.02).mean(axis=1) / 0.05
    assert abs(misses.mean()) < 0.7 and 0.5 < misses.std() < 1.5


class TwoModes(Density):
    """A wide one at 1, and a narrow one at -3. The fit met one of them twice."""

    def __init__(self):
        self.optima = [np.array([start]) for start in (-2.9, 1.2, 0.9)]
        self.lower, self.upper = np.array([[-np.inf], [np.inf]])
        self.cost, self._at_once, self._n_residuals = 1, 1000, 1

    def residuals(self, points):
        return np.where(points > -1, (points - 1) / 0.3, (points + 3) / 0.1)


def test_two_optima_get_draws_by_their_mass():
    points, is_reliable = sample(TwoModes(), 40, np.random.default_rng(0))
    assert is_reliable and np.mean(points < -1) == pytest.approx(0.1 / (0.1 + 0.3), abs=0.03)


def test_the_smoothing_is_arvizs():
    weights, shape = pareto.smoothed(2 * norm.ppf((np.arange(400) + 0.5) / 400))
    assert shape == pytest.approx(0.695614665)  # from `arviz.psislw`, version 0.23.4
    assert weights[[0, -10, -1]] == pytest.approx([8.86471639e-07, 0.0184492102, 0.158396967])


def test_metropolis_moves_find_a_skewed_posterior():
    log_normal = SimpleNamespace(residuals=lambda z: np.log(z.clip(min=1e-300)) / 0.3)
    random = np.random.default_rng(0)
    z = random.uniform(0.5, 2, (2000, 3))
    for _ in range(5):
        z, has_mixed = metropolis.moved(log_normal, z, 20, random)
    assert has_mixed and not metropolis.moved(log_normal, z, 0, random)[1]
    assert (np.log(z).mean(), np.log(z).std()) == pytest.approx((0.3**2, 0.3), abs=0.02)


def test_a_run_that_explodes_leaves_the_others_of_its_batch():
    system = System(Model.parse({"equations": {"x": "a * x^2"}}, "dynamics"))
    times, rates = np.arange(3.0), np.array([0.1, 1.0, 0.2])
    solved = batch.solve(system, np.ones((3, 1)), rates[:, None, None], times[:1], times)[..., 0]
    assert np.isnan(solved[1]).all()
    assert solved[::2] == pytest.approx(1 / (1 - np.outer(rates[::2], times)), rel=1e-4)


def test_runs_with_memory_are_those_solved_alone():
    system, start, days = System(Model.parse("SIR", "dynamics")), np.array([0.99, 0.01, 0]), np.arange(21.0)
    rates, orders = np.array([[0.5, 0.1], [0.3, 0.2], [5, 1]]), np.array([0.7, 1, 0.8])  # the last is stiff
    on_grid = rates[:, None].repeat(81, axis=1)
    solved = fractional_batch.solve(
        system, np.tile(start, (3, 1)), on_grid, np.arange(81) / 4, days, orders[:, None, None]
    )
    for found, own, order in zip(solved, rates, orders, strict=True):
        assert found == pytest.approx(fractional.solve(system, start, own, days, order, 0.25, True), rel=2e-6)
