"""The entries that a checkpoint must have. What they hold is checked by those who read them."""

from typing import Any

from pydantic import BaseModel, ValidationError


class _Rival(BaseModel):
    excess: float
    coefficients: list[float]


class _Sketch(BaseModel):
    step: int
    curves: dict[str, tuple[list[float], list[float]]]


class _Schedule(BaseModel):
    index: int
    rollbacks: int
    failure: str | None
    position: dict[str, Any]
    endings: list[dict[str, Any]]
    history: list[dict[str, Any]]
    sketches: list[_Sketch] = []
    starts: int | None = None
    rivals: list[_Rival] = []


class _Fit(BaseModel):
    method: str
    subclass: str | None = None
    observations: dict[str, Any]
    schedule: _Schedule
    grid: dict[str, float | list[float]] = {}


class _Learner(BaseModel):
    record: dict[str, Any]


class _Data(BaseModel):
    background: dict[str, Any]


class _Model(BaseModel):
    class_path: str
    init_args: dict[str, Any]


class _Config(BaseModel):
    model: _Model
    intervals: dict[str, Any]


class _Run(BaseModel):
    config: _Config


class _Checkpoint(BaseModel):
    state_dict: dict[str, Any]
    hyper_parameters: dict[str, Any]


class _OfLearner(_Checkpoint):
    epikoop: _Learner


class _OfFit(_Checkpoint):
    epikoop: _Fit
    # These may be absent: a user's own Trainer writes no run, and with `save_weights_only` no data.
    EpidemicData: _Data = None  # type: ignore[assignment]
    epikoop_run: _Run = None  # type: ignore[assignment]


def is_of_learner(checkpoint: dict[str, Any]) -> bool:
    return checkpoint["epikoop"].get("method") == "Seasonal"


def faulty_entry(checkpoint: dict[str, Any]) -> str | None:
    """The first entry that is missing or of the wrong kind, as a dotted key."""
    layout = _OfLearner if is_of_learner(checkpoint) else _OfFit
    try:
        layout.model_validate(checkpoint)
    except ValidationError as failure:
        return ".".join(map(str, failure.errors()[0]["loc"]))
    return None
