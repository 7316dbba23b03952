"""A finished run's results, kept in its last checkpoint, so that it opens with the numbers that it had."""

from typing import Any

import pandas as pd
import torch

from epikoop.inference.fit import Fit

KEY = "epikoop_results"
_TABLES = ("parameters", "trajectory", "fitted", "forecast", "spectrum")


def stored(fit: Fit) -> dict[str, Any]:
    """As tensors and plain values, which torch loads without running code."""
    tables = {name: getattr(fit, name) for name in _TABLES}
    return {
        "tables": {name: _plain(table) for name, table in tables.items() if table is not None},
        "networks": {name: _plain(table) for name, table in fit.networks.items()},
        "warnings": list(fit.warnings),
        "trade_offs": [(one, other, float(value)) for one, other, value in fit.trade_offs],
        "metrics": fit.metrics,
    }


def put_back(fit: Fit, results: dict[str, Any]) -> None:
    """In place of those that were just computed. Raises a `ValueError` if they are damaged."""
    try:
        found: dict[str, Any] = {name: _table(results["tables"].get(name)) for name in _TABLES}
        found["networks"] = {name: _table(table) for name, table in results.get("networks", {}).items()}
        found["warnings"] = list(results["warnings"])
        found["trade_offs"] = [(one, other, value) for one, other, value in results["trade_offs"]]
        found["metrics"] = dict(results["metrics"])
    except (KeyError, TypeError, AttributeError) as fault:
        raise ValueError(fault) from None
    vars(fit).update(found)


def _plain(table: pd.DataFrame) -> dict[str, Any]:
    index = table.index.name
    table = table.reset_index() if index else table
    columns = {
        name: torch.tensor(values.to_numpy()) if values.dtype.kind in "fib" else values.astype(str).tolist()
        for name, values in table.items()
    }
    return {"index": index, "columns": columns, "dtypes": table.dtypes.astype(str).to_dict()}


def _table(plain: dict[str, Any] | None) -> pd.DataFrame | None:
    if plain is None:
        return None
    table = pd.DataFrame(
        {name: v.numpy() if isinstance(v, torch.Tensor) else v for name, v in plain["columns"].items()}
    )
    table = table.astype({name: kind for name, kind in plain["dtypes"].items() if kind != "str"})
    return table.set_index(plain["index"]) if plain["index"] else table
