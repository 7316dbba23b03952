"""The K-PINN's operator where rates change or groups meet, against scipy on stretches of the fit."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epikoop
from epikoop.report.spectrum import findings
from epikoop.runs.config import Config

STEP = {"model.rates.beta.effects.closure.step": "2024-04-20"}
SIR = [
    {"source": "s", "target": "i", "rate": "beta", "infectors": ["i"]},
    {"source": "i", "target": "r", "rate": "gamma"},
]


@pytest.fixture(scope="module")
def stepped(example_counts):
    return epikoop.fit(example_counts, population=2e6, overrides=STEP | {"model": "KPINN"})


def at(day):
    return torch.tensor([day], dtype=torch.float64)


def covid(state, beta, sigma, gamma, mu, delta):
    s, e, i, _, h, d = state
    new = beta * s * i / (1 - d)
    return [-new, new - sigma * e, sigma * e - gamma * i, (gamma - mu) * i, mu * i - delta * h, delta * h]


def test_the_estimates_and_the_forecast_are_the_pinns(stepped, example_counts):
    pinn = epikoop.fit(example_counts, population=2e6, overrides=STEP)
    pd.testing.assert_frame_equal(stepped.parameters, pinn.parameters, rtol=1e-4)
    pd.testing.assert_frame_equal(stepped.forecast, pinn.forecast, rtol=1e-4)
    assert stepped.warnings == pinn.warnings
    assert stepped.metrics["operator_error"] < 0.01


@pytest.mark.parametrize(("first", "contacts"), [(20, 1), (69, 1), (69, 0.7), (69, 1.3)])
@torch.no_grad()
def test_four_weeks_from_one_encoding(stepped, first, contacts):
    method = stepped.method
    state, days = method(at(first))[0], torch.arange(28, dtype=torch.float64) + first + 0.5
    latent, ours, theirs = method.encode(state).numpy(), [], [state.numpy()]
    generators = method.generator_at(days, beta=contacts * method.rates(days)[:, 0])
    for generator, rates in zip(generators.numpy()[::2], method.rates(days).tolist()[::2], strict=True):
        latent = expm(2 * generator) @ latent
        ours.append(method.decode(torch.tensor(latent)).numpy())
        rates[0] *= contacts
        solved = solve_ivp(lambda _, x, r=rates: covid(x, *r), (0, 2), theirs[-1], rtol=1e-8, atol=1e-14)
        theirs.append(solved.y[:, -1])
    assert (np.abs(np.subtract(ours, theirs[1:])) / np.max(theirs, axis=0)).max() < 0.02


def test_a_spoiled_operator_fails(stepped):
    method = copy.deepcopy(stepped.method)
    weights = method.state_dict()
    weights["koopman.solved_generators"][0] *= 1.05  # of transmission
    method.load_state_dict(weights)
    assert method.own_metrics()["operator_error"] > 0.05
    assert "operator is rough" in method.fit_warnings()[-1]


def test_the_spectrum_is_the_growth_of_each_day(stepped):
    modes, method = stepped.spectrum, stepped.method
    days = torch.tensor(modes.t.to_numpy())
    beta, sigma, gamma, *_ = method.rates(days).detach().numpy().T
    susceptible = method(days)[:, 0].detach().numpy()
    growth = (np.sqrt((sigma - gamma) ** 2 + 4 * sigma * beta * susceptible) - sigma - gamma) / 2
    assert modes.growth_rate.to_numpy() == pytest.approx(growth, abs=1e-3)
    assert np.isinf(modes.period).all()
    assert not modes.spurious.any()
    assert "the Koopman operator has the infected halving in" in findings(stepped._fit)[0][0]


def test_the_initial_latent_still_gives_the_fitted_trajectory(stepped):
    method = stepped.method
    latent = torch.matrix_exp(30 * method.generator) @ method.initial_latent
    torch.testing.assert_close(method.decode(latent), method(at(30))[0].detach(), rtol=1e-2, atol=0)


def test_a_seasonal_formula_near_the_endemic_state_has_the_period_of_its_waves(tmp_path):
    flows = [SIR[0] | {"rate": "beta * (1 + 0.02 * cos(t / 20))"}, SIR[1]]
    flows.append({"source": "r", "target": "s", "rate": "omega"})
    rates = {"beta": 0.5, "gamma": 0.25, "omega": 0.01}
    run = simulated(tmp_path, flows, rates, {"i": 0.0192, "r": 0.4808})
    assert run.metrics["operator_error"] < 0.01
    force = 0.5 * 0.0192
    wave = max(np.linalg.eigvals([[-force - 0.01, -0.25 - 0.01], [force, 0]]), key=np.imag)
    assert run.spectrum.period.median() == pytest.approx(2 * np.pi / wave.imag, rel=0.1)


def test_doses_of_known_size(tmp_path):
    flows = [*SIR, {"source": "s", "target": "r", "rate": "doses", "drawn_from": ["s", "r"]}]
    run = simulated(tmp_path, flows, {"beta": 0.3, "gamma": 0.15, "doses": 4000}, {"i": 0.001, "r": 0.01})
    assert run.metrics["operator_error"] < 0.02
    assert run.parameters.estimate["beta"] == pytest.approx(0.3, rel=1e-3)


def simulated(folder, flows, rates, start):
    model = {"dynamics": {"compartments": ["s", "i", "r"], "flows": flows}, "units": 20}
    model["rates"] = {name: rate for name, rate in rates.items() if name != "beta"}
    model["schedule"] = dict.fromkeys(["pretrain", "joint", "lbfgs"])
    truth = {"rates": rates, "initial_state": start, "days": 42, "population": 1e6}
    config = {"model": {"class_path": "epikoop.KPINN", "init_args": model}, "data": {"simulation": truth}}
    (folder / "config.yaml").write_text(json.dumps(config))
    return epikoop.fit(config=folder / "config.yaml")


def test_ages(example_counts, last_stage_alone):
    run = epikoop.fit(
        config=example_counts.parent / "ages.yaml", overrides={"model": "KPINN", **last_stage_alone}
    )
    assert run.metrics["operator_error"] < 0.05
    method, day = run.method, run.method.observations.last_day
    closed = {"beta[children]": 0.85 * method.rate("beta[children]", day).item()}
    rates = method.rates(at(day))[0].detach().numpy() * np.where(np.arange(9) == 0, 0.85, 1)
    state = method(at(day))[0].detach()
    solved = solve_ivp(
        lambda _, x: method.system.equations.rhs(x, rates), (0, 14), state, rtol=1e-8, atol=1e-13
    )
    ours = method.decode(torch.matrix_exp(14 * method.generator_at(**closed)) @ method.encode(state))
    largest = run.trajectory[list(method.system.states)].max().to_numpy()
    assert (np.abs(ours.numpy() - solved.y[:, -1]) / largest).max() < 0.02


def test_chance_is_never_left_to_an_operator_that_cannot_follow_it():
    keys = {"model.noise.process": "demographic", "data.simulation.population": 1e4}
    method, _ = Config.load("mpox/kpinn", keys).modules()
    assert "physics" in method.stage_terms("lbfgs")


def test_a_flow_takes_no_groups(example_counts):
    flow = {"model": "KPINN", "model.latent": "flow"}
    with pytest.raises(epikoop.InputError, match=r"cannot fit groups.*model.latent is flow"):
        epikoop.fit(config=example_counts.parent / "ages.yaml", overrides=flow)
