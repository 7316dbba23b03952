"""The weights of the L1 scheme, for numpy arrays and torch tensors alike."""

from collections.abc import Callable
from types import ModuleType
from typing import Any


def weights(
    lags: Any, alpha: Any, step: float, averaged: bool, xp: ModuleType, lgamma: Callable[[Any], Any]
) -> Any:
    """`w` such that step `n` has the Caputo derivative `Σ_k w[k] (x[n+1-k] - x[n-k])`.

    `lags` is 0, 1, 2, ... in the library `xp`. At the step's end, `w` holds the first differences of
    `k^(1-α) / Γ(2-α)`; averaged over the step, the second differences of `k^(2-α) / Γ(3-α)`. Both are
    divided by `step^α`, and written to keep their digits at long lags and to be exact at `α = 1`.
    """
    power = 1 - alpha
    later = lags[1:]
    first = xp.exp(power * xp.log(later)) * xp.expm1(power * xp.log1p(1 / later))
    first = xp.concatenate([xp.ones_like(lags[:1]), first])
    scale = xp.exp(-alpha * xp.log(step + lags[:1]) - lgamma(1 + power))
    if not averaged:
        return scale * first
    second = xp.concatenate([first[:1], (later + 1) * first[1:] - (later - 1) * first[:-1]])
    return scale / (1 + power) * second
