"""A user's own classes. They come from the caller or the command line, and never from a stored file."""

import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, Self

from lightning import Callback

from epikoop.errors import InputError
from epikoop.methods import registry
from epikoop.methods.method import Method
from epikoop.training.lazy import subclass_name


class UserCode(NamedTuple):
    subclass: type[Method] | None = None
    callbacks: tuple[Callback, ...] = ()

    @classmethod
    def imported(cls, subclass: str | None, callbacks: Sequence[str] = ()) -> Self:
        """From the words after `--subclass` and each `--callback`."""
        kind = _class(subclass, "--subclass", Method) if subclass else None
        return cls(kind, tuple(map(_callback, callbacks)))

    @property
    def name(self) -> str | None:
        return subclass_name(self.subclass) if self.subclass else None

    @property
    def overrides(self) -> dict[str, str]:
        """A subclass is fitted with the options of the method that it extends."""
        return {"model": registry.parent_of(self.subclass).__name__} if self.subclass else {}


def _callback(path: str) -> Callback:
    kind = _class(path, "--callback", Callback)
    try:
        return kind()
    except TypeError as error:
        raise InputError(f"--callback {path}: {error}. Give its arguments defaults.") from None


def _class(path: str, flag: str, parent: type) -> Any:
    module, _, name = path.rpartition(".")
    if not all(part.isidentifier() for part in (*module.split("."), name)) or name == "py":
        raise InputError(f"{flag} {path}: write MODULE.CLASS, as in survey.Surveyed for the file survey.py.")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        found = getattr(import_module(module), name, None)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{flag} {path}: {error}. Install it, or start in the folder that holds it."
        ) from None
    if not (isinstance(found, type) and issubclass(found, parent)):
        wanted = "lightning.Callback" if parent is Callback else "a method such as epikoop.PINN"
        raise InputError(f"{flag} {path}: {module} has no class {name} that extends {wanted}. Name one.")
    return found
