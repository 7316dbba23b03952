"""The models that have a name."""

from typing import Any


def _declare(compartments: str, *flows: str) -> dict[str, Any]:
    return {
        "compartments": tuple(compartments),
        "dead": ("d",) if "d" in compartments else (),
        "flows": [
            {"source": source, "target": target, "rate": rate, "infectors": infectors}
            for source, target, rate, *infectors in map(str.split, flows)
        ],
    }


BUILT_IN = {
    "SIR": _declare("sir", "s i beta i", "i r gamma"),
    "SIRSD": _declare("sird", "s i beta i", "i r gamma", "i d mu", "r s omega"),
    "SEIRD": _declare("seird", "s e beta i", "e i sigma", "i r gamma", "i d mu"),
    "SEIRSD": _declare("seird", "s e beta i", "e i sigma", "i r gamma", "i d mu", "r s omega"),
}
