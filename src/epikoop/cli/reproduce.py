"""`epikoop reproduce`."""

from argparse import ArgumentParser, Namespace
from importlib import import_module
from pathlib import Path

from epikoop.cli.arguments import add_executor
from epikoop.errors import InputError, suggest

_PAPERS = ("koopman-pinn", "fractional", "sirsd")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("paper", nargs="?", metavar="PAPER", help=f"{', '.join(_PAPERS)}; by default all three")
    add("--out", type=Path, help="by default lightning_logs/papers; the fits finished there are not repeated")
    add("--data.path", dest="jhu", type=Path, metavar="FOLDER", help="the JHU files, for the countries")
    add("--quick", action="store_true", help="a minute's check that everything runs, not a reproduction")
    add_executor(parser)


def run(arguments: Namespace) -> int:
    # The longer names fractional-pinn and koopman-sirsd serve too.
    names = [name for name in _PAPERS if name in (arguments.paper or name).lower()]
    if not names:
        raise InputError(f"unknown paper {arguments.paper!r}. {suggest(arguments.paper, _PAPERS)}")
    if arguments.workers is not None and arguments.workers < 1:
        raise InputError(f"--workers: must be at least 1, not {arguments.workers}.")

    from epikoop.data.reading.headings import JHU_FILES, LOOKUPS
    from epikoop.papers.reproduce import reproduce
    from epikoop.runs.folder import LOGS

    papers = {name: import_module(f"epikoop.papers.{name.replace('-', '_')}") for name in names}
    folder = arguments.out or LOGS / ("papers_quick" if arguments.quick else "papers")
    fits, left_out = reproduce(
        papers, folder, arguments.jhu, arguments.quick, arguments.workers, arguments.scheduler
    )
    failed = fits[fits.status == "failed"]
    for fit in failed.itertuples():
        print(f"Failed: {fit.paper}, {', '.join(f'{k} {v}' for k, v in fit.labels.items())}: {fit.warnings}")
    if left_out:
        print(
            "The country tables were left out. For them, run this again with --data.path FOLDER, which holds "
            "these files of https://github.com/CSSEGISandData/COVID-19:",
            *JHU_FILES,
            LOOKUPS[0],
            sep="\n  ",
        )
    print("Results:", *(folder / name / "index.md" for name in names), sep="\n  ")
    return int(len(failed) > 0)
