"""The report: one page that needs no other file, for a run or a comparison."""

from base64 import b64encode
from collections import Counter
from pathlib import Path
from typing import Any

from epikoop.files import write_text
from epikoop.inference.fit import Fit
from epikoop.model.groups import plain_name
from epikoop.report import by_group, equations, memory, tables
from epikoop.report.diagram import diagram
from epikoop.report.figures import overlay
from epikoop.report.findings import findings
from epikoop.report.style import save
from epikoop.report.templates import render
from epikoop.report.wording import day

_OF_RESULTS = ("fit", "nowcast", "r_eff", "hidden", "rates", "fit_by_group", "r_eff_by_group", "mixing")
FIGURES = (*_OF_RESULTS, "networks", "losses", "parameters", "spectrum", "growth")


def write_report(fits: dict[str, Fit], folder: Path) -> dict[str, Path]:
    """Write report.html, and its figures as files too. Returns those that are PNG."""
    paths = {name: save(figure, folder / "figures" / f"{name}.png") for name, figure in overlay(fits).items()}
    for name in set(FIGURES) - set(paths):  # of a run that this one replaces
        (folder / "figures" / f"{name}.png").unlink(missing_ok=True)
    runs = [_describe(name, fit) for name, fit in fits.items()]
    for at, run in enumerate(runs, 1):
        name = "flows.svg" if len(runs) == 1 else f"flows_{at}.svg"
        if run["diagram"]:
            write_text(folder / "figures" / name, run["diagram"])
    page = render(
        "report/page.html",
        runs=runs,
        images={name: b64encode(path.read_bytes()).decode() for name, path in paths.items()},
        tables=tables,
        by_group=by_group,
        memory=memory,
        fits=fits,
    )
    write_text(folder / "report.html", page)
    return paths


def _describe(name: str, fit: Fit) -> dict[str, Any]:
    observations, options, model = fit.method.observations, fit.method.options, fit.method.drivers.declared
    steps = Counter[str]()
    observed = [plain_name(stream.name) for stream in observations.streams]
    for ending in fit.method.schedule.endings:
        steps[ending["stage"]] += ending["steps"]
    return {
        "steps": ", ".join(f"{stage} {taken:,}" for stage, taken in steps.items()),
        "name": name,
        "fit": fit,
        "method": type(fit.method).__name__,
        "observations": observations,
        "window": f"{day(fit, 0)} to {day(fit, observations.last_day)}",
        "findings": findings(fit),
        "diagram": diagram(model, observed, births=bool(options.demography)) if model.flows else "",
        "equations": equations.lines(model, options.initial_state, options.has_order),
        "model": model,
    }
