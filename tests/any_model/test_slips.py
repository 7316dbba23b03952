"""Models that are declared in an unusual way give the right answer, or a message that leads to it."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

import epikoop
from epikoop.cli.main import main
from epikoop.inference.changes import Change
from epikoop.inference.scenario import compare


def flows(*texts):
    words = map(str.split, texts)
    return [{"source": a, "target": b, "rate": rate, "infectors": by} for a, b, rate, *by in words]


SEIR = flows("s e beta i", "e i sigma", "i r gamma")
PERIODS = {"sigma": 0.5, "gamma": 0.2}
MILLION = {"population": 1e6, "cumulative": False}


@pytest.fixture(scope="module")
def hospital():
    """R0 is 1.8. The beds are counted at the end of each day."""

    def slope(x, _):
        s, e, i, h, *_ = x
        new = 0.36 * s * i / 1e6
        return [-new, new - 0.5 * e, 0.5 * e - 0.2 * i, 0.01 * i - 0.12 * h, 0.5 * e, 0.01 * i, 0.02 * h]

    states = odeint(slope, [1e6 - 530, 150, 350, 30, 0, 0, 0], np.arange(57.0)).T
    counts = dict(zip(["cases", "admissions", "deaths"], np.diff(states[4:]), strict=True)) | {
        "h": states[3, 1:]
    }
    return pd.DataFrame({"date": pd.date_range("2025-01-06", periods=56), **counts}).round()


@pytest.mark.parametrize("order", ["eirs", "rsei", "mseir"])
def test_the_susceptible_need_not_come_first(fit, hospital, order):
    dynamics = {"compartments": list(order), "flows": SEIR + flows("m s waning")[: "m" in order]}
    known = {"rates": PERIODS | ({"waning": 0.01} if "m" in order else {}), "initial_state": {"r": 0}}
    known["initial_state"] |= {"m": 0} if "m" in order else {}
    run = fit(hospital[["date", "cases"]], data=MILLION, dynamics=dynamics, **known)
    assert run.parameters.estimate["R0"] == pytest.approx(1.8, rel=0.01)


def test_two_populations_among_the_compartments_keep_their_sizes(fit):
    dynamics = {
        "compartments": ["s", "i", "r", "sv", "iv"],
        "flows": flows("s i b iv", "i r gamma", "sv iv c i", "iv sv g"),
    }
    rates = {"b": 0.9, "gamma": 0.14, "c": 0.6, "g": 0.1}
    truth = {"rates": rates, "initial_state": {"i": 1e-4, "r": 1e-4, "sv": 0.6, "iv": 1e-4}, "days": 60}
    run = fit(None, data={"simulation": truth}, dynamics=dynamics)
    assert run.parameters.estimate["R0"] == pytest.approx((0.9 * 0.4 * 0.6 * 0.6 / 0.014) ** 0.5, rel=1e-3)


@pytest.mark.parametrize("dead", ["D", "x"])
def test_deaths_without_a_place_name_the_key_that_gives_them_one(fit, hospital, dead):
    dynamics = {"compartments": [*"seir", dead], "flows": SEIR + flows(f"i {dead} mu")}
    table = hospital[["date", "cases", "deaths"]]
    warnings = fit(table, data=MILLION, dynamics=dynamics, rates=PERIODS).warnings
    assert any(f"--model.dynamics.dead '[{dead}]'" in warning for warning in warnings)
    run = fit(table, data=MILLION, dynamics=dynamics | {"dead": [dead]}, rates=PERIODS)
    assert set(run.fitted.stream) == {"cases", "deaths"}


@pytest.mark.usefixtures("no_figures")
def test_days_typed_for_rates_are_told_in_hours(fit, hospital, tmp_path):
    dynamics = {"compartments": list("seir"), "flows": SEIR}
    rates = {"sigma": 3, "gamma": 0.2}
    run = fit(hospital[["date", "cases"]], data=MILLION, out=tmp_path / "run", dynamics=dynamics, rates=rates)
    assert "sigma 3 is 8 hours. If days were meant, give sigma 0.333." in run.warnings[0]
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "one over 8 hours" in page and "one over 5 days" in page


def test_a_column_named_like_a_compartment_is_its_level_at_the_time_stated(fit, hospital):
    wards = flows("h r discharge", "h d mu")
    admitted = {
        "source": "i",
        "target": "h",
        "rate": "admission",
        "out_of": "gamma",
        "counted_as": "admissions",
    }
    model = {
        "dynamics": {"compartments": list("seihrd"), "flows": [*SEIR, admitted, *wards]},
        "rates": PERIODS,
        "schedule": {"levenberg_marquardt": {"restarts": 0}},  # no other start would mend a slip
    }
    data = MILLION | {"flows": ["admissions"]}
    at_start, at_end = (fit(hospital, data=data | {"levels_at": when}, **model) for when in ("start", "end"))
    assert set(at_end.fitted.stream) == {"cases", "admissions", "deaths", "h"}
    leaving = [run.parameters.estimate[["discharge", "mu"]].sum() for run in (at_start, at_end)]
    assert leaving[1] == pytest.approx(0.12, rel=0.02) and leaving[0] < 0.11
    assert any("--data.levels_at end" in remark for remark in at_start._fit.background.remarks)

    only = fit(hospital, data=data | {"columns": {"h": "h"}}, **model).warnings[0]
    assert "Add {cases: cases, deaths: deaths, admissions: admissions}" in only
    chosen = fit(hospital, data=data | {"columns": {"h": "h"}, "streams": ["h"]}, **model)
    assert not any("data.columns" in warning for warning in chosen.warnings)


def test_beds_are_not_the_dying_of_the_surveillance_model(hospital):
    assert set(epikoop.fit(hospital, **MILLION).fitted.stream) == {"cases", "deaths"}


def test_a_scenario_cannot_take_the_fatality_past_all(fit):
    dying = {"source": "i", "target": "d", "rate": "mu", "out_of": "gamma"}
    dynamics = {"compartments": list("sird"), "flows": [*flows("s i beta i", "i r gamma"), dying]}
    start = {"i": 1e-3, "r": 0.2, "d": 1e-4}
    truth = {"rates": {"beta": 0.2, "gamma": 0.1, "mu": 0.06}, "initial_state": start, "days": 30}
    run = fit(None, data={"simulation": truth}, dynamics=dynamics)
    for change in (Change("mu", 1.8, 31), Change("gamma", 0.5, 31)):
        with pytest.raises(
            epikoop.InputError, match=r"i → r turns negative on day 31: mu, which is out_of gamma"
        ):
            compare(run._fit, [change], draws=0)
    assert not compare(run._fit, [Change("mu", 1.5, 31)], draws=5).lost_draws


def test_our_columns_make_way_for_the_user_s_names(fit, tmp_path):
    names = ["side", "i", "i_lower", "infectious"]
    dynamics = {"compartments": names, "flows": flows("side i beta i", "i i_lower k", "i_lower infectious g")}
    start = dict.fromkeys(names[1:], 0.01)
    truth = {
        "rates": {"beta": 0.5, "k": 0.2, "g": 0.1},
        "initial_state": start,
        "days": 30,
        "population": 1000,
    }
    run = fit(None, data={"simulation": truth}, out=tmp_path / "run", dynamics=dynamics)
    assert run.metrics["e_linf"] < 1e-5 and (run.trajectory.i_lower_ < run.trajectory.i).all()
    assert main(["scenario", str(tmp_path / "run"), "--draws", "0"]) == 0
    table = pd.read_csv(tmp_path / "run" / "scenario_0" / "trajectories.csv").query("side_ == 'baseline'")
    assert table[names].to_numpy() == pytest.approx(run.trajectory[names].to_numpy())

    lines = {line.get_label(): line.get_ydata() for line in run.figures()["fit"].axes[0].lines}
    assert lines["truth"] == pytest.approx(lines["model"], rel=1e-4)  # both in people
