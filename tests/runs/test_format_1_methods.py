"""Runs of the other methods, and one of counts, as format 1 stored them."""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch

import epikoop
from epikoop.cli.main import main

RUNS = sorted((Path(__file__).parent / "format_1" / "others").iterdir())


@pytest.mark.parametrize("folder", RUNS, ids=lambda folder: folder.name)
def test_it_opens_with_the_tables_it_had(folder):
    run, tables = epikoop.load(folder / "finished.ckpt"), list(folder.glob("*.csv"))
    assert tables
    for path in tables:
        stored = pd.read_csv(path)
        found = getattr(run, path.stem)[list(stored)]
        assert found.to_numpy(float) == pytest.approx(stored.to_numpy(), rel=1e-4, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize(
    "folder", [run for run in RUNS if run.name != "edmd"], ids=lambda folder: folder.name
)
@pytest.mark.usefixtures("no_figures")
def test_it_resumes_to_the_same_estimates(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = folder / "unfinished.ckpt"
    Path("config.yaml").write_text(json.dumps(torch.load(path)["epikoop_run"]["config"]))
    assert main(["train", "-c", "config.yaml", "--ckpt_path", str(path), "--out", "run"]) == 0
    estimates = json.loads(Path("run/results.json").read_text())["parameters"].values()
    stored = pd.read_csv(folder / "parameters.csv").estimate
    assert [row["estimate"] for row in estimates] == pytest.approx(list(stored), rel=5e-3)


@pytest.mark.usefixtures("no_figures")
def test_edmd_which_stored_no_optimiser_goes_on_to_its_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = next(run for run in RUNS if run.name == "edmd") / "finished.ckpt"
    Path("config.yaml").write_text(json.dumps(torch.load(path)["epikoop_run"]["config"]))
    assert main(["train", "-c", "config.yaml", "--ckpt_path", str(path), "--out", "run"]) == 0
    pd.testing.assert_frame_equal(epikoop.load("run").trajectory, epikoop.load(path).trajectory)
