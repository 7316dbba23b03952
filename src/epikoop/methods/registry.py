"""The methods that a config or a checkpoint may name. Nothing else is ever imported for them."""

from typing import Any

from epikoop.errors import InputError, suggest
from epikoop.methods.edmd import EDMD
from epikoop.methods.fractional_pinn import FractionalPINN
from epikoop.methods.kpinn import KPINN
from epikoop.methods.least_squares import LeastSquares
from epikoop.methods.method import Method
from epikoop.methods.pinn import PINN
from epikoop.migrations import upgraded_method

METHODS: dict[str, type[Method]] = {
    method.__name__: method for method in (KPINN, PINN, FractionalPINN, LeastSquares, EDMD)
}


def named(class_path: str) -> type[Method]:
    name = class_path.removeprefix("epikoop.")
    if name not in METHODS:
        raise InputError(f"model.class_path: unknown method {class_path!r}. {suggest(name, METHODS)}")
    return METHODS[name]


def snapshot(method: Method) -> dict[str, Any]:
    """The part of a checkpoint that `restore` needs."""
    checkpoint = {"state_dict": {name: tensor.clone() for name, tensor in method.state_dict().items()}}
    method.on_save_checkpoint(checkpoint)
    return checkpoint


def restore(checkpoint: dict[str, Any]) -> Method:
    name, version = checkpoint["epikoop"]["method"], checkpoint["epikoop"]["format"]
    kind = named(name)
    stored = upgraded_method(name, checkpoint["hyper_parameters"], version)
    # A user's subclass may have hyperparameters of its own.
    method = kind(**{key: value for key, value in stored.items() if key in kind.Options.model_fields})
    method.on_load_checkpoint(checkpoint)
    try:
        method.load_state_dict(checkpoint["state_dict"])
    except RuntimeError:
        raise InputError(
            f"the checkpoint's weights are not those of a {name}. If a subclass wrote it, use that class's "
            "load_from_checkpoint."
        ) from None
    return method
