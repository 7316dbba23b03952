"""`epikoop train`, and `python train.py`."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from epikoop.cli.arguments import add_config
from epikoop.errors import InputError
from epikoop.runs.config_file import parse_overrides


def add_arguments(parser: ArgumentParser) -> None:
    add_config(parser, default=None)
    parser.add_argument("--out", type=Path, help="the run folder; by default a new one under lightning_logs/")
    parser.add_argument("--resume", action="store_true", help="continue the run in --out, or start it")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in --out")
    parser.add_argument("--ckpt_path", type=Path, help="continue from this checkpoint")
    parser.add_argument(
        "--print_config", action="store_true", help="print every key with its value, and stop"
    )


def run(arguments: Namespace) -> int:
    name = arguments.config or (arguments.out / "config.yaml" if arguments.resume and arguments.out else None)
    if name is None:
        raise InputError(
            "--config is required. Try --config mpox/kpinn, or --config surveillance with your data."
        )
    overrides = parse_overrides(arguments.overrides)

    from epikoop.cli.screen import show_estimates
    from epikoop.runs.config import Config
    from epikoop.runs.execute import in_folder
    from epikoop.training.checkpoints import Interrupted

    config = Config.load(name, overrides)
    if arguments.print_config:
        print(config.yaml(), end="")
        return 0
    try:
        result, folder = in_folder(
            config, arguments.out, arguments.resume, arguments.overwrite, arguments.ckpt_path
        )
    except Interrupted as stop:
        print(f"{stop} Continue with: --out {stop.folder} --resume", file=sys.stderr)
        return 128 + stop.signal
    show_estimates(result._fit)
    print(f"Results: {folder}  (open {folder / 'report.html'})")
    return int(result.status == "failed")
