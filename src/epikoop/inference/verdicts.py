"""An estimate with its interval, and the verdict on whether the data determine it."""

import math
from typing import NamedTuple

from epikoop.inference.laplace import Z95

VERDICTS = {
    "data": "determined by the data",
    "prior": "not determined: rests on its prior",
    "bound": "not determined: rests on a bound",
    "fixed": "fixed, not estimated",
    "unknown": "no interval was computed",
}


class Estimate(NamedTuple):
    estimate: float
    lower: float = math.nan
    upper: float = math.nan
    verdict: str = "unknown"

    @classmethod
    def fixed(cls, value: float) -> "Estimate":
        return cls(value, value, value, "fixed")


def is_within(log_sd: float, factor: float) -> bool:
    """Whether a 95% interval reaches less than this factor either way."""
    return bool(Z95 * log_sd < math.log(factor))
