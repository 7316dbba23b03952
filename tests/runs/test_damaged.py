"""A stored file that is whole, but not as epikoop wrote it, gets a message and no traceback."""

import zipfile

import pytest
import torch

import epikoop
from epikoop.cli.main import main

SMALL = {"data.simulation.days": 30, "data.horizon": 7, "data.simulation.noise": 0.05}
PROFILE = {"intervals.method": "profile", "intervals.workers": 1}
NEEDED = [
    "state_dict",
    "hyper_parameters",
    "epikoop.method",
    "epikoop.observations",
    "epikoop.schedule",
    "epikoop.schedule.position",
    "epikoop.schedule.endings",
    "EpidemicData.background",
    "epikoop_run.config",
    "epikoop_run.config.model",
    "epikoop_run.config.intervals",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damaged") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("epikoop.runs.run.write_report", lambda *_: {})
        epikoop.fit(config="mpox/least_squares", out=folder, overrides=SMALL | PROFILE)
    return folder


def altered(folder, target, entry, replacement):
    """A copy of the checkpoint with that entry replaced, or with `...` removed."""
    saved = block = torch.load(folder / "checkpoints/last.ckpt", weights_only=True)
    *parents, key = entry.split(".")
    for parent in parents:
        block = block[parent]
    if replacement is ...:
        del block[key]
    else:
        block[key] = replacement
    torch.save(saved, target / "altered.ckpt")
    return target / "altered.ckpt"


@pytest.mark.parametrize("entry", NEEDED)
def test_a_faulty_entry_is_named(folder, tmp_path, entry):
    for replacement in (..., None, 3):
        with pytest.raises(epikoop.InputError, match=f"its entry {entry} is missing or wrong"):
            epikoop.load(altered(folder, tmp_path, entry, replacement))


@pytest.mark.parametrize("entry", ["optimizer_states", "lr_schedulers", "loops"])
def test_a_stripped_checkpoint_opens_but_does_not_resume(folder, tmp_path, capsys, entry):
    path = altered(folder, tmp_path, entry, ...)
    assert epikoop.load(path).status == "converged"
    words = ["train", "--config", folder / "config.yaml", "--ckpt_path", path, "--out", tmp_path / "run"]
    assert main(list(map(str, words))) == 2
    assert "cannot be resumed" in capsys.readouterr().err


def test_a_checkpoint_that_expands_is_not_unpacked(folder, tmp_path):
    path = altered(folder, tmp_path, "ballast", torch.zeros(1_000_000))
    with (
        zipfile.ZipFile(path) as plain,
        zipfile.ZipFile(tmp_path / "packed.ckpt", "w", zipfile.ZIP_DEFLATED) as packed,
    ):
        for name in plain.namelist():
            packed.writestr(name, plain.read(name))
    with pytest.raises(epikoop.InputError, match="is no epikoop checkpoint"):
        epikoop.load(tmp_path / "packed.ckpt")


@pytest.mark.parametrize("text", ["", "[]", '{"parameters": {"beta": {"lower": "a", "upper": 1}}}'])
def test_damaged_results_cost_only_the_stored_intervals(folder, text):
    (folder / "results.json").write_text(text)
    run = epikoop.load(folder)
    assert run.parameters.lower["beta"] < run.parameters.estimate["beta"] < run.parameters.upper["beta"]
    assert any("results.json is damaged" in warning for warning in run.warnings)
