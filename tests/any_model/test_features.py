"""All that a built-in model gets, a model with formulas gets. The data come from scipy or closed forms."""

import json
from functools import partial

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import odeint
from scipy.optimize import curve_fit

import epikoop
from epikoop.cli.main import main
from epikoop.data.collocation import Collocation
from epikoop.inference.changes import Change
from epikoop.inference.scenario import compare
from epikoop.runs.config import Config
from epikoop.solving.flat import dense_jacobian
from epikoop.solving.jacobians import to_dense
from epikoop.training.objective import LossSettings

both = pytest.mark.parametrize("method", ["PINN", "LeastSquares"])
DAYS = np.arange(61.0)
SATURATING = {
    "compartments": ["s", "i", "r"],
    "flows": [
        {"source": "s", "target": "i", "rate": "beta * i / (1 + alpha * i)"},
        {"source": "i", "target": "r", "rate": "gamma"},
    ],
}


def noisy(values, sd=0.02, seed=0):
    return values * np.exp(sd * np.random.default_rng(seed).standard_normal(np.shape(values)))


def solved(slope, start, days=DAYS):
    return odeint(slope, start, days, rtol=1e-10, atol=1e-14, hmax=0.5).T


def outbreak(beta=lambda t: 0.5, alpha=10, days=DAYS):
    def slope(x, t):
        new = beta(t) * x[0] * x[1] / (1 + alpha * x[1])
        return [-new, new - 0.2 * x[1], 0.2 * x[1]]

    return solved(slope, [0.998, 0.001, 0.001], days)


def holds(run, **truth):
    rows = run.parameters.loc[list(truth)]
    margin = (rows.upper - rows.lower) / 3  # 3.3 sd
    return ((rows.lower - margin < pd.Series(truth)) & (pd.Series(truth) < rows.upper + margin)).all()


@both
def test_a_parameter_of_either_sign_and_a_start_have_scipy_s_intervals(fit, method):
    def curve(t, x0, r, c):
        return x0 * np.exp(r * t + c * np.sin(t / 5) * 5)

    values = noisy(curve(DAYS, 40, -0.03, 0.05))
    best, covariance = curve_fit(lambda *p: np.log(curve(*p)), DAYS, np.log(values), [40, 0, 0])
    run = fit(
        pd.DataFrame({"t": DAYS, "x": values}),
        method,
        dynamics={"equations": {"x": "(r + c * cos(t / 5)) * x"}},
        initial_state={"x": "x0"},
        rates={"r": {"lower": -1, "guess": 0.02}, "c": {"lower": -1}, "x0": {"guess": 20}},
    )
    rows = run.parameters.loc[["x0", "r", "c"]]
    assert list(rows.estimate) == pytest.approx(best, rel=1e-3)
    assert list(rows.upper - rows.lower) == pytest.approx(2 * 1.96 * np.diag(covariance) ** 0.5, rel=0.05)
    assert rows.identified.all() and not run.warnings


def test_a_signed_rate_drifts_through_zero(fit):
    growth = 0.08 * np.cos(DAYS / 15)
    table = pd.DataFrame({"t": DAYS, "x": noisy(100 * np.exp(1.2 * np.sin(DAYS / 15)))})
    rates = {"r": {"lower": -1, "drift": {"sd": 0.03}}}
    found = fit(table, dynamics={"equations": {"x": "r * x"}}, rates=rates).trajectory[:55]
    assert np.abs(found.r - growth[:55]).max() < 0.02
    assert (found.r_lower < found.r).all() and found.r_upper.min() < 0


@both
def test_a_column_below_zero_drives_a_formula(fit, method):
    heat = 10 * np.sin(DAYS / 9)
    (x,) = solved(lambda x, t: 0.01 * np.interp(t, DAYS + 0.5, heat) * x, [5.0])
    table = pd.DataFrame({"t": DAYS, "x": noisy(x), "celsius": heat})
    rates = {"heat": {"column": "celsius"}, "k": {"guess": 0.02}}
    assert holds(
        fit(table, method, {"horizon": 0}, dynamics={"equations": {"x": "k * heat * x"}}, rates=rates), k=0.01
    )


@both
def test_a_step_in_a_formula(fit, method):
    _, i, r = noisy(outbreak(lambda t: 0.5 if t < 20.3 else 0.25))
    dynamics = SATURATING | {"define": {"beta": "before + (after - before) * step(t - 20.3)"}}
    rates = {"before": {"guess": 0.4}, "after": {"guess": 0.4}, "alpha": {"guess": 5}}
    run = fit(pd.DataFrame({"t": DAYS, "i": i, "r": r}), method, dynamics=dynamics, rates=rates)
    assert holds(run, before=0.5, after=0.25, alpha=10, gamma=0.2, R0=2.5) and not run.warnings


def daily_cases(susceptible, people=1e6):
    counts = np.random.default_rng(0).poisson(-np.diff(susceptible) * people)
    return pd.DataFrame({"date": pd.date_range("2024-01-01", periods=len(counts)), "cases": counts})


def test_counts_with_an_effect_give_a_forecast_and_a_scenario(fit):
    table = daily_cases(outbreak(lambda t: 0.5 if t < 25 else 0.35, days=np.arange(85.0))[0])
    rates = {"gamma": 0.2, "alpha": {"guess": 5}, "beta": {"effects": {"closure": {"step": "2024-01-26"}}}}
    data = {"population": 1e6, "end": "2024-02-25"}
    run = fit(table, data=data, dynamics=SATURATING, rates=rates, initial_state={"r": 0.001})
    assert holds(run, beta=0.5, alpha=10, closure=0.7)
    assert run.metrics["horizon_median_relative_cases"] < 0.1

    summary = compare(run._fit, [Change("alpha", 3, 56)], draws=20).summary.set_index(["quantity", "side"])
    start, found = run.trajectory.loc[56, ["s", "i"]], run.parameters.estimate

    def infections(alpha):
        def slope(x, _):
            new = found["beta"] * found["closure"] * x[0] * x[1] / (1 + alpha * x[1])
            return [-new, new - 0.2 * x[1]]

        return -1e6 * np.diff(solved(slope, start, [56, 83])[0])[0]

    averted = infections(found["alpha"]) - infections(3 * found["alpha"])
    assert summary.estimate["infections", "averted"] == pytest.approx(averted, rel=0.01)


def test_counts_alone_of_an_open_population_with_a_reservoir(fit):
    def slope(x, _):
        s, i, water, _ = x
        new = 0.3 * s * water / (1e5 + water)
        return [1e-3 - new - 1e-3 * s, new - 0.201 * i, 5e4 * i - 0.3 * water, -new]

    flows = [
        {"source": "s", "target": "i", "rate": "beta * water / (1e5 + water)"},
        {"target": "s", "size": "d"},
        {"source": "s", "rate": "d"},
        {"source": "i", "rate": "gamma + d"},
        {"target": "water", "size": "5e4 * i"},
        {"source": "water", "rate": "0.3"},
    ]
    table = daily_cases(solved(slope, [0.9999, 1e-4, 12, 0], np.arange(113.0))[3])
    dynamics = {"compartments": ["s", "i"], "quantities": ["water"], "flows": flows}
    run = fit(table, data={"population": 1e6}, dynamics=dynamics, rates={"gamma": 0.2, "d": 1e-3})
    assert run.parameters.estimate[["beta", "R0"]].tolist() == pytest.approx([0.3, 0.5 / 0.201], rel=0.01)
    assert run.trajectory.loc[0, ["s", "i"]].sum() == pytest.approx(1, abs=1e-3)


def test_a_twin_in_groups_gives_the_built_in_results(example_counts):
    config = example_counts.with_name("ages.yaml")
    first, *others = Config.load(config).model.init_args["dynamics"]["flows"]
    flows = [first | {"rate": "beta * i / living", "infectors": []}, *others]
    built_in, twin = (
        epikoop.fit(config=config, overrides=keys) for keys in ({}, {"model.dynamics.flows": flows})
    )
    pd.testing.assert_frame_equal(twin.parameters, built_in.parameters, rtol=1e-3)
    pd.testing.assert_frame_equal(twin.trajectory, built_in.trajectory, rtol=1e-2)


@both
def test_plain_equations_in_groups_need_no_population(fit, method, tmp_path):
    truth = {"a": 0.1, "b": 0.2}
    parts = [{"t": DAYS, "dish": g, "x": noisy(900 / (1 + 89 * np.exp(-r * DAYS)))} for g, r in truth.items()]
    run = fit(
        pd.concat(map(pd.DataFrame, parts)),
        method,
        {"group_by": "dish"},
        out=tmp_path / "run",
        dynamics={"equations": {"x": "r * x * (1 - x / K)"}, "observed": {"twice": "2 * x"}},
        rates={"K": {"guess": 2000}},
        by_group={"r": "separate"},
    )
    assert holds(run, **{"r[a]": 0.1, "r[b]": 0.2, "K": 900})
    assert run.trajectory.twice.to_numpy() == pytest.approx(run.trajectory["x[a]"] + run.trajectory["x[b]"])


@torch.no_grad()
def test_the_quick_jacobians_are_those_of_autograd():
    keys = {
        "data.simulation.days": 30,
        "data.horizon": 3,
        "model.dynamics.observed.tests": "c * iv + i + t / 99",
    }
    keys |= {"model.rates.m": {"guess": 2.5}, "model.rates.c": {"lower": -1, "guess": 0.2, "drift": {}}}
    keys |= {"model.rates.c.effects.trend": {"trend": 0}, "model.rates.population_share": {"guess": 0.9}}
    keys |= {"model.noise.streams": {"tests": "gaussian", "iv": "lognormal"}}
    method, _ = Config.load("examples/vector_borne", keys).modules()
    batch, settings = Collocation.of(method.observations), LossSettings(method.term_names(True), 3.0)
    for name, jacobian in method.linearise(batch, settings)[1].items():
        compute = partial(method.term, name, batch, settings)
        plain = dense_jacobian(method, method.solved_parameters(), compute, jacobian.shape[0])
        torch.testing.assert_close(to_dense(jacobian), plain, rtol=0, atol=1e-10 * plain.abs().max().item())


def test_least_squares_takes_a_stiff_system(fit):
    x, y = solved(lambda v, _: [-0.1 * v[0], 0.1 * v[0] - 500 * v[1]], [100.0, 0.02])
    table = pd.DataFrame({"t": DAYS, "x": noisy(x), "y": noisy(y, seed=1)})
    dynamics = {"equations": {"x": "-a * x", "y": "a * x - b * y"}}
    run = fit(table, "LeastSquares", dynamics=dynamics, rates={"b": {"guess": 300}})
    assert holds(run, a=0.1, b=500)
    assert np.log(run.parameters.upper["b"] / run.parameters.lower["b"]) == pytest.approx(0.0145, rel=0.3)


def test_a_fit_that_ends_with_a_negative_flow_fails_and_names_it(fit):
    table = pd.DataFrame({"t": DAYS, "x": noisy(5 * np.exp(0.02 * DAYS))})
    flows = [{"source": "x", "rate": "a - 0.05"}]
    run = fit(table, "LeastSquares", dynamics={"quantities": ["x"], "flows": flows})
    assert run.status == "failed" and run.parameters.empty
    assert "the flow x → outside turns negative" in run.warnings[0]


def test_r0_is_left_out_where_it_cannot_be_told(fit):
    _, i, r = noisy(outbreak())
    flows = [SATURATING["flows"][0] | {"rate": "beta * i / (1 + 10 * i) + 1e-9"}, SATURATING["flows"][1]]
    run = fit(pd.DataFrame({"t": DAYS, "i": i, "r": r}), dynamics=SATURATING | {"flows": flows})
    assert holds(run, beta=0.5) and "R0" not in run.parameters.index
    assert "dynamics.infected" in run.warnings[0]


@pytest.mark.filterwarnings("ignore")
def test_under_a_user_s_own_trainer(tmp_path):
    table = pd.DataFrame({"t": DAYS, "cells": noisy(900 / (1 + 89 * np.exp(-0.2 * DAYS)))})
    table.to_csv(path := tmp_path / "cells.csv", index=False)
    dynamics = {"equations": {"cells": "r * cells * (1 - cells / K)"}}
    model = epikoop.LeastSquares(dynamics=dynamics, rates={"K": {"guess": 500}})
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=-1, barebones=True)
    trainer.fit(model, epikoop.EpidemicData(str(path)))
    trainer.save_checkpoint(tmp_path / "cells.ckpt")
    assert holds(epikoop.load(tmp_path / "cells.ckpt"), r=0.2, K=900)


def test_a_plain_system_from_the_command_line(tmp_path, capsys, last_stage_alone):
    words = [f"--{key}=null" for key in last_stage_alone]
    assert main(["train", "-c", "examples/predator_prey", "--out", str(tmp_path), *words]) == 0
    assert main(["scenario", str(tmp_path), "--change", "b", "0.5", "--draws", "20"]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("To learn: a, b, c, d; the start of prey, predators.")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<mi>prey</mi><mo>·</mo>" in page.replace("</mrow>", "")
    words = " ".join(part for part in page.split('"') if not part.startswith("data:")) + printed
    for word in (
        "epidemic",
        "infect",
        "people",
        "population",
        "R0",
        "compartment",
        "transmission",
        "outbreak",
    ):
        assert word not in words.replace(str(tmp_path), "").lower().replace("r0", "R0")
    summary = pd.read_csv(tmp_path / "scenario_0" / "summary.csv").set_index(["quantity", "side"])
    assert summary.estimate["peak_predators", "scenario"] > summary.estimate["peak_predators", "baseline"]
    reasons = {stage["reason"] for stage in json.loads((tmp_path / "results.json").read_text())["stages"]}
    assert reasons & {"refined", "restarted"}
