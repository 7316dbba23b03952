"""Making the fits of some papers, and writing their tables and figures."""

from pathlib import Path
from types import ModuleType

import pandas as pd

from epikoop.data.reading.options import ReadOptions
from epikoop.data.reading.source import Source
from epikoop.files import write_csv
from epikoop.papers.cases import Task, fit_all
from epikoop.papers.exhibits import write
from epikoop.runs.folder import claimed

_QUICK = "This is the quick form, with one seed and next to no training as printed. Do not quote it.\n"


def reproduce(
    papers: dict[str, ModuleType],
    folder: Path,
    jhu: Path | None,
    quick: bool,
    workers: int | None,
    scheduler: str | None,
) -> tuple[pd.DataFrame, int]:
    """The labels and status of each fit, and how many were left out for want of the `jhu` files."""
    cases = [(name, case, case.config()) for name, paper in papers.items() for case in paper.cases(quick)]
    # Read here and sent along, so that bad files show at once and a cluster needs no copy of them.
    source = Source(jhu, ReadOptions()) if jhu else None
    places = dict.fromkeys(config.data.location for *_, config in cases if config.data.location)
    readings = {place: source.select(place) for place in places} if source else {}
    possible = [case for case in cases if case[2].data.location in (None, *readings)]
    tasks = [Task(config, readings.get(config.data.location or "")) for *_, config in possible]

    outcomes = []
    with claimed(folder, resume=True, overwrite=False):
        records = fit_all(tasks, folder / "fits", workers, scheduler)
        for name, paper in papers.items():
            own = [
                (c.labels, record) for (of, c, _), record in zip(possible, records, strict=True) if of == name
            ]
            fits = pd.DataFrame([labels | record for labels, record in own])
            if own:
                write_csv(
                    folder / name / "fits.csv", fits.drop(columns=["curves", "history"], errors="ignore")
                )
            write(paper.results(fits, quick), f"# {paper.__doc__}\n" + f"\n{_QUICK}" * quick, folder / name)
            outcomes += [(name, labels, record["status"], record["warnings"]) for labels, record in own]
    return pd.DataFrame(outcomes, columns=["paper", "labels", "status", "warnings"]), len(cases) - len(
        possible
    )
