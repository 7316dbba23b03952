"""`epikoop train`, and `python train.py`."""

import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path

from epikoop.cli.arguments import add_config
from epikoop.errors import InputError
from epikoop.runs.config_file import parse_overrides
from epikoop.training import signals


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
    claimed: list[Path] = []

    def advice() -> str:
        if not claimed:
            return "This process wrote nothing."
        return f"Continue with: epikoop train --out {shlex.quote(str(claimed[0]))} --resume"

    with signals.exit_at_once(advice):
        return _train(arguments, claimed.append)


def _train(arguments: Namespace, on_claim: Callable[[Path], None]) -> int:
    name = arguments.config or _saved_config(arguments)
    overrides = parse_overrides(arguments.overrides)

    from epikoop.cli.screen import show_estimates
    from epikoop.runs.config import Config
    from epikoop.runs.execute import in_folder

    config = Config.load(name, overrides)
    if arguments.print_config:
        print(config.yaml(), end="")
        return 0
    result, folder = in_folder(
        config, arguments.out, arguments.resume, arguments.overwrite, arguments.ckpt_path, on_claim=on_claim
    )
    show_estimates(result._fit)
    print(f"Results: {folder}  (open {folder / 'report.html'})")
    return int(result.status == "failed")


def _saved_config(arguments: Namespace) -> Path:
    """A run that is continued brings its own config."""
    folders = [
        arguments.resume and arguments.out,
        arguments.ckpt_path and arguments.ckpt_path.absolute().parent.parent,
    ]
    for folder in filter(None, folders):
        if (folder / "config.yaml").is_file():
            return folder / "config.yaml"
    raise InputError(
        "--config is required. Try --config mpox/kpinn, or --config surveillance with your data."
    )
