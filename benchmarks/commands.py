"""Whole processes as a user starts them, with imports, checkpoints, figures and the report."""

import tempfile
from pathlib import Path

from _process import EPIKOOP, run

CONFIGS = ("kpinn", "pinn", "fractional", "least_squares", "edmd")


def measure() -> list[dict]:
    run(*EPIKOOP, "train", "--config", "mpox/pinn", "--print_config")  # brings the libraries off the disk
    rows = [{"Command": "`epikoop --help`", **run(*EPIKOOP, "--help").columns()}]
    with tempfile.TemporaryDirectory() as folder:
        for name in CONFIGS:
            cost = run(*EPIKOOP, "train", "--config", f"mpox/{name}", "--out", Path(folder, name))
            rows.append({"Command": f"`epikoop train --config mpox/{name}`", **cost.columns()})
    return rows


if __name__ == "__main__":
    print(*measure(), sep="\n")
