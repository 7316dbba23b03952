"""Arguments that several commands take."""

from argparse import ArgumentParser, Namespace

from epikoop.errors import InputError


def add_config(parser: ArgumentParser, default: str | None) -> None:
    parser.add_argument(
        "-c", "--config", default=default, help="a YAML file, or a packaged config such as mpox/kpinn"
    )
    parser.set_defaults(overrides=[])
    parser.epilog = (
        "Any key of the config can be set as --KEY VALUE: --data.path FILE, --data.location NAME, "
        "--data.population N, --data.start DATE, --data.end DATE, --data.horizon DAYS, "
        "--data.columns '{cases: COLUMN}', --model PINN, --model.rates.gamma 0.2, --seed_everything N. "
        "`epikoop train --config F --print_config` lists them all."
    )


def add_user_code(parser: ArgumentParser, trains: bool) -> None:
    parser.add_argument("--subclass", metavar="MODULE.CLASS", help="your own class, which extends a method")
    if trains:
        meaning = "a Lightning callback that needs no arguments; may be repeated"
        parser.add_argument("--callback", action="append", default=[], metavar="MODULE.CLASS", help=meaning)


def add_executor(parser: ArgumentParser) -> None:
    parser.add_argument("--workers", type=int, help="local processes; by default one a core")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def check_executor(arguments: Namespace) -> None:
    """Before the slow imports, and before anything is written."""
    if arguments.workers is not None and arguments.workers < 1:
        raise InputError(f"--workers: must be at least 1, not {arguments.workers}.")
