"""`epikoop evaluate`, and `python evaluate.py`."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from epikoop.cli.arguments import add_user_code
from epikoop.cli.screen import show_table
from epikoop.errors import InputError

_OF_A_RUN = ("config.yaml", "checkpoints", "results.json")
_WRITTEN = ("report.html", "metrics.csv", "figures")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="a run folder or a checkpoint")
    parser.add_argument(
        "--out",
        type=Path,
        help="where the report and metrics.csv go; by default a single run's own folder, "
        "or else a new one under lightning_logs/",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier report in --out")
    add_user_code(parser, trains=False)


def run(arguments: Namespace) -> int:
    paths = list({path.resolve(): path for path in arguments.runs}.values())
    own = paths[0] if len(paths) == 1 and paths[0].is_dir() else None
    folder = arguments.out or own
    if folder and not (own and folder.resolve() == own.resolve()):
        _check_free(folder, arguments.overwrite)

    from epikoop.files import write_csv
    from epikoop.report import tables
    from epikoop.report.page import write_report
    from epikoop.runs.folder import claimed, new_folder
    from epikoop.runs.run import load
    from epikoop.runs.user_code import UserCode

    code = UserCode.imported(arguments.subclass)
    fits = {name: load(path)._fit for name, path in zip(_names(paths), paths, strict=True)}
    for name, path in zip(fits, paths, strict=True):  # a subclass's run may stand beside any others
        if code.name and fits[name].method.absent_subclass == code.name:
            fits[name] = load(path, subclass=code.subclass)._fit
    rows: list[list[str]] = []
    for title, section in tables.side_by_side(fits).items():
        if rows:
            rows += [[], [title]]
        rows += [[f"  {label}", *cells] for label, cells in section.iterrows()]
    show_table(["", *fits], rows)
    for name, fit in fits.items():
        for warning in fit.warnings:
            print(f"Warning, {name}: {warning}")

    folder = folder or new_folder("comparison")
    with claimed(folder, resume=True, overwrite=False):
        write_csv(folder / "metrics.csv", tables.metrics(fits))
        write_report(fits, folder)
    print(f"Results: {folder / 'metrics.csv'}  (open {folder / 'report.html'})")
    return 0


def _check_free(folder: Path, overwrite: bool) -> None:
    if any((folder / name).exists() for name in _OF_A_RUN):
        raise InputError(f"--out: {folder} holds a run, whose report would be lost. Choose another folder.")
    if not overwrite and (taken := [name for name in _WRITTEN if (folder / name).exists()]):
        raise InputError(
            f"--out: {folder} already holds {taken[0]}. Replace it with --overwrite, or choose another --out."
        )


def _names(paths: list[Path]) -> list[str]:
    """Each path's last part, or where that is not enough to tell runs apart, as much as it takes."""
    whole = [path.resolve() for path in paths]
    short = [
        f"{path.parents[1].name}/{path.name}" if path.parent.name == "checkpoints" else path.name
        for path in whole
    ]
    if len(set(short)) == len(short):
        return short
    shared = os.path.commonpath([path.parent for path in whole])
    return [path.relative_to(shared).as_posix() for path in whole]
