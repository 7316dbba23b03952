"""`epikoop simulate`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from epikoop.cli.arguments import add_config
from epikoop.errors import InputError
from epikoop.runs.config_file import parse_overrides, read_config


def add_arguments(parser: ArgumentParser) -> None:
    add_config(parser, default="mpox/kpinn")
    parser.epilog = (
        "Set its keys as --data.simulation.noise 0.05, --data.simulation.rates.beta 0.3, --seed_everything N."
    )
    parser.add_argument("--runs", type=int, metavar="N", help="so many at once, told apart by a column `run`")
    parser.add_argument("--out", type=Path, help="the CSV file; by default the standard output")
    parser.add_argument("--overwrite", action="store_true", help="replace the file in --out")


def run(arguments: Namespace) -> int:
    import pandas as pd

    from epikoop.data.simulation import Simulation
    from epikoop.files import csv_text, write_csv

    overrides = parse_overrides(arguments.overrides)
    for key in overrides:
        if not key.startswith(("data.simulation", "model.dynamics", "seed_everything")):
            raise InputError(f"--{key}: a simulation has no such key. Write --data.simulation.KEY.")
    config = read_config(arguments.config, overrides)
    keys = (config.get("data") or {}).get("simulation")
    seed = str(config.get("seed_everything", 0))
    if not isinstance(keys, dict):
        raise InputError(f"{arguments.config} has no data.simulation. Add one, or use --config mpox/kpinn.")
    if not seed.isdecimal():
        raise InputError(f"seed_everything: must be a whole number from 0 up, not {seed!r}.")
    dynamics = config.get("model", {}).get("init_args", {}).get("dynamics", "SEIRD")
    if arguments.runs is not None and arguments.runs < 1:
        raise InputError(f"--runs: must be 1 or more, not {arguments.runs}.")
    simulation = Simulation.parse({"dynamics": dynamics, **keys}, "data.simulation")
    tables = [
        pd.DataFrame({name: pd.Series(values, times.round(9)) for name, (times, values) in observed.items()})
        for observed in simulation.observe_runs(arguments.runs or 1, int(seed))
    ]
    table = tables[0].rename_axis("t").reset_index()
    if arguments.runs:
        heading = "run_" if "run" in table else "run"
        table = pd.concat(dict(enumerate(tables, 1)), names=[heading, "t"]).reset_index()
    if arguments.out is None:
        print(csv_text(table), end="")
    elif arguments.out.exists() and not arguments.overwrite:
        raise InputError(f"{arguments.out} exists. Replace it with --overwrite, or choose another --out.")
    else:
        write_csv(arguments.out, table)
    return 0
