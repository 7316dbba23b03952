"""Our quantiles as the output types, levels and kind of number that a hub takes."""

import pandas as pd

from epikoop.errors import InputError, listed
from epikoop.hubs.submit.tasks_json import OutputType

_OURS = {"quantile", "median", "sample"}
_WHOLE_BY_CUSTOM = {"wk inc flu hosp"}  # FluSight asks for whole numbers, though its tasks.json does not


def as_outputs(
    rows: pd.DataFrame, samples: pd.DataFrame | None, kinds: dict[str, OutputType], target: str
) -> pd.DataFrame:
    """`rows` with output_type, output_type_id and value. A median is added only if it must be."""
    others = [kind for kind in kinds if kinds[kind].required and kind not in _OURS]
    if others or not kinds.keys() & _OURS:
        asked = listed(others or kinds)
        raise InputError(
            f"output_type: the hub wants {target!r} as {asked}, and epikoop gives quantiles and samples."
        )
    parts = []
    if "quantile" in kinds:
        parts.append(_values(_at_levels(rows, kinds["quantile"]), "quantile", kinds["quantile"], target))
    if "median" in kinds and (kinds["median"].required or not parts):
        medians = rows[rows["quantile"] == 0.5].assign(output_type_id="NA")
        parts.append(_values(medians, "median", kinds["median"], target))
    if samples is not None:
        limits = kinds["sample"].value
        _values(rows, "sample", kinds["sample"], target)  # a tail may pass the limits, but no quantile
        within = samples.assign(value=samples["value"].clip(limits.minimum, limits.maximum))
        parts.append(_values(within, "sample", kinds["sample"], target))
    return pd.concat(parts)


def _at_levels(rows: pd.DataFrame, kind: OutputType) -> pd.DataFrame:
    levels = pd.to_numeric(pd.Series(kind.ids.allowed, kind.ids.allowed), errors="coerce").round(6)
    held = levels.isin(rows["quantile"].unique())
    lacking = [text for text in levels.index[~held] if text in kind.ids.required or not held.any()]
    if lacking or not held.any():
        raise InputError(
            f"output_type_id: the hub asks for the quantiles {listed(lacking)}, and epikoop has only "
            "0.01, 0.025, 0.05, 0.1, ..., 0.95, 0.975 and 0.99."
        )
    rows = rows[rows["quantile"].isin(levels)]
    return rows.assign(output_type_id=rows["quantile"])


def _values(rows: pd.DataFrame, kind: str, rules: OutputType, target: str) -> pd.DataFrame:
    limits = rules.value
    values = rows["value"]
    if limits.type == "integer" or target in _WHOLE_BY_CUSTOM:
        values = values.round().astype(int)
    if not (inside := values.between(limits.minimum, limits.maximum)).all():
        raise InputError(
            f"value: {target!r} must lie from {limits.minimum:g} to {limits.maximum:g}, but the forecast has "
            f"{values[~inside].iloc[0]:g} for {rows['location'][~inside].iloc[0]}. Check --target."
        )
    return rows.assign(output_type=kind, value=values)
