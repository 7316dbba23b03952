"""Scenarios for one group, against two coupled populations that scipy solves. Stages and effects join in."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epikoop
from epikoop.errors import InputError
from epikoop.inference.changes import Change, Move
from epikoop.inference.scenario import compare

SIZES, CONTACTS = np.array([3e5, 6e5]), np.array([[8.0, 4.0], [2.0, 5.0]])
CUT_OFF, END = 56, 83


def infections(scales=(1, 1), contacts=CONTACTS, doses=(0, 0), lockdown=0.7):
    """`(groups, days)` in an SIR with two infectious stages. The arguments hold from the cut-off on."""

    def change(t, x):
        s, first, second, _ = x.reshape(4, 2)
        later = t >= CUT_OFF
        beta = 0.04 * (np.multiply(scales, lockdown) if later else 0.7 if t >= 30 else 1)
        new = beta * s * ((contacts if later else CONTACTS) @ ((first + second) / SIZES))
        return np.ravel([-new - np.multiply(doses, later), new - first / 2, (first - second) / 2, new])

    start = np.ravel([SIZES - 100, [50, 50], [50, 50], [0, 0]])
    return np.diff(solve_ivp(change, (0, END), start, t_eval=range(END + 1), rtol=1e-7, max_step=0.5).y[-2:])


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    mixing, ages = tmp_path_factory.mktemp("groups") / "contacts.csv", ["young", "old"]
    pd.DataFrame(CONTACTS, ages, ages).to_csv(mixing)
    days = pd.date_range("2024-01-01", periods=CUT_OFF)
    tables = [
        pd.DataFrame({"date": days, "age": age, "cases": cases[:CUT_OFF].round(), "population": size})
        for age, cases, size in zip(ages, infections(), SIZES, strict=True)
    ]
    keys = {
        "model.dynamics": {"name": "SIR", "stages": {"i": 2}},
        "model.rates": {"beta": {"effects": {"lockdown": {"step": 30}}}, "gamma": 0.25},
        "model.mixing": str(mixing),
        "model.schedule": {"pretrain": None, "joint": None, "lbfgs": None},
    }
    data = {"group_by": "age", "cumulative": False, "horizon": 28}
    return epikoop.fit(pd.concat(tables), "mpox/pinn", overrides=keys, **data)._fit


@pytest.mark.parametrize(
    ("change", "truth"),
    [
        (Change("beta", 0.8, CUT_OFF), {"scales": (0.8, 0.8)}),
        (Change("beta[old]", 0.5, CUT_OFF), {"scales": (1, 0.5)}),
        (Change("lockdown", 0, CUT_OFF), {"lockdown": 1}),
        (Change("contacts[young]", 0.5, CUT_OFF), {"contacts": CONTACTS * [[0.5, 0.5], [0.5, 1]]}),
        (Change("contacts[old,young]", 0, CUT_OFF), {"contacts": CONTACTS * np.eye(2)}),
        (Move("s[old]", "r", 8000, CUT_OFF), {"doses": (0, 8000)}),
    ],
)
def test_a_change_in_one_group(fit, change, truth):
    summary = compare(fit, [change], draws=0).summary.query("side == 'scenario'").set_index("quantity")
    found = summary.estimate[["infections[young]", "infections[old]"]].to_numpy()
    assert found == pytest.approx(infections(**truth)[:, CUT_OFF:].sum(axis=1), rel=0.02)


def test_a_campaign_for_all_is_shared_out(fit):
    summary = compare(fit, [Move("s", "r", 1000, CUT_OFF, CUT_OFF + 9)], draws=2).summary
    moved = summary.query("quantity == 'moved'")[["estimate", "lower", "upper"]].to_numpy()
    assert moved == pytest.approx(10_000, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (Change("contacts[yong]", 0.5, 60), "Did you mean 'young'"),
        (Move("s[old]", "r[young]", 1, 60), "own group"),
    ],
)
def test_bad_changes(fit, change, message):
    with pytest.raises(InputError, match=message):
        compare(fit, [change], draws=0)
