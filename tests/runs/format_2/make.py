"""Made the runs beside it with commit da95973, from the repository's root. They must stay as they are."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import epikoop
from epikoop.cli.main import main
from epikoop.runs import config as settings
from epikoop.training.schedule import Schedule

HERE = Path(__file__).parent
SMALL = {"data.simulation.days": 30, "data.simulation.noise": 0.02, "data.horizon": 7}
COUNTS = {
    "data.path": "data/simulated_counts.csv",
    "data.population": 2e6,
    "data.window": 35,
    "data.horizon": 14,
}
DOSES = {
    "model.dynamics": {
        "compartments": ["s", "e", "i", "r", "v"],
        "flows": [
            {"source": "s", "target": "e", "rate": "lambda", "infectors": ["i"]},
            {"source": "e", "target": "i", "rate": "pi"},
            {"source": "i", "target": "r", "rate": "step"},
            {"source": "s", "target": "v", "rate": "in", "drawn_from": ["s", "r"], "factor": 0.9},
        ],
        "stages": {"e": 2},
    },
    "model.rates": {"lambda": {"effects": {"closure": {"step": 14}}}, "pi": 0.3, "step": 0.2, "in": 2000},
    "model.demography": {"births": 50},
    "model.imports": 2,
    "model.initial_state": {"v": 0},
    "data.simulation": None,
    "data.streams": ["cases"],
}
DEEP = {"model.resolution": 8, "model.hidden": [6, 40], "model.schedule.lbfgs": None}
LEARNER = {"learner.units": [4], "learner.input_noise": [1], "learner.epochs": 2, "learner.batch_size": 64}
RUNS = {
    "pinn": ("mpox/pinn", SMALL | {"model.resolution": 8}),
    "deep": ("mpox/pinn", SMALL | DEEP),
    "kpinn": ("mpox/kpinn", SMALL | {"model.resolution": 8, "model.units": 4}),
    "fractional": ("mpox/fractional", SMALL | {"model.resolution": 8}),
    "least_squares": ("mpox/least_squares", SMALL),
    "edmd": ("mpox/edmd", SMALL),
    "drifting": ("surveillance", COUNTS),
    "doses": ("mpox/least_squares", COUNTS | DOSES),
    "grouped": ("data/ages.yaml", {"model": "PINN", "model.schedule.lbfgs": None, "data.horizon": 7}),
    "seasonal": (
        "seasonal",
        LEARNER | {"disease": "influenza", "data.path": "data/hub/time-series.csv", "data.location": "01"},
    ),
}
LEFT_OUT = shutil.ignore_patterns("figures", "report.html", "events.*", ".lock", "previous.ckpt")
BACKTEST = "--data.population 2e6 --first 2024-04-13 --last 2024-04-27 --every 14 --workers 1"

if __name__ == "__main__":
    settings._absolute = str  # so that the stored paths hold in any clone
    advance = Schedule.advance
    for name, (config, keys) in RUNS.items():
        with TemporaryDirectory() as scratch:
            out = Path(scratch, name)

            def keep_the_first(*arguments, out=out):
                if (out / "checkpoints/last.ckpt").exists() and not (out / "unfinished.ckpt").exists():
                    shutil.copyfile(out / "checkpoints/last.ckpt", out / "unfinished.ckpt")
                advance(*arguments)

            Schedule.advance = keep_the_first
            run = epikoop.fit(config=config, out=out, overrides=keys)
            run.fitted.to_csv(out / "fitted.csv", index=False)
            shutil.copytree(out, HERE / name, ignore=LEFT_OUT)
    with TemporaryDirectory() as scratch:
        words = ["backtest", "--data.path", COUNTS["data.path"], *BACKTEST.split(), "--out", scratch]
        assert main(words) == 0
        shutil.copytree(scratch, HERE.parents[1] / "hubs" / "format_2", ignore=LEFT_OUT)
