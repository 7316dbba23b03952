"""The forecasts in a run's or a backtest's folder, and what its data say about them."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from epikoop.data.observations import UNNAMED
from epikoop.errors import InputError, listed
from epikoop.hubs import formats
from epikoop.reading import headings
from epikoop.reading.opening import read_cells
from epikoop.reading.options import ReadOptions
from epikoop.reading.result import Reading
from epikoop.reading.source import Source
from epikoop.runs.config_file import read_config


@dataclass
class Forecasts:
    """`table` has `formats.COLUMNS`. Nowcasts are its horizons 0 and below."""

    table: pd.DataFrame
    warnings: list[str]
    disease: str = ""
    labels: dict[str, str] = field(default_factory=dict)  # by stream, the data's own name for it
    data_folders: list[Path] = field(default_factory=list)
    source: Source | None = None  # None if the data are gone
    given_population: float | None = None
    group_sizes: dict[str, float] = field(default_factory=dict)
    paths: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)  # see `_paths`

    def population(self, location: str) -> float | None:
        if self.group_sizes:  # a location is one of the regions, or else the total
            return self.group_sizes.get(location) or sum(self.group_sizes.values())
        reading = self._reading(location)
        return self.given_population or (reading.population if reading else None)

    def per(self, stream: str) -> float | None:
        """Per how many people the data give a stream, if they hold rates. Forecasts are of people."""
        reading = self._reading(self.table["location"].iloc[0])
        return reading.per.get(stream) if reading else None

    def _reading(self, location: str) -> Reading | None:
        with suppress(InputError):
            return self.source.select(None if location == UNNAMED else location) if self.source else None
        return None


def read_folder(folder: Path) -> Forecasts:
    """What `epikoop train` or `epikoop backtest --latest` wrote in `folder`."""
    if not (folder / "forecast.csv").is_file():
        raise InputError(
            f"{folder} has no forecast.csv. Give the folder of a finished run on dated counts, "
            "or of a backtest with --latest."
        )
    files = [folder / name for name in ("forecast.csv", "nowcast.csv") if (folder / name).is_file()]
    cells = {path: _one_series_a_place(read_cells(path), folder) for path in files}
    # The nowcast of ages has no total.
    kept = [path for path in files if len(cells[path]) or path.name == "forecast.csv"]
    table = pd.concat([formats.normalise(cells[path], "", str(path)) for path in kept], ignore_index=True)
    forecasts = Forecasts(table, _warnings(folder), paths=_paths(folder))
    with suppress(OSError, ValueError, KeyError, TypeError):
        forecasts.group_sizes = dict(_results(folder)["groups"])
    if (folder / "config.yaml").is_file():
        _add_data(forecasts, folder / "config.yaml")
    return forecasts


def _paths(folder: Path) -> dict[tuple[str, str], pd.DataFrame]:
    """Those of samples.csv by location and target: a row for each path, and a column for each week's end."""
    if not (path := folder / "samples.csv").is_file():
        return {}
    try:
        cells = _one_series_a_place(read_cells(path), folder)
        cells = cells.astype({"output_type_id": int, "value": float, "target_end_date": "datetime64[s]"})
        return {
            (str(location), str(target)): rows.pivot(
                index="output_type_id", columns="target_end_date", values="value"
            )
            for (location, target), rows in cells.groupby(["location", "target"])
        }
    except (KeyError, ValueError):
        raise InputError(
            f"{path} is not as epikoop wrote it. Delete it, or fit again with --overwrite."
        ) from None


def _one_series_a_place(cells: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """Of a fit of groups: regions are locations, and of ages the total is taken."""
    if "group" not in cells:
        return cells
    config = read_config(folder / "config.yaml", {}) if (folder / "config.yaml").is_file() else {}
    column = str((config.get("data") or {}).get("group_by"))
    is_total = cells["group"] == "total"
    if headings.key(column) in headings.PLACES:
        cells = cells.assign(location=cells["group"].mask(is_total, cells["location"]))
        return cells[cells["location"] != UNNAMED].drop(columns="group")
    return cells[is_total].drop(columns="group")


def _results(folder: Path) -> dict:
    return json.loads((folder / "results.json").read_text(encoding="utf-8"))


def _warnings(folder: Path) -> list[str]:
    if (folder / "fits.csv").is_file():
        fits = read_cells(folder / "fits.csv")
        failed = fits["status"] == "failed"
        kinds = {"failed, and is left out,": failed, "gave a warning": ~failed & (fits["warnings"] != "")}
        return [
            f"The fit {what} for {listed(fits['location'][rows].unique())}; see report.html."
            for what, rows in kinds.items()
            if rows.any()
        ]
    with suppress(OSError, ValueError, KeyError, TypeError):
        return list(_results(folder)["warnings"])
    return []


def _add_data(forecasts: Forecasts, path: Path) -> None:
    """Read the data again, for their names of targets and their populations. Most hubs need neither."""
    config = read_config(path, {})
    data = config.get("data") or {}
    options = ReadOptions.parse({key: data[key] for key in data if key in ReadOptions.model_fields}, "data")
    paths = data.get("path") or []
    paths = [Path(name) for name in (paths if isinstance(paths, list) else [paths])]
    forecasts.disease = config.get("disease") or ""
    forecasts.given_population = float(data.get("population") or 0) or None
    forecasts.data_folders = [path if path.is_dir() else path.parent for path in paths]
    forecasts.labels = dict(options.columns)
    if not paths:
        return
    try:
        forecasts.source = Source(paths, options)
    except InputError as error:
        forecasts.warnings.append(f"The target and its units were not checked against the data: {error}")
    else:
        forecasts.labels |= forecasts.source.targets
