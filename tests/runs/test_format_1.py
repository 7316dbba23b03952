"""Every release must open a run of format 1, and continue it."""

import json
import shutil
from pathlib import Path

import lightning
import pandas as pd
import pytest
import torch

import epikoop
from epikoop.cli.main import main
from epikoop.data.module import EpidemicData

RUN = Path(__file__).parent / "format_1" / "run"


def estimates(folder):
    parameters = json.loads((folder / "results.json").read_text())["parameters"]
    return {name: row["estimate"] for name, row in parameters.items()}


def test_it_opens_with_the_results_it_had():
    run, table = epikoop.load(RUN), pd.read_csv(RUN / "trajectory.csv")
    assert run.status == "converged"
    assert run.parameters.estimate.to_dict() == pytest.approx(estimates(RUN), rel=1e-9)
    pd.testing.assert_frame_equal(run.trajectory[[*"seird"]], table[[*"seird"]], rtol=1e-7)


@pytest.mark.usefixtures("no_figures")
def test_its_unfinished_checkpoint_resumes(tmp_path):
    folder = shutil.copytree(RUN, tmp_path / "run")
    (folder / "checkpoints/previous.ckpt").replace(folder / "checkpoints/last.ckpt")
    (folder / "results.json").unlink()
    assert epikoop.load(folder).status == "stopped"
    assert main(["train", "--out", str(folder), "--resume"]) == 0
    assert estimates(folder) == pytest.approx(estimates(RUN), rel=1e-3)


def test_a_kpinn_opens_with_its_flow():
    path, states = RUN.parent / "kpinn.ckpt", pd.read_csv(RUN.parent / "kpinn.csv")
    pd.testing.assert_frame_equal(epikoop.load(path).trajectory[[*"seird"]], states, rtol=1e-7)
    method = epikoop.KPINN.load_from_checkpoint(path)
    latent = torch.matrix_exp(20 * method.generator) @ method.initial_latent
    assert method.decode(latent).tolist() == pytest.approx(states.loc[20].tolist(), rel=1e-7)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("no_figures")
def test_a_kpinn_resumes_in_the_midst_of_adam(tmp_path):
    path, states = RUN.parent / "kpinn_unfinished.ckpt", pd.read_csv(RUN.parent / "kpinn.csv")
    (config := tmp_path / "kpinn.yaml").write_text(json.dumps(torch.load(path)["epikoop_run"]["config"]))
    assert main(["train", "-c", str(config), "--ckpt_path", str(path), "--out", str(tmp_path / "run")]) == 0
    run = epikoop.load(tmp_path / "run")
    pd.testing.assert_frame_equal(run.trajectory[[*"seird"]], states, rtol=1e-4)

    method, data = epikoop.KPINN(resolution=8), EpidemicData.of(run.method.given, run._fit.background)
    lightning.Trainer(accelerator="cpu", barebones=True, max_epochs=-1).fit(method, data, ckpt_path=path)
    assert method.estimates() == run.method.estimates()


def test_a_later_format_is_refused(tmp_path):
    checkpoint = torch.load(RUN / "checkpoints/last.ckpt", weights_only=True)
    assert checkpoint["epikoop"]["format"] == 1
    checkpoint["epikoop"]["format"] = 99
    torch.save(checkpoint, tmp_path / "later.ckpt")
    with pytest.raises(epikoop.InputError, match=r"format 99.*Upgrade"):
        epikoop.load(tmp_path / "later.ckpt")
