"""Writing files so that a crash or a full disk never leaves half of one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once it is written whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def numbered_folder(parent: Path, prefix: str) -> Path:
    """Create `parent/prefix_N` with the lowest N that nobody has taken."""
    parent.mkdir(parents=True, exist_ok=True)
    number = 0
    while True:
        try:
            (folder := parent / f"{prefix}_{number}").mkdir()
        except FileExistsError:
            number += 1
        else:
            return folder


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def csv_text(table: "pd.DataFrame") -> str:
    """`table` as CSV in which no cell or heading is a formula to a spreadsheet."""
    texts = table.select_dtypes(exclude=["number", "datetime", "bool"])
    safe = table.assign(**{name: texts[name].map(_defuse) for name in texts})
    return safe.rename(columns=_defuse).to_csv(index=False, lineterminator="\n")


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    write_text(path, csv_text(table))


def _defuse(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell
