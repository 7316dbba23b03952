"""The methods that a config or a checkpoint may name. Nothing else is ever imported for them."""

import inspect
from collections.abc import Mapping
from typing import Any

from epikoop.errors import InputError, listed, suggest
from epikoop.methods.edmd import EDMD
from epikoop.methods.fractional_pinn import FractionalPINN
from epikoop.methods.kpinn import KPINN
from epikoop.methods.least_squares import LeastSquares
from epikoop.methods.method import Method
from epikoop.methods.pinn import PINN
from epikoop.migrations import upgraded_method
from epikoop.training.lazy import ours_behind, subclass_name

_CLASS = "class"

METHODS: dict[str, type[Method]] = {
    method.__name__: method for method in (KPINN, PINN, FractionalPINN, LeastSquares, EDMD)
}


def named(class_path: str) -> type[Method]:
    name = class_path.removeprefix("epikoop.")
    if name not in METHODS:
        raise InputError(f"model.class_path: unknown method {class_path!r}. {suggest(name, METHODS)}")
    return METHODS[name]


def parent_of(subclass: Any) -> type[Method]:
    if not isinstance(subclass, type) or ours_behind(subclass) not in METHODS.values():
        raise InputError(f"subclass: give a class, not an instance, that extends one of {listed(METHODS)}.")
    return ours_behind(subclass)


def made(kind: type[Method], arguments: Mapping[str, Any]) -> Method:
    """A subclass may have arguments of its own, and need not pass on all of ours."""
    options = {key: value for key, value in arguments.items() if key in kind.Options.model_fields}
    if not subclass_name(kind):
        return kind(**options)
    accepted = inspect.signature(kind).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    try:
        method = kind(**{key: value for key, value in arguments.items() if takes_all or key in accepted})
    except TypeError as error:
        raise InputError(
            f"{kind.__name__} cannot be made from its options: {error}. Give its own arguments defaults, "
            "and pass **options on to super().__init__ unchanged."
        ) from None
    if not takes_all:
        method.configure(options)
    return method


def snapshot(method: Method) -> dict[str, Any]:
    """The part of a checkpoint that `restore` needs, and the class itself, which no file can hold."""
    checkpoint: dict[str, Any] = {
        "state_dict": {name: tensor.clone() for name, tensor in method.state_dict().items()}
    }
    method.on_save_checkpoint(checkpoint)
    return checkpoint | {_CLASS: type(method)}


def restore(checkpoint: dict[str, Any], subclass: type[Method] | None = None) -> Method:
    """Without its `subclass`, a fit is restored as the method that this extends."""
    name, version = checkpoint["epikoop"]["method"], checkpoint["epikoop"]["format"]
    written_by = checkpoint["epikoop"].get("subclass")
    kind = checkpoint[_CLASS] if isinstance(checkpoint.get(_CLASS), type) else subclass or named(name)
    is_known = written_by in (None, kind.__name__) if version < 3 else written_by == subclass_name(kind)
    if subclass and (parent_of(subclass) is not named(name) or not is_known):
        raise InputError(
            f"the run was fitted by {written_by or name}, and not by {kind.__name__}. Give that."
        )
    method = made(kind, upgraded_method(name, checkpoint["hyper_parameters"], version))
    method.absent_subclass = None if subclass_name(kind) else written_by
    method.on_load_checkpoint(checkpoint)
    weights = checkpoint["state_dict"]
    if method.absent_subclass:  # its own network is then missing, and ours stays at the first guess
        built = method.state_dict()
        weights = built | {
            key: value for key, value in weights.items() if key in built and value.shape == built[key].shape
        }
    try:
        method.load_state_dict(weights)
    except RuntimeError:
        raise InputError(
            f"the checkpoint's weights are not those of a {kind.__name__}. If a subclass wrote it, give that "
            "class: load(path, subclass=CLASS), or --subclass MODULE.CLASS."
        ) from None
    return method


def absence(method: Method, consequence: str) -> str:
    name = method.absent_subclass
    return (
        f"The run was fitted by your class {name}, and without it {consequence}. "
        f"Give it as --subclass MODULE.{name}, or as load(path, subclass={name})."
    )
