"""Made the run beside it. Once format 1 is released, that run must stay as it is: add a format_2 instead."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import epikoop

SMALL = {
    "data.simulation.days": 30,
    "data.simulation.noise": 0.02,
    "data.horizon": 7,
    "model.resolution": 8,
    "trainer.accelerator": "cpu",
}
KEPT = ("config.yaml", "results.json", "trajectory.csv", "checkpoints/last.ckpt", "checkpoints/previous.ckpt")

if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        epikoop.fit(config="mpox/pinn", out=scratch, overrides=SMALL)
        for name in KEPT:  # previous.ckpt is unfinished: it lacks the last Levenberg-Marquardt round
            (target := Path(__file__).parent / "run" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(Path(scratch, name), target)
