"""`epikoop reproduce`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from epikoop.cli.arguments import add_executor, check_executor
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
    check_executor(arguments)

    from epikoop.reading.headings import JHU_FILES, LOOKUPS

    files = (*JHU_FILES, LOOKUPS[0])
    remedy = "\n  ".join(["a folder with these files of https://github.com/CSSEGISandData/COVID-19:", *files])
    if arguments.jhu and not all((arguments.jhu / name).is_file() for name in files):
        raise InputError(f"--data.path: {arguments.jhu} must be {remedy}")

    from epikoop.papers.reproduce import reproduce
    from epikoop.runs.folder import LOGS

    folder = arguments.out or LOGS / ("papers_quick" if arguments.quick else "papers")
    failures = reproduce(
        names, folder, arguments.jhu, arguments.quick, arguments.workers, arguments.scheduler
    )
    for failure in failures:
        print(f"Failed: {failure}")
    if not arguments.jhu and names != ["sirsd"]:
        print(f"The countries were left out. To add them, run this again and give --data.path {remedy}")
    print("Results:", *(folder / name / "index.md" for name in names), sep="\n  ")
    return int(bool(failures))
