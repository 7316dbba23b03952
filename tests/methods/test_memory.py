"""The fractional PINN on orders that are low or change, in groups, and against ordinary rivals."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.special import gamma

import epikoop
from epikoop.data.collocation import Collocation
from epikoop.errors import InputError
from epikoop.inference.changes import Change
from epikoop.inference.scenario import compare
from epikoop.report.findings import findings
from epikoop.report.memory import rivals
from epikoop.runs.config import Config
from epikoop.solving.flat import dense_jacobian
from epikoop.solving.jacobians import blocks_of, to_dense, transposed_times
from epikoop.training.objective import LossSettings

QUICK = {f"model.schedule.{stage}": None for stage in ("pretrain", "joint", "lbfgs")}
SIZES, ORDERS = np.array([4e5, 6e5]), np.array([0.95, 0.8])
CONTACTS = pd.DataFrame([[0.85, 0.15], [0.1, 0.9]], ["north", "south"], ["north", "south"])


def mpox(alpha, **keys):
    keys = {"data.simulation.alpha": alpha, "data.simulation.days": 60, "data.horizon": 10, **keys}
    return epikoop.fit(config="mpox/fractional", overrides=QUICK | keys)


def headlines(run):
    return [headline for headline, _ in findings(run._fit)]


def test_an_order_of_a_fifth():
    run = mpox(0.2, **{"model.rivals": False})
    assert (run.status, run.warnings) == ("converged", [])
    assert run.parameters.estimate["alpha"] == pytest.approx(0.2, abs=0.02)


def test_an_order_that_falls_is_followed():
    run = mpox("max(0.95 - 0.0025 * t, 0.8)", **{"model.rates.alpha.drift": {}})
    window = run.trajectory[:61]
    truth = 0.95 - 0.0025 * window.t
    assert (window.alpha - truth).abs().median() < 0.005
    assert truth.between(window.alpha_lower, window.alpha_upper).mean() > 0.9
    assert {"Memory is supported.", "The order changes with time."} <= set(headlines(run))


def test_an_order_that_may_drift_is_found_constant():
    run = mpox(0.9, **{"model.rates.alpha.drift": {}})
    assert {"Memory is supported.", "The order is constant."} <= set(headlines(run))


def test_without_memory_the_report_says_so_beside_the_rivals():
    run = mpox(1)
    assert run.metrics["memory_evidence"] < -3
    assert "Memory is not supported." in headlines(run)
    own, constant, _ = map(float, rivals(run._fit)["χ² of the data"])
    assert -0.5 < constant - own < 6.6  # the fit has one more parameter


def test_a_model_that_misses_its_data_is_judged_at_their_noise():
    """The recovery is held far off, so every model misses. That is no evidence of memory."""
    keys = {"model.rates.gamma": 0.02, "model.rates.alpha.lower": 0.99, "data.simulation.days": 30}
    run = mpox(1, **keys, **{"model.schedule.levenberg_marquardt.restarts": 0})
    assert run._fit.history["loss/data"].iloc[-1] > 10 * len(run.fitted)
    assert run._fit.memory.chi_square == pytest.approx(len(run.fitted), rel=0.1)
    assert run.metrics["memory_evidence"] < 3


def test_an_effect_is_part_of_the_order_shown():
    keys = {"model.rates.alpha.effects.late.step": 30, "model.rivals": False}
    run = mpox("0.95 - 0.15 * min(max(t - 29.5, 0), 1)", **keys)  # a step takes a day
    lower, upper = run.trajectory.alpha_lower, run.trajectory.alpha_upper
    assert 0.91 < lower[10] < 0.95 < upper[10] < 0.99
    assert 0.76 < lower[50] < 0.8 < upper[50] < 0.84
    assert run.warnings == []  # so the solver, too, has each day's order once


def test_a_fall_in_transmission_is_not_taken_for_memory():
    def slope(t, state):
        infections = (0.3 - 0.08 * np.tanh((t - 30) / 8)) * state[0] * state[1]
        return [-infections, infections - 0.2 * state[1]]

    s = solve_ivp(slope, (0, 70), [1 - 1e-4, 1e-4], t_eval=np.arange(71), rtol=1e-9, atol=1e-14).y[0]
    random = np.random.default_rng(0)
    cases = random.poisson(-1e6 * np.diff(s) * random.gamma(100, 1 / 100, 70))
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=70), "new_cases": cases})
    keys = {"model": "FractionalPINN", "model.dynamics": "SIR", "data.horizon": 7, **QUICK}
    keys["model.rates"] = {"beta": {"drift": {"sd": 0.4}}, "gamma": 0.2}
    run = epikoop.fit(table, "mpox/pinn", population=1e6, overrides=keys)
    assert run._fit.history["parameter/alpha"].iloc[-1] < 0.9  # the joint optimum
    assert run.metrics["memory_evidence"] < 0
    assert (run.parameters.upper["alpha"], run.parameters.identified["alpha"]) == (1, False)
    assert run.parameters.estimate["alpha"] > 0.95
    assert "Whether there is memory cannot be told." in headlines(run)


def susceptible_with_memory(days, steps=40):
    """`(days, regions)` of SIR, by the rectangle rule on the integral equation."""
    start = np.array([1 - np.array([1e-3, 5e-4]), [1e-3, 5e-4]])
    lags = np.arange(days * steps + 1.0)[:, None]
    weights = np.diff((lags / steps) ** ORDERS, axis=0) / gamma(1 + ORDERS)
    states, slopes = [start], np.zeros((days * steps, 2, 2))
    for n in range(days * steps):
        s, i = states[-1]
        infections = 0.4 * s * (CONTACTS.to_numpy() @ i)
        slopes[n] = -infections, infections - 0.2 * i
        states.append(start + np.einsum("kr,ksr->sr", weights[n::-1], slopes[: n + 1]))
    return np.array(states)[::steps, 0]


@pytest.fixture(scope="module")
def regions(tmp_path_factory):
    cases = -np.diff(susceptible_with_memory(49), axis=0).T * SIZES[:, None]
    dates = pd.date_range("2024-01-01", periods=49)
    table = pd.MultiIndex.from_product([CONTACTS.index, dates], names=["region", "date"]).to_frame(
        index=False
    )
    table = table.assign(
        new_cases=np.random.default_rng(0).poisson(cases.ravel()), population=SIZES.repeat(49)
    )
    folder = tmp_path_factory.mktemp("regions")
    table.to_csv(folder / "counts.csv", index=False)
    CONTACTS.to_csv(folder / "contacts.csv")
    keys = {"model": "FractionalPINN", "model.dynamics": "SIR", "model.rates": {"gamma": 0.2}, **QUICK}
    keys |= {
        "model.mixing": folder / "contacts.csv",
        "model.by_group.alpha": "separate",
        "model.rivals": False,
    }
    keys |= {"data.simulation": None, "data.path": folder / "counts.csv", "data.group_by": "region"}
    return keys | {"data.horizon": 21, "data.bin_days": 1}


def test_each_region_has_its_order_in_the_fit_and_in_scenarios(regions):
    run = epikoop.fit(config="mpox/pinn", overrides=regions)
    assert list(run.parameters.estimate[["alpha[north]", "alpha[south]"]]) == pytest.approx(ORDERS, abs=0.02)

    comparison = compare(run._fit, [Change("contacts[south]", 0.7, 20)], draws=0)
    s = comparison.trajectories.pivot(index="t", columns="side", values="s")
    infections = comparison.summary.query("quantity == 'infections'").set_index("side").estimate
    assert infections["scenario"] == pytest.approx(
        1e6 * (s.scenario.iloc[20] - s.scenario.iloc[-1]), rel=0.01
    )
    assert infections["averted"] > 0.1 * infections["baseline"]

    stopped = compare(run._fit, [Change("beta", 0, 40)], draws=0)
    assert stopped.summary.query("side == 'scenario'").estimate.min() == 0
    assert "a total fades" in stopped.warnings[0]


def test_an_order_from_a_column_must_be_one(regions, tmp_path):
    table = pd.read_csv(regions["data.path"]).query("region == 'north'")
    keys = {"model": "FractionalPINN", "model.dynamics": "SIR", "model.rates.alpha.column": "order"}
    keys |= {"data.simulation": None, "data.path": tmp_path / "north.csv"}
    table.assign(order=np.linspace(1, 0.52, 49)).to_csv(keys["data.path"], index=False)
    method, _ = Config.load("mpox/pinn", keys).modules()
    assert method.curves.orders(torch.tensor([10.5], dtype=torch.float64)).item() == pytest.approx(0.9)
    table.assign(order=90).to_csv(keys["data.path"], index=False)
    with pytest.raises(InputError, match="column: an order must be"):
        Config.load("mpox/pinn", keys).modules()


EVERYTHING = {
    "model.rates.alpha": {"guess": 0.8, "drift": {}, "effects": {"late": {"step": 9}}},
    "model.rates.population_share": {"guess": 0.9},
    "model.dynamics": {"compartments": list("sir"), "stages": {"i": 2}},
    "model.dynamics.flows": [
        {"source": "s", "target": "i", "rate": "beta", "infectors": ["i"]},
        {"source": "i", "target": "r", "rate": "gamma"},
    ],
    "model.demography.births": 30,
    "model.delays.cases": {"mean": 2, "sd": 1},
}


@pytest.mark.parametrize("case", ["groups", "everything", "levels"])
def test_the_linked_jacobians_are_those_of_autograd(regions, case):
    short = regions | {"data.end": "2024-01-14", "data.horizon": 0, "model.substeps": 1}
    keys = {
        "groups": short | {"model.rates.alpha.guess": 0.9},
        "everything": short | EVERYTHING | {"model.by_group": {}},
        "levels": {"model": "FractionalPINN", "model.output": "softplus", "model.scheme": "l1"}
        | {"data.simulation.days": 40, "data.horizon": 0, "model.rates.alpha.guess": 0.7},
    }
    method, _ = Config.load("mpox/pinn", keys[case]).modules()
    batch, settings = Collocation.of(method.observations), LossSettings(method.term_names(True), 3.0)
    terms, jacobians = method.linearise(batch, settings)
    assert len(blocks_of(jacobians["physics"])) > 1
    for name, rows in terms.items():
        compute = partial(method.term, name, batch, settings)
        plain, jacobian = (
            dense_jacobian(method, method.solved_parameters(), compute, len(rows)),
            jacobians[name],
        )
        left, right = (torch.linspace(-1, 2, size, dtype=torch.float64).sin() for size in plain.shape)
        pairs = [(to_dense(jacobian), plain), (jacobian @ right, plain @ right)]
        for quick, expected in [*pairs, (transposed_times(jacobian, left), left @ plain)]:
            torch.testing.assert_close(quick, expected, rtol=0, atol=1e-7 * expected.abs().max() + 1e-9)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data.simulation.alpha": "1 - t / 100"}, "alpha: is -?[0-9.e-]+ on day 100"),
        ({"data.simulation.alpha": "0.9 * x"}, "Give a number for x"),
        ({"data.simulation.alpha": 1.2}, "above 0 and at most 1"),
        ({"model": "PINN", "model.by_group.alpha": "separate"}, "alpha"),
    ],
)
def test_bad_orders_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Config.load("mpox/fractional", keys).modules()
