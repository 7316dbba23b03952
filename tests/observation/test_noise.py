"""A stream's own noise gives the maximum of its exact likelihood, as scipy writes that."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize

import epikoop
from epikoop.observation.noise import KINDS, Rows

DAYS = np.arange(50.0)
TRIALS = 20 + 10 * (DAYS % 7)
DISTRIBUTIONS = {
    "gaussian": lambda mean, sd: stats.norm(mean, 10 * sd),
    "lognormal": lambda mean, sd: stats.lognorm(sd, scale=mean),
    "poisson": lambda mean, sd: stats.poisson(mean),
    "negative_binomial": lambda mean, sd: stats.nbinom(sd**-2, 1 / (1 + mean * sd**2)),
    "binomial": lambda mean, sd: stats.binom(TRIALS.astype(int), mean / 100),
}


def log_density(distribution, values):
    return (distribution.logpmf if hasattr(distribution.dist, "logpmf") else distribution.logpdf)(values)


def fit(table, noise, observed="x", **keys):
    model = {
        "model.dynamics": {"equations": {"x": "-a * x"}, "observed": {"y": observed}},
        "model.initial_state": {"x": "x0"},
        "model.rates": {"x0": {"guess": 50, "prior_sd": 1e3}, "a": {"guess": 0.05, "prior_sd": 1e3}},
        "model.noise.streams": {"y": noise},
        "model.schedule.levenberg_marquardt.tolerance": 1e-5,
    }
    return epikoop.fit(table, "mpox/least_squares", overrides=model | keys)


@pytest.mark.parametrize("kind", DISTRIBUTIONS)
def test_the_fit_is_the_likeliest(kind):
    def at(x0, a, sd):
        return DISTRIBUTIONS[kind](x0 * np.exp(-a * DAYS), sd)

    values = at(60, 0.08, 0.3).rvs(random_state=0)
    best = minimize(
        lambda logs: -log_density(at(*np.exp(logs)), values).sum(),
        np.log([60, 0.08, 0.3]),
        method="Nelder-Mead",
    )
    x0, a, sd = np.exp(best.x)
    table = pd.DataFrame({"t": DAYS, "y": values})
    if kind == "binomial":
        run = fit(table.assign(tested=TRIALS), {"kind": kind, "trials": "tested"}, "x / 100")
    else:
        run = fit(table, kind)
    found = run.parameters
    assert found.estimate[["x0", "a"]].tolist() == pytest.approx([x0, a], rel=1e-3)
    if KINDS[kind].fit:
        assert found.estimate["sd_y"] == pytest.approx(sd * (10 if kind == "gaussian" else 1), rel=2e-3)
        assert found.lower["sd_y"] < found.estimate["sd_y"] < found.upper["sd_y"]
    assert not any("does not fit" in warning for warning in run.warnings)


def test_a_given_sd_sets_the_intervals_and_the_bootstrap_agrees():
    table = pd.DataFrame({"t": DAYS, "y": 60 * np.exp(-0.08 * DAYS)})
    slopes = np.c_[table.y, -0.08 * DAYS * table.y] / 2
    margins = 1.96 * np.diag(np.linalg.inv(slopes.T @ slopes)) ** 0.5
    for keys, within in (
        ({}, 0.01),
        ({"intervals": {"method": "bootstrap", "samples": 20, "workers": 1}}, 0.5),
    ):
        found = fit(table, {"kind": "gaussian", "sd": 2}, **keys).parameters.loc[["x0", "a"]]
        assert np.log(found.upper / found.lower).tolist() == pytest.approx(2 * margins, rel=within)


@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "binomial"])
def test_a_squared_residual_is_the_deviance_even_at_its_edges(kind):
    counts = np.resize([0.0, 1, 7, 20], len(DAYS))
    mean = (counts + 1e-3).clip(max=19.9) * np.resize([1, 1.004, 0.5, 1e-3, 0.985], len(DAYS))
    sd, in_percent = (0.3 if kind == "negative_binomial" else 1e-6), 100 / TRIALS if kind == "binomial" else 1
    fitted, saturated = (log_density(DISTRIBUTIONS[kind](m * in_percent, sd), counts) for m in (mean, counts))
    rows = Rows(*(torch.tensor(part + 0 * DAYS) for part in (counts, 0, sd, 0, 1, TRIALS)), 2.0)
    residuals = KINDS[kind].residual(torch.tensor(mean), rows).numpy()
    assert residuals**2 == pytest.approx(2 * (saturated - fitted), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("kind", ["gaussian", "lognormal", "poisson", "negative_binomial"])
def test_counts_with_a_noise_of_their_own_are_forecast(kind, example_counts, surveillance_run):
    keys = {"model.noise.streams.cases": kind}
    run = epikoop.fit(example_counts, population=2_000_000, end="2024-04-27", overrides=keys)
    own, usual = (
        r.forecast.query("horizon == 1 and target == 'inc case'").value for r in (run, surveillance_run)
    )
    assert own.is_monotonic_increasing and own.median() == pytest.approx(usual.median(), rel=0.2)


@pytest.mark.parametrize(
    ("noise", "observed", "message"),
    [
        ("binomial", "x", "needs trials"),
        ({"kind": "poisson", "sd": 1}, "x", "follows from its mean"),
        ({"kind": "binomial", "trials": 5}, "x / 100", "is 9 on day 0 of the window, among 5 trials"),
        ({"kind": "binomial", "trials": 50}, "2 + x", "the chance of a positive"),
        ({"kind": "binomial", "trials": "tested"}, "x", "no column 'tested'"),
        ("lognormal", "-x", "is not above 0"),
    ],
)
def test_bad_noise_is_refused(noise, observed, message):
    with pytest.raises(epikoop.InputError, match=message):
        fit(pd.DataFrame({"t": DAYS, "y": 9}), noise, observed)
