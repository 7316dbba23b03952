"""The tables, figures and page that a backtest writes once its fits are made."""

from pathlib import Path

import pandas as pd

from epikoop.files import write_csv
from epikoop.hubs import figures, report
from epikoop.hubs.backtest.scoring import Scorer
from epikoop.hubs.backtest.tasks import Archive
from epikoop.hubs.backtest.weeks import truth_of
from epikoop.hubs.formats import normalise
from epikoop.hubs.scores import summarise


def write_scores(
    folder: Path,
    scorer: Scorer,
    archive: Archive,
    outcomes: pd.DataFrame,
    forecasts: pd.DataFrame,
    warnings: list[str],
) -> tuple[pd.DataFrame, list[str]]:
    """Returns the table of summary.csv, and remarks on what was not scored."""
    scored = scorer(forecasts)
    by_horizon = summarise(scored.scores, scorer.reference, ["target", "horizon"])
    overall = summarise(scored.scores, scorer.reference).assign(horizon="all")
    summary = pd.concat([by_horizon, overall]).sort_values(["target", "model"], kind="stable")
    write_csv(folder / "scores.csv", scored.scores)
    write_csv(folder / "summary.csv", summary)
    figures.draw_backtest(scored.forecasts, scored.truth, scored.scores, scorer.reference, folder)
    report.write_backtest(folder, scorer, scored, outcomes, warnings, archive.full_names())
    return summary, scored.remarks


def write_latest(
    folder: Path,
    model: str,
    archive: Archive,
    outcomes: pd.DataFrame,
    forecasts: pd.DataFrame,
    warnings: list[str],
) -> None:
    forecasts = archive.in_own_units(normalise(forecasts, model))
    truth = truth_of(archive, outcomes["reference_date"].iloc[0])
    figures.draw_forecasts(forecasts, truth, folder)
    report.write_latest(folder, forecasts, truth, outcomes, warnings, archive.full_names())
