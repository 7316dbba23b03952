"""Other models' forecasts, renumbered by their dates so that horizon 1 is the first week without data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import pandas as pd

from epikoop.errors import InputError, listed
from epikoop.hubs import calendar, formats
from epikoop.hubs.scores import last_seen

_SUFFIXES = (".csv", ".gz", ".parquet")
_OWN = "epikoop"
_MARGIN = timedelta(weeks=3)  # no round lies further than this from its cut-off


@dataclass
class Rivals:
    """The forecasts to compare with. `read_rivals` makes them."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # by model
    from_folders: set[str] = field(default_factory=set)  # the models that the user did not name one by one
    deadlines: dict[date, date] = field(default_factory=dict)  # by cut-off, the last day of usable data
    alignments: dict[str, list[str]] = field(default_factory=dict)  # in words, with the models of each

    def describe(self) -> list[str]:
        """A sentence for each way in which horizons were aligned."""
        return [f"Alignment of {listed(models)}: {words}" for words, models in self.alignments.items()]


def read_rivals(
    paths: Sequence[Path],
    first: date | None = None,
    last: date | None = None,
    first_horizon: int | None = None,
) -> Rivals:
    """The forecasts in files and in `model-output` folders, whose files far outside the dates are not read.

    `first_horizon` is the files' horizon for the first week without data. By default their dates tell it.
    """
    parts: dict[str, list[pd.DataFrame]] = {}
    named: set[str] = set()
    for path in paths:
        for table in _in_folder(path, first, last) if path.is_dir() else [_read(path)]:
            for model, rows in table.groupby("model"):
                parts.setdefault(str(model), []).append(rows)
                if not path.is_dir():
                    named.add(str(model))
    rivals = Rivals(from_folders=set(parts) - named)
    for model in sorted(parts):
        _add(rivals, model, pd.concat(parts.pop(model), ignore_index=True), first_horizon)
    return rivals


def _in_folder(folder: Path, first: date | None, last: date | None) -> Iterator[pd.DataFrame]:
    if (folder / "forecast.csv").is_file():  # a run or a backtest
        yield _read(folder / "forecast.csv")
        return
    folder = folder / "model-output" if (folder / "model-output").is_dir() else folder
    earliest = str(first - _MARGIN) if first else "0"
    latest = str(last + _MARGIN) if last else "9"
    found = False
    for path in sorted([*folder.glob("[!.]*"), *folder.glob("[!.]*/[!.]*")]):
        day, _ = formats.date_and_model(path)
        if day and earliest <= day <= latest and path.suffix in _SUFFIXES:
            try:
                yield _read(path)
            except formats.NoQuantiles:  # some teams forecast only trends or peaks
                continue
            found = True
    if not found:
        raise InputError(
            f"--compare: {folder} has no quantile forecasts for these dates in files named DATE-MODEL.csv "
            "or .parquet. Give a hub's model-output folder, or the files themselves."
        )


def _read(path: Path) -> pd.DataFrame:
    table = formats.read_forecasts(path)
    # Our own reference_date is the cut-off, and FluSight's a week later. Its horizons end at 3.
    ours = (
        formats.date_and_model(path)[0] is None
        and (table["dated_by"] == "reference_date").all()
        and table["horizon"].min() == 1
        and table["target"].str.fullmatch(r"inc \S+").all()
        and (path.name.startswith("forecast.") or table["horizon"].max() > 3)
    )
    return table.assign(dated_by=_OWN) if ours else table


def _add(rivals: Rivals, model: str, table: pd.DataFrame, first_horizon: int | None) -> None:
    horizons = set(table["horizon"])
    aligned = []
    days_after = (pd.to_datetime(table["round_date"]) - last_seen(table)).dt.days.fillna(0).astype(int)
    for (column, days), rows in table.groupby([table["dated_by"], days_after]):
        first = _first_unseen(str(column), days, horizons) if first_horizon is None else first_horizon
        rows = rows.assign(horizon=rows["horizon"] + 1 - first)
        aligned.append(rows[rows["horizon"] >= 1])  # the rest are nowcasts
        wait = int(days + 7 * (1 - first))  # from the cut-off to the round's date
        rivals.alignments.setdefault(_in_words(str(column), wait, first), []).append(model)
        for cut_off in last_seen(rows).drop_duplicates().dt.date:
            # FluSight's reference date lies after its deadline, and what is published then is too late.
            deadline = cut_off + timedelta(wait if wait > 7 else 6)
            rivals.deadlines[cut_off] = min(deadline, rivals.deadlines.get(cut_off, deadline))
    table = pd.concat(aligned)
    # A team that sent two forecasts for one round meant the later.
    newest = table.groupby(formats.TASK_KEY)["round_date"].transform("max")
    table = table.loc[~(table["round_date"] < newest), formats.COLUMNS]
    rivals.tables[model] = formats.unique(table, [*formats.FORECAST_KEY, "quantile"], "--compare")


def _first_unseen(column: str, days_after: int, horizons: set[int]) -> int:
    if column == _OWN:
        return 1
    if not column:  # a hub that has horizon -1 as well as 4 is RespiCast
        return 0 if 0 in horizons and not {-1, 4} <= horizons else 1
    return calendar.first_unseen(days_after, column, horizons)


def _in_words(column: str, wait: int, first: int) -> str:
    if not column:
        data = "no column dates the forecasts, so this is a guess (see --first-horizon)"
    elif wait:
        data = f"the data end {abs(wait)} day(s) {'before' if wait > 0 else 'after'} the {column}"
    else:
        data = f"the data end on the {'reference_date' if column == _OWN else column}"
    return f"horizon {first} there is 1 week ahead here; {data}."
