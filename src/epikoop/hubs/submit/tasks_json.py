"""A hub's tasks.json, in any schema version from 1 to 6: its rounds, and what each of them asks for."""

import json
from pathlib import Path
from typing import Any

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, ValidationError, field_validator

from epikoop.errors import InputError

_MOST_BYTES = 10_000_000
_MOST_SAMPLES = 100_000


class _Part(BaseModel):
    """Numbers in lists are read as text, and keys that we do not need are ignored."""

    model_config = ConfigDict(frozen=True, coerce_numbers_to_str=True)


class Choices(_Part):
    """The values that a column must hold, and those that it may."""

    required: list[str] = []
    optional: list[str] = []

    @property
    def allowed(self) -> list[str]:
        return [value for value in (*self.required, *self.optional) if value != "NA"]


class _Values(_Part):
    type: str = "double"
    minimum: float = float("-inf")
    maximum: float = float("inf")


class Sampling(_Part):
    """How many samples a hub takes. The rows of one sample agree in the columns `compound_taskid_set`."""

    is_required: bool = False
    min_samples_per_task: int = Field(1, ge=1, le=_MOST_SAMPLES)
    max_samples_per_task: int = Field(_MOST_SAMPLES, ge=1)
    compound_taskid_set: list[str] = ["location", "target"]
    max_length: int = 100  # of a sample's id


class OutputType(_Part):
    """Such as quantiles, with their levels as `ids`."""

    ids: Choices = Field(Choices(), validation_alias=AliasChoices("output_type_id", "type_id"))
    is_required: bool | None = None
    sampling: Sampling = Field(Sampling(), validation_alias="output_type_id_params")
    value: _Values = _Values()

    @property
    def required(self) -> bool:
        """Before version 4, a type was required if any of its ids was."""
        if self.is_required is not None:
            return self.is_required
        return bool(self.ids.required or self.sampling.is_required)


class Target(_Part):
    """What is forecast. `target_keys` holds the cells that name it in a submission."""

    target_id: str
    target_name: str = ""
    target_units: str = "count"
    target_keys: dict[str, str] = {}
    is_step_ahead: bool = True
    time_unit: str = "week"

    @field_validator("target_keys", mode="before")
    @classmethod
    def _unlisted(cls, keys: Any) -> Any:
        """Older hubs wrap each value in a list."""
        if not isinstance(keys, dict):
            return keys
        return {key: value[0] if isinstance(value, list) and value else value for key, value in keys.items()}


class ModelTask(_Part):
    """Targets that share their columns and output types."""

    task_ids: dict[str, Choices]
    output_type: dict[str, OutputType]
    target_metadata: list[Target] = []

    @property
    def targets(self) -> list[Target]:
        names = self.allowed("target")
        return self.target_metadata or [
            Target(target_id=name, target_keys={"target": name}) for name in names
        ]

    def allowed(self, column: str | None) -> list[str]:
        return self.task_ids[column].allowed if column in self.task_ids else []


class _Due(_Part):
    relative_to: str | None = None
    end: int | str | None = None


class Round(_Part):
    """One round; or with `round_id_from_variable`, one for each date in the column `round_id`."""

    round_id_from_variable: bool
    round_id: str
    model_tasks: list[ModelTask] = Field(min_length=1)
    submissions_due: _Due = _Due()


class _Hub(_Part):
    rounds: list[Round] = Field(min_length=1)


def read_rounds(path: Path) -> list[Round]:
    """The rounds of the tasks.json at `path`, or of the hub whose folder that is."""
    path = tasks_file(path)
    remedy = "Give the hub's hub-config/tasks.json, as plain text."
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"--tasks: {path} cannot be read ({error.strerror}). {remedy}") from None
    if len(content) > _MOST_BYTES:
        raise InputError(f"--tasks: {path} is over the limit of {_MOST_BYTES // 10**6} MB. {remedy}")
    try:
        return _Hub.model_validate(json.loads(content, object_pairs_hook=_without_nulls)).rounds
    except ValidationError as failure:
        error_at = failure.errors()[0]
        key = ".".join(map(str, error_at["loc"])) or "the whole"
        raise InputError(f"--tasks: {path}, {key}: {error_at['msg']}. {remedy}") from None
    except (ValueError, RecursionError):
        raise InputError(f"--tasks: {path} is not JSON. {remedy}") from None


def tasks_file(path: Path) -> Path:
    """`path`, or the tasks.json in or under it."""
    inside = (path / "tasks.json", path / "hub-config" / "tasks.json")
    return next((file for file in inside if file.is_file()), path)


def _without_nulls(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key: value for key, value in pairs if value is not None}
