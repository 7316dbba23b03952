"""The base of every block of settings: checked on creation, with errors in plain words."""

import reprlib
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from epikoop.errors import InputError, suggest


class FaultAt(ValueError):
    """For a validator of a whole block, when the fault lies in one of its keys."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


class Options(BaseModel):
    """Immutable settings. A validator rejects a value by raising `ValueError` with the remedy."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any], place: str = "") -> Self:
        """Check `values`, which stand under the key `place` of a config."""
        try:
            return cls.model_validate(values)
        except ValidationError as failure:
            # Of a union's branches, the one that got deepest is the one the user meant.
            error = max(failure.errors(), key=lambda error: len(error["loc"]))
        path = [str(part) for part in error["loc"] if "[" not in str(part)]
        key = ".".join(filter(None, [place, *path]))
        if error["type"] == "extra_forbidden":
            raise InputError(f"{key}: unknown key. {suggest(path[-1], _keys_at(cls, path[:-1]))}")
        if error["type"] == "value_error":
            problem = error["ctx"]["error"]
            key = ".".join(filter(None, [key, problem.key if isinstance(problem, FaultAt) else ""]))
            raise InputError(": ".join(filter(None, [key, str(problem)])))
        if error["type"] == "missing":
            raise InputError(f"{key}: this key is required. Add it.")
        raise InputError(
            f"{key}: {error['msg'].replace('Input should', 'must')}, not {reprlib.repr(error['input'])}."
        )

    def plain(self) -> dict[str, Any]:
        """The settings as strings, numbers, lists and dicts, fit for YAML and checkpoints."""
        return self.model_dump(mode="json", by_alias=True)


def check_names(key: str, given: Iterable[str], known: Collection[str]) -> None:
    """For a validator: the names under `key` must be the model's."""
    for name in given:
        if name not in known:
            raise ValueError(f"{key} has {name!r}, which the model lacks. {suggest(name, known)}")


def _keys_at(block: type[BaseModel], path: list[str]) -> list[str]:
    for part in path:
        if part in block.model_fields:
            block = _block_in(block.model_fields[part].annotation) or block
    return [field.alias or name for name, field in block.model_fields.items()]


def _block_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_block_in, get_args(annotation))), None)
