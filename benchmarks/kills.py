"""SIGKILL at random moments, then the same command again: is the result that of a run never stopped?"""

import multiprocessing
import os
import random
import shlex
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from epikoop.cli.main import main
from epikoop.training import checkpoints

SLOW = True
CONFIGS = ("mpox/kpinn", "mpox/pinn", "mpox/fractional")
PHASES = ("setup", "pretrain", "joint", "lbfgs", "levenberg_marquardt", "report")
KILLS_A_PHASE = 2  # for each config
# A checkpoint after every stride, so that some kills land in the middle of writing one.
OPTIONS = shlex.split(
    "--resume --trainer.checkpoint_seconds 0 --data.simulation.noise 0.02 --data.simulation.days 80 "
    "--data.horizon 20 --model.schedule.pretrain.steps 100 --model.schedule.joint.steps 100 "
    "--model.schedule.lbfgs.steps 50"
)


def command(config, folder):
    silence = os.open(os.devnull, os.O_WRONLY)
    os.dup2(silence, 1)
    os.dup2(silence, 2)
    sys.exit(main(["train", "--config", config, "--out", str(folder), *OPTIONS]))


def start(config, folder):
    context = multiprocessing.get_context("forkserver")  # spares each process the imports
    context.set_forkserver_preload(["epikoop.runs.execute", "torch._dynamo"])
    process = context.Process(target=command, args=(config, folder))
    process.start()
    return process


def history(folder):
    path = folder / checkpoints.LAST
    return checkpoints.load(path)["epikoop"]["schedule"]["history"] if path.exists() else []


def finish(config, folder):
    process = start(config, folder)
    process.join()
    if process.exitcode:
        return None
    weights = checkpoints.load(folder / checkpoints.LAST)["state_dict"]
    files = [(folder / name).read_bytes() for name in ("results.json", "trajectory.csv")]
    return [tensor.numpy().tobytes() for tensor in weights.values()], history(folder), files


def kill(config, folder, phases, aim):
    """Kill a run near `aim`, and return the phase it was in. `phases[n]` follows n rows of history."""
    rows = random.choice([n for n, phase in enumerate(phases) if phase == aim])
    process = start(config, folder)
    while process.is_alive() and not ((folder / "config.yaml").exists() and len(history(folder)) >= rows):
        time.sleep(0.01)
    time.sleep(random.uniform(0, 1 if aim == "report" else 0.03))
    process.kill()
    process.join()
    return None if (folder / "results.json").exists() else phases[len(history(folder))]


def measure() -> list[dict]:
    outcomes = {phase: [] for phase in PHASES}
    with TemporaryDirectory() as scratch:
        folders = (Path(scratch, str(number)) for number in range(10_000))
        for config in CONFIGS:
            expected = finish(config, next(folders))
            phases = ["setup", None, *(row["stage"] for row in expected[1][2:]), "report"]
            for aim in [phase for phase in PHASES if phase in phases] * KILLS_A_PHASE:
                if phase := kill(config, folder := next(folders), phases, aim):
                    outcomes[phase].append(finish(config, folder) == expected)
    return [
        {"killed in": phase, "kills": len(same), "same bits": sum(same)} for phase, same in outcomes.items()
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
