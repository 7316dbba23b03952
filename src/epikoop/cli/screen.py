"""Results as short tables on the terminal."""

from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table


def show_table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    table = Table(*headings, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*(_shown(cell) for cell in row))
    # Wide enough that no figure is ever cut short, and users' names are never markup.
    Console(markup=False, highlight=False, emoji=False, width=500).print(table)


def _shown(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:,.0f}" if 1000 <= abs(cell) < 1e12 else f"{cell:.5g}".replace("nan", "")
