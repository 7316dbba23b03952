"""Every release must open a run of format 1, and continue it."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import epikoop
from epikoop.cli.main import main

RUN = Path(__file__).parent / "format_1" / "run"


def estimates(folder):
    parameters = json.loads((folder / "results.json").read_text())["parameters"]
    return {name: row["estimate"] for name, row in parameters.items()}


def test_it_opens_with_the_results_it_had():
    run, table = epikoop.load(RUN), pd.read_csv(RUN / "trajectory.csv")
    assert run.status == "converged"
    assert run.parameters.estimate.to_dict() == pytest.approx(estimates(RUN), rel=1e-9)
    pd.testing.assert_frame_equal(run.trajectory[[*"seird"]], table[[*"seird"]], rtol=1e-7)


def test_its_unfinished_checkpoint_resumes(tmp_path):
    folder = shutil.copytree(RUN, tmp_path / "run")
    (folder / "checkpoints/previous.ckpt").replace(folder / "checkpoints/last.ckpt")
    (folder / "results.json").unlink()
    assert epikoop.load(folder).status == "stopped"
    assert main(["train", "--out", str(folder), "--resume"]) == 0
    assert estimates(folder) == pytest.approx(estimates(RUN), rel=1e-3)


def test_a_later_format_is_refused(tmp_path):
    checkpoint = torch.load(RUN / "checkpoints/last.ckpt", weights_only=True)
    assert checkpoint["epikoop"]["format"] == 1
    checkpoint["epikoop"]["format"] = 99
    torch.save(checkpoint, tmp_path / "later.ckpt")
    with pytest.raises(epikoop.InputError, match=r"format 99.*Upgrade"):
        epikoop.load(tmp_path / "later.ckpt")
