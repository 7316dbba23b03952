"""Results as short tables on the terminal."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

from epikoop.inference.parameters import label
from epikoop.inference.verdicts import VERDICTS

if TYPE_CHECKING:
    from epikoop.inference.fit import Fit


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


def show_estimates(fit: "Fit") -> None:
    for warning in fit.warnings:
        print(f"Warning: {warning}")
    rows = [
        (label(fit.method, name), row.estimate, row.lower, row.upper, VERDICTS[row.verdict])
        for name, row in fit.parameters.iterrows()
    ]
    if rows:
        show_table(["parameter", "estimate", "95% from", "to", "verdict"], rows)
    for first, second, correlation in fit.trade_offs:
        print(f"{first} and {second} trade off against each other (correlation {correlation:+.2f}).")
    for remark in fit.background.remarks:
        print(f"Data: {remark}")
    print(f"Status: {fit.status}")
