"""Deep networks on noisy Mpox, against the same method's default and against the same layers untrained."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from _process import EPIKOOP, run

import epikoop

SLOW = True
NOISY = {"data.simulation.noise": 0.05}
LAST_STAGE_ALONE = {f"model.schedule.{stage}": None for stage in ("pretrain", "joint", "lbfgs")}
ONE_START = {"model.schedule.levenberg_marquardt.restarts": 0, "intervals.method": "none"}
# Each method meets every depth, width and activation. Among them, every depth meets every activation.
METHODS = {
    "`PINN`": (
        epikoop.PINN,
        "mpox/pinn",
        {},
        [(2, 32, "tanh"), (2, 16, "gelu"), (3, 16, "sin"), (4, 64, "silu")],
    ),
    "`KPINN`": (
        epikoop.KPINN,
        "mpox/kpinn",
        {},
        [(2, 64, "sin"), (3, 32, "tanh"), (3, 16, "silu"), (4, 16, "gelu")],
    ),
    "`KPINN`, `latent: flow`": (
        epikoop.KPINN,
        "mpox/kpinn",
        {"model.latent": "flow"},
        [(2, 32, "tanh"), (2, 16, "silu"), (3, 64, "gelu"), (4, 16, "sin")],
    ),
    "`FractionalPINN`": (
        epikoop.FractionalPINN,
        "mpox/fractional",
        {},
        [(2, 16, "silu"), (3, 32, "gelu"), (4, 64, "tanh"), (4, 16, "sin")],
    ),
}


def command(config, keys):
    """The estimates, the status and the CPU seconds of `epikoop train`."""
    flags = [word for key, value in keys.items() for word in (f"--{key}", value)]
    with TemporaryDirectory() as scratch:
        out = Path(scratch, "run")
        cost = run(*EPIKOOP, "train", "--config", config, *flags, "--out", out)
        results = json.loads((out / "results.json").read_text("utf-8"))
    estimates = {name: row["estimate"] for name, row in results["parameters"].items()}
    return estimates, results["status"], cost.seconds


def untrained(method, config, keys):
    """The estimates and the status if the hidden layers stay as they start, and the last layer is solved."""

    class Untrained(method):
        def _usual_directions(self, outputs):
            return 0

        def refine(self):
            return False

    flow = {"model.latent": "flow"} if method is epikoop.KPINN else {}  # the operator has no hidden layers
    overrides = keys | flow | LAST_STAGE_ALONE | ONE_START
    found = epikoop.fit(config=config, overrides=overrides, subclass=Untrained)
    return found.parameters.estimate.to_dict(), found.status


def gap(estimates, status, best):
    largest = max(abs(estimates[name] / value - 1) for name, value in best.items())
    return f"{largest:.0e}" + ("" if status == "converged" else f", `{status}`")


def measure() -> list[dict]:
    rows = []
    for name, (method, config, keys, shapes) in METHODS.items():
        best, _, usual_seconds = command(config, NOISY | keys)
        for depth, width, activation in shapes:
            deep = NOISY | keys | {"model.hidden": [width] * depth, "model.activation": activation}
            estimates, status, seconds = command(config, deep)
            rows.append(
                {
                    "Method": name,
                    "Layers": f"{depth} of {width}",
                    "Activation": activation,
                    "Largest gap": gap(estimates, status, best),
                    "CPU time over the default's": f"{seconds / usual_seconds:.1f}",
                    "Largest gap, untrained": gap(*untrained(method, config, deep), best),
                }
            )
            print(*rows[-1].values(), flush=True)
    return rows
