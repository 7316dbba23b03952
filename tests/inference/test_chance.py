"""Demographic noise in a fit, the warning without it, forecasts from few cases, and joint samples."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.integrate import odeint

import epikoop
from epikoop.data.collocation import Collocation
from epikoop.data.simulation import Simulation
from epikoop.inference.changes import Change
from epikoop.inference.quantile_table import QUANTILES
from epikoop.inference.samples import coupled
from epikoop.inference.scatter import scatters
from epikoop.inference.scenario import compare
from epikoop.solving.flat import dense_jacobian
from epikoop.solving.jacobians import to_dense

KEY = "model.noise.process"
CHANCE = {KEY: "demographic"}


@pytest.fixture(scope="module")
def fit(tmp_path_factory, last_stage_alone):
    """SIR with five days infectious, to weekly cases."""
    config = tmp_path_factory.mktemp("chance") / "sir.yaml"
    model = {"dynamics": "SIR", "rates": {"gamma": 0.2}, "initial_state": {"r": 0}}
    config.write_text(json.dumps({"model": {"class_path": "epikoop.PINN", "init_args": model}}))

    def fitted(weeks, people, keys=None):
        table = pd.DataFrame({"date": pd.date_range("2024-01-06", periods=len(weeks), freq="7D")})
        overrides = last_stage_alone | {"data.cumulative": False} | (keys or {})
        return epikoop.fit(table.assign(cases=weeks), config, population=people, overrides=overrides)

    return fitted


def typical_weeks(people, r0, first, weeks):
    def slope(state, time):
        infections = 0.2 * r0 * state[0] * state[1] / people
        return -infections, infections - 0.2 * state[1]

    return -np.diff(odeint(slope, [people - first, first], 7.0 * np.arange(weeks + 1))[:, 0]).round()


@pytest.fixture(scope="module")
def town(fit):
    """A whole outbreak, in which about 4,000 of 5,000 fall ill."""
    keys = {"dynamics": "SIR", "rates": {"beta": 0.4, "gamma": 0.2}, "initial_state": {"i": 0.004}}
    outbreak = Simulation.parse(keys | {"population": 5000, "solver": "stochastic"}, "simulation")
    weeks = -np.diff(5000 * outbreak.trajectory(7.0 * np.arange(13), seed=0)[:, 0]).round()
    return fit(weeks, 5000), fit(weeks, 5000, CHANCE)


@pytest.fixture(scope="module")
def fading(fit):
    rates = {"model.rates.beta": 0.1, "model.rates.reporting": 0.5}
    return fit(typical_weeks(1e6, 0.5, 200, 6) // 2, 1e6, CHANCE | rates)


def test_the_interval_lies_between_those_of_every_event_and_of_the_final_size(town):
    """Those are the sd of log R0 if every event were seen, and if only their number, with Poisson noise."""
    z = 0.797
    sd_of_z = np.sqrt(z * (1 - z) * (1 + 4 * (1 - z)) / (1 - 2 * (1 - z)) ** 2 / 5000 + z / 5000)
    least, most = (5000 * z) ** -0.5, sd_of_z * (1 / (2 * (1 - z)) - 1) / z
    plain, by_chance = (
        np.log(run.parameters.upper["R0"] / run.parameters.lower["R0"]) / 3.92 for run in town
    )
    assert plain < least < by_chance < most
    assert town[1].parameters.lower["R0"] < 2 < town[1].parameters.upper["R0"]
    assert town[1].status == "converged"
    assert town[1].warnings == []


def test_the_physics_is_the_action_of_the_diffusion(town):
    """In SIR the flows follow from the path: each adds `(actual - rate)² / rate`, in people."""
    method = town[1].method
    batch = Collocation.of(method.observations)
    with torch.no_grad():
        method.curve["beta"].coefficients += 0.1
        times = batch.times.clamp(min=1e-4)
        states, later, earlier = (5000 * method(times + shift) for shift in (0, 1e-4, -1e-4))
        actual = ((later - earlier) / 2e-4)[:, [0, 2]].abs()
        rates = (
            torch.stack([method.rate("beta", times) * states[:, 0] / 5000, 0.2 + 0 * times], 1)
            * states[:, 1:2]
        )
        rows = method.term("physics", batch, method.final_loss).view(len(times), -1)
        method.curve["beta"].coefficients -= 0.1
    action = ((actual - rates).square() / rates).sum(1) * batch.days
    many = states[:, 1:].min(1).values > 100
    assert rows.square().sum(1)[many].numpy() == pytest.approx(action[many].numpy(), rel=0.03)


def test_its_structured_jacobian_is_that_of_autograd(town):
    method = town[1].method
    batch, settings = Collocation.of(method.observations), method.final_loss
    terms, jacobians = method.linearise(batch, settings)
    dense = dense_jacobian(
        method,
        method.solved_parameters(),
        lambda: method.term("physics", batch, settings),
        len(terms["physics"]),
    )
    assert (to_dense(jacobians["physics"]) - dense).abs().max() < 1e-6 * dense.abs().max()


def test_the_warning_comes_where_chance_matters(town, fit):
    (warning,) = town[0].warnings
    assert f"--{KEY} demographic" in warning
    assert fit(typical_weeks(5000, 2, 20, 12), 5000).warnings == []  # too smooth to be chance
    assert fit(typical_weeks(5e6, 2, 20_000, 12), 5e6).warnings == []


def test_the_scatter_of_a_growing_outbreak_is_that_of_a_branching_process(fit):
    """The fewer the cases, the more chance moves the estimate: as one over their root."""
    found = [fit(typical_weeks(1e9, 1.5, first, 5), 1e9)._fit for first in (50, 800)]
    few, many = (scatters(one.method, one.posterior)["beta"].by_chance for one in found)
    least = np.sqrt((1 + 1.5) / typical_weeks(1e9, 1.5, 50, 5).sum())  # the sd if every event were seen
    assert 0.6 * least < few < 2 * least
    assert few / many == pytest.approx(4, rel=0.25)


def test_a_path_that_chance_cannot_explain_is_warned_of(fit):
    weeks = [18, 40, 91, 200, 411]
    run = fit([*weeks, *weeks[::-1]], 1e6, CHANCE | {"model.schedule.levenberg_marquardt.restarts": 0})
    assert any("more than chance explains" in warning for warning in run.warnings)


def test_the_chance_of_being_over_is_that_of_a_branching_process(fading):
    """Each of the infectious has left nobody after 28 days with Kendall's chance. They may be more."""
    of_one = 0.2 * (np.exp(-2.8) - 1) / (0.1 * np.exp(-2.8) - 0.2)
    first_day = fading.trajectory.iloc[int(fading.method.observations.last_day) + 1]
    infectious, sd = 1e6 * first_day.i, np.log(first_day.i_upper / first_day.i_lower) / 3.92
    numbers = infectious * np.exp(sd * stats.norm.ppf(np.arange(0.5, 200) / 200))
    assert fading.metrics["chance_over"] == pytest.approx((of_one**numbers).mean(), abs=0.025)

    paths = fading.samples(2000).pivot(index="output_type_id", columns="horizon", values="value")
    assert (paths % 1 == 0).all(axis=None)
    reported = 0.5 * numbers.mean() * -np.diff(np.exp(-0.7 * np.arange(5)))
    assert paths.mean().to_numpy() == pytest.approx(reported, abs=0.06)
    assert (paths[4] == 0)[paths[3] == 0].mean() > (paths[4] == 0)[paths[3] > 0].mean() + 0.15


def test_a_delay_reports_past_infections_in_the_weeks_ahead(fit):
    keys = {"model.rates.beta": 0.1, "model.delays": {"cases": {"mean": 10, "sd": 4}}}
    run = fit(typical_weeks(1e6, 0.5, 5000, 7), 1e6, CHANCE | keys)
    with torch.no_grad():
        expected = run.method.expected(run.method.sampler_for(run.method.observations.forecast_weeks()))
    assert run._fit.ahead.weeks.mean(axis=0) == pytest.approx(expected.numpy(), rel=0.12)


def test_a_scenario_starts_from_paths_that_chance_has_bent(town):
    run = town[1]
    cut_off = int(run.method.observations.last_day)
    courses = compare(run._fit, [Change("beta", 0.5, cut_off)], draws=1000).trajectories
    band = courses[["infectious_lower", "infectious_upper"]].iloc[40].to_numpy(float)
    assert band == pytest.approx(5000 * run.trajectory[["i_lower", "i_upper"]].iloc[40].to_numpy(), rel=0.05)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model.class_path": "epikoop.LeastSquares"}, "Use --model PINN"),
        ({"model.loss": "printed"}, "Leave out model.loss"),
        ({}, "Give --data.population"),
    ],
)
def test_refusals(keys, message):
    people = {"data.simulation.population": 1000} if keys else {}
    with pytest.raises(epikoop.InputError, match=message):
        epikoop.fit(config="mpox/pinn", overrides=CHANCE | keys | people)


def test_samples_have_the_forecasts_quantiles_and_go_together(surveillance_run, surveillance_folder):
    samples, forecast = surveillance_run.samples(1000), surveillance_run.forecast
    assert list(samples) == list(forecast)
    for week, rows in forecast.groupby(["target", "horizon"]):
        values = samples.groupby(["target", "horizon"]).get_group(week)["value"].to_numpy()
        below = (values[:, None] < rows["value"].to_numpy()).mean(axis=0)
        assert below[rows["value"] > 0] == pytest.approx(QUANTILES[rows["value"] > 0], abs=0.001)
    cases = samples[samples.target == "inc case"].pivot(
        index="output_type_id", columns="horizon", values="value"
    )
    ranks = cases.corr("spearman")[4]
    assert 0.4 < ranks[1] < ranks[2] < ranks[3] < 0.995

    written = pd.read_csv(surveillance_folder / "samples.csv")
    assert written["value"].to_numpy() == pytest.approx(surveillance_run.samples()["value"].to_numpy())
    assert not surveillance_run.samples(5, seed=1).equals(surveillance_run.samples(5))
    with pytest.raises(epikoop.InputError, match="from 1 to"):
        surveillance_run.samples(0)


def test_coupling_keeps_the_copula_and_takes_the_margins():
    paths = stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]], seed=0).rvs(500)
    margins = stats.norm(100, 10), stats.gamma(20)
    values = coupled(paths, QUANTILES, np.array([one.ppf(QUANTILES) for one in margins]), 2000)
    assert stats.spearmanr(values).statistic == pytest.approx(stats.spearmanr(paths).statistic, abs=1e-3)
    assert all(
        stats.kstest(own, one.cdf).statistic < 0.005 for own, one in zip(values.T, margins, strict=True)
    )
