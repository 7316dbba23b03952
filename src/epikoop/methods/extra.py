"""The loss terms that a user's subclass adds."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch

from epikoop.errors import InputError
from epikoop.methods.options import Weights
from epikoop.model.formula import NAME

if TYPE_CHECKING:
    from epikoop.methods.method import Method

_TAKEN = {*Weights.model_fields, "total"}


@torch.enable_grad()
def checked_names(method: "Method") -> frozenset[str]:
    """Of `extra_residuals`, as it is at the first guess."""
    place = f"{type(method).__name__}.extra_residuals"
    terms = method.extra_residuals()
    if not isinstance(terms, Mapping) or not all(map(torch.is_tensor, terms.values())):
        raise InputError(f"{place} must return tensors by name, as in {{'survey': residuals}}.")
    if terms and not method.infers_rates:
        raise InputError(f"{place}: this method minimises no loss. Extend PINN or LeastSquares.")
    for name, rows in terms.items():
        if not re.fullmatch(NAME, str(name)) or name in _TAKEN:
            raise InputError(f"{place}: {name!r} is taken, or is not one word. Choose another name.")
        if not (rows.requires_grad or torch.is_inference_mode_enabled()):
            raise InputError(
                f"{place}: {name} does not depend on the fit. Compute it with torch from self(times) or "
                "self.rate(name, times), with no numpy, float() or detach() between."
            )
    return frozenset(terms)
