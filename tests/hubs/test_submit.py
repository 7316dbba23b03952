"""`epikoop submit`, to hubs that are shaped like FluSight and RespiCast."""

import io
import json
import sys

import pandas as pd
import pytest

from epikoop.cli.main import main
from epikoop.hubs.rivals import read_rivals
from epikoop.hubs.scores import last_seen

LEVELS = [0.01, 0.025, *(n / 20 for n in range(1, 20)), 0.975, 0.99]
SATURDAY, SUNDAY = "2024-10-26", "2024-10-27"


def weekly(first, count=8):
    return [str(day.date()) for day in pd.date_range(first, periods=count, freq="7D")]


def optional(*values):
    return {"required": None, "optional": list(values)}


def required(*values):
    return {"required": list(values), "optional": None}


def quantiles(levels=LEVELS, **value):
    rules = {"type": "double", "minimum": 0} | value
    return {"quantile": {"output_type_id": {"required": levels}, "is_required": True, "value": rules}}


def task(target="wk inc rsv hosp", /, outputs=None, about=None, **ids):
    columns = {
        "reference_date": optional(*weekly("2024-10-12")),
        "target": optional(target),
        "horizon": optional(-1, 0, 1, 2, 3),
        "location": optional("US", "01", "02"),
        "target_end_date": optional(*weekly("2024-10-05", 14)),
    } | ids
    metadata = {"target_id": target, "target_units": "count", "target_keys": {"target": target}}
    return {
        "task_ids": {name: values for name, values in columns.items() if values},
        "output_type": outputs or quantiles(),
        "target_metadata": [metadata | {"is_step_ahead": True, "time_unit": "week"} | (about or {})],
    }


def respicast(target, units):
    return task(
        target,
        about={"target_units": units},
        reference_date=None,
        origin_date=optional(*weekly("2024-10-16")),
        target_end_date=optional(*weekly("2024-10-06", 14)),
        horizon=optional(-1, 0, 1, 2, 3, 4),
    ) | {"due": 0}


@pytest.fixture
def submit(tmp_path, capsys):
    """Gives the file's name and rows, or the refusal. A value is 100 times its week, plus its level."""

    def run(
        tasks,
        *words,
        cut_off=SATURDAY,
        locations=("01", "02"),
        label="cases",
        weeks=(1, 2, 3, 4),
        paths=False,
    ):
        (folder := tmp_path / "run").mkdir(exist_ok=True)
        keys = pd.MultiIndex.from_product(
            [locations, weeks, LEVELS], names=["location", "horizon", "quantile"]
        )
        rows = keys.to_frame(index=False).assign(reference_date=cut_off, target="inc case")
        rows["target_end_date"] = pd.Timestamp(cut_off) + pd.to_timedelta(7 * rows.horizon, unit="D")
        rows["value"] = 100 * (rows.horizon + 1) + rows["quantile"]
        rows[rows.horizon > 0].to_csv(folder / "forecast.csv", index=False)
        if paths:
            drawn = rows[(rows.horizon > 0) & (rows["quantile"] <= 0.5)].assign(
                output_type_id=lambda t: t["quantile"].rank(method="dense").astype(int)
            )
            drawn.assign(value=drawn["quantile"] * (-1) ** drawn.horizon).to_csv(folder / "samples.csv")
        if min(weeks) < 1:
            rows[rows.horizon < 1].to_csv(folder / "nowcast.csv", index=False)
        counts = [(day, name, label, 5, 2e6) for day in weekly("2024-09-07") for name in locations]
        counts = pd.DataFrame(counts, columns=["date", "location", "target", "value", "population"])
        counts.to_csv(tmp_path / "counts.csv", index=False)
        data = {"path": str(tmp_path / "counts.csv"), "cumulative": False}
        (folder / "config.yaml").write_text(json.dumps({"data": data}))
        if isinstance(tasks, list):
            column = next(name for name in tasks[0]["task_ids"] if name.endswith(("ce_date", "in_date")))
            due = {"relative_to": column, "start": -6, "end": tasks[0].get("due", -3)}
            block = {"round_id_from_variable": True, "round_id": column, "submissions_due": due}
            tasks = {"rounds": [block | {"model_tasks": tasks}]}
        (tmp_path / "tasks.json").write_text(json.dumps(tasks))
        out = tmp_path / "out"
        places = str(folder), "--tasks", str(tmp_path / "tasks.json"), "--out", str(out)
        if main(["submit", *places, "--name", "team-model", *words]):
            return capsys.readouterr().err
        (path,) = out.iterdir()
        return path.name, pd.read_csv(path, dtype={"location": str}, keep_default_na=False)

    return run


def medians(table):
    rows = table[(table.output_type_id == 0.5) & (table.location == table.location[0])]
    return rows[["horizon", "target_end_date", "value"]].to_numpy().tolist()


def test_a_cdc_hub_dates_its_round_a_week_after_the_data(submit):
    proportion = task("wk inc rsv prop ed visits", about={"target_units": "proportion"})
    peak = task("peak inc rsv hosp", about={"is_step_ahead": False}, horizon=optional())
    name, table = submit([proportion, task(), peak], weeks=(-1, 0, 1, 2, 3, 4, 5))
    assert name == "2024-11-02-team-model.csv"
    assert list(table) == [*task()["task_ids"], "output_type", "output_type_id", "value"]
    assert medians(table.sort_values("horizon", ignore_index=True, kind="stable")) == [
        [horizon, end, 100 * horizon + 200.5] for horizon, end in enumerate(weekly(SATURDAY, 5), -1)
    ]
    assert (len(table), set(table.target), set(table.location)) == (230, {"wk inc rsv hosp"}, {"01", "02"})


def test_respicast_dates_its_round_ten_days_after_and_compare_agrees(submit, tmp_path):
    name, table = submit([respicast("hospital admissions", "Number of new cases")], cut_off=SUNDAY)
    assert (name, set(table.origin_date)) == ("2024-11-06-team-model.csv", {"2024-11-06"})
    assert medians(table)[::3] == [[1, "2024-11-03", 200.5], [4, "2024-11-24", 500.5]]
    assert set(last_seen(read_rivals([tmp_path / "out"]).tables["team-model"])) == {pd.Timestamp(SUNDAY)}


def test_a_rate_target_gets_counts_over_the_population(submit):
    tasks = [respicast(f"{name} incidence", "cases per 100,000 population") for name in ("ILI", "ARI")]
    assert "any of 'ILI incidence', 'ARI incidence'" in submit(tasks, cut_off=SUNDAY)
    _, table = submit(tasks, "--target", "ARI incidence", cut_off=SUNDAY)
    assert medians(table)[0][2] == pytest.approx(200.5 / 20)


def test_the_data_name_the_target_and_tables_of_places_the_codes(submit, tmp_path):
    (tmp_path / "locations.csv").write_text("abbreviation,location,location_name\nUS,US,US\nAL,1,Alabama\n")
    few = quantiles([0.025, 0.5, 0.975], type="integer")
    tasks = [task(f"wk inc {disease} hosp", few) for disease in ("rsv", "covid")]
    options = {"locations": ("Alabama", "Łódź", "Atlantis"), "label": "COVID-19 admissions"}
    assert "no 'Łódź', 'Atlantis'" in submit(tasks, **options)
    _, table = submit(tasks, "--code", "Łódź=02", "--without", "Atlantis", **options)
    assert (set(table.target), set(table.location)) == ({"wk inc covid hosp"}, {"01", "02"})
    assert (table.value.dtype, list(table.value[:3])) == ("int64", [200, 200, 201])


def test_an_older_schema_with_fixed_rounds_and_further_columns(submit):
    outputs = {
        "quantile": {"type_id": {"required": [0.5], "optional": [0.25, 0.333]}, "value": {"type": "double"}},
        "median": {"type_id": {"required": ["NA"], "optional": None}, "value": {"type": "double"}},
        "mean": {"type_id": {"required": None, "optional": ["NA"]}, "value": {"type": "double"}},
    }
    ids = {"reference_date": None, "target_end_date": None, "horizon": required(1, 2), "age": required("all")}
    about = {"target_keys": {"target": ["inc hosp"]}}
    rounds = [
        {
            "round_id_from_variable": False,
            "round_id": f"round_{number}",
            "model_tasks": [task("inc hosp", outputs, about, origin_date=required(monday), **ids)],
        }
        for number, monday in enumerate(weekly("2024-10-21", 3))
    ]
    name, table = submit({"rounds": rounds}, locations=["US"])
    assert (name, set(table.origin_date), set(table.age)) == (
        "round_1-team-model.csv",
        {"2024-10-28"},
        {"all"},
    )
    assert table.query("horizon == 1")[["output_type", "output_type_id", "value"]].to_numpy().tolist() == [
        ["quantile", "0.25", 200.25],
        ["quantile", "0.5", 200.5],
        ["median", "NA", 200.5],
    ]


def test_late_data_go_to_a_chosen_round_and_nothing_is_replaced_unasked(submit):
    _, table = submit([task()], "--date", "2024-11-09")
    assert medians(table)[:2] == [[-1, "2024-11-02", 200.5], [0, "2024-11-09", 300.5]]
    assert "--overwrite" in submit([task()], "--date", "2024-11-09", "--without", "02")
    assert (
        len(submit([task()], "--date", "2024-11-09", "--without", "02", "--overwrite")[1]) == len(table) / 2
    )


def sampled(*compound, count=50, is_required=False):
    rules = {"min_samples_per_task": count, "max_samples_per_task": count, "compound_taskid_set": compound}
    return quantiles() | {"sample": {"output_type_id_params": rules, "is_required": is_required}}


def test_samples_keep_the_order_of_the_paths_and_take_the_quantiles(submit):
    hub = [task(outputs=sampled("reference_date", "location", "target"))]
    _, table = submit(hub, weeks=(0, 1, 2, 3), paths=True)
    samples = table[table.output_type == "sample"]
    assert (samples.groupby("output_type_id").location.nunique() == 1).all()
    paths = samples[samples.location == "02"].pivot(index="output_type_id", columns="horizon", values="value")
    assert paths.shape == (50, 4)
    assert paths.median().to_numpy() == pytest.approx([100.5, 200.5, 300.5, 400.5])
    assert paths.corr("spearman")[0].to_numpy() == pytest.approx([1, 1, -1, 1], abs=0.02)


def test_samples_are_numbered_as_the_hub_groups_them(submit):
    _, table = submit([task(outputs=sampled("reference_date", count=3))], paths=True)
    assert table[table.output_type == "sample"].groupby("output_type_id").size().to_dict() == {
        1: 8,
        2: 8,
        3: 8,
    }


def test_optional_samples_can_be_left_out(submit):
    hub = [task(outputs=sampled("location"))]
    assert set(submit(hub)[1].output_type) == {"quantile"}  # the folder has none
    assert set(submit(hub, "--samples", "0", paths=True)[1].output_type) == {"quantile"}
    assert "the hub takes 50, not 7" in submit(hub, "--samples", "7", paths=True)


SAMPLES = {"sample": {"output_type_id_params": {"is_required": True}}}
ALL_REQUIRED = {"horizon": required(0), "location": required("01"), "target_end_date": None}


@pytest.mark.parametrize(
    ("tasks", "options", "message"),
    [
        ([task()], {"cut_off": SUNDAY}, "weeks end on Saturday, but the forecast's on Sunday"),
        ([task(target_end_date=None)], {"cut_off": "2024-10-25"}, "--data.end 2024-10-19"),
        ([task()], {"cut_off": "2025-10-25"}, "round of 2025-11-01, and the hub has none"),
        (
            [task()],
            {"label": "wk inc flu hosp"},
            "is of 'wk inc flu hosp', but the hub takes 'wk inc rsv hosp'",
        ),
        ([task("wk inc rsv death")], {}, "the hub takes 'wk inc rsv death'"),
        ([task(about={"time_unit": "day"})], {"label": "wk inc rsv hosp"}, "is by the day"),
        ([task(horizon=required(-1, 0))], {}, "horizon: the hub requires -1"),
        ([task(horizon=optional(7))], {}, "none of the forecast's weeks"),
        ([task(location=required("US", "01", "02"))], {}, "location: the hub requires US"),
        ([task(age=optional("young", "old"))], {}, "--set age=VALUE"),
        ([task(outputs=quantiles([0.001, 0.5]))], {}, "the quantiles 0.001"),
        ([task(outputs=quantiles(maximum=1))], {}, "must lie from 0 to 1"),
        ([task(outputs=quantiles() | SAMPLES)], {}, "no samples.csv for 01, 02"),
        ([task(outputs=quantiles() | {"pmf": {"is_required": True}})], {}, "as pmf"),
        ([task(), task("trend rate", target=required("trend rate"), **ALL_REQUIRED)], {}, "also requires"),
        ({"rounds": [{"round_id": "x"}]}, {}, "rounds.0.round_id_from_variable"),
    ],
)
def test_what_cannot_fit_is_refused_by_name(submit, tmp_path, tasks, options, message):
    assert message in submit(tasks, **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["team", "a-b-c", "../a-b", "a b-c"])
def test_a_name_is_team_and_model(submit, name):
    assert "must be TEAM-MODEL" in submit([task()], "--name", name)


def test_a_name_that_the_console_cannot_encode_is_printed_as_escapes(submit, monkeypatch):
    monkeypatch.setattr(
        sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    )
    submit([task()], "--code", "Łódź=01", locations=["Łódź"])
    assert r"\u0141ód\u017a is 01" in console.buffer.getvalue().decode("cp1252")


def test_a_run_goes_to_flusight_by_its_own_tasks_json(surveillance_folder, real_data, tmp_path):
    words = "--tasks", real_data / "flusight" / "tasks.json", "--code", "Simulated=Alabama", "--out", tmp_path
    assert main(["submit", str(surveillance_folder), "--name", "a-b", *map(str, words)]) == 0
    table = pd.read_csv(tmp_path / "2024-05-04-a-b.csv", dtype={"location": str})
    table, samples = (table[table.output_type == kind] for kind in ("quantile", "sample"))
    assert samples.groupby("output_type_id").size().to_dict() == dict.fromkeys(range(1, 101), 4)
    forecast = pd.read_csv(surveillance_folder / "forecast.csv").query("target == 'inc case'")
    assert list(table.value) == list(forecast.value.round())
    assert list(table.target_end_date) == list(forecast.target_end_date)
    assert (set(table.location), set(table.horizon)) == ({"01"}, {0, 1, 2, 3})


def test_data_that_are_the_hubs_own_rates_go_back_to_its_units(submit):
    target = "wk inc rsv prop ed visits"
    _, table = submit([task(), task(target, about={"target_units": "proportion"})], label=target)
    assert (set(table.target), medians(table)[0][2]) == ({target}, pytest.approx(200.5 / 2e6))
