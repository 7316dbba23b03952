"""The report page."""

from pathlib import Path

from epikoop.inference.fit import Fit


def write_report(fits: dict[str, Fit], folder: Path) -> dict[str, Path]:
    return {}
