"""What a K-PINN's Koopman spectrum means, in plain sentences."""

import math

import pandas as pd

from epikoop.inference.fit import Fit
from epikoop.methods.kpinn import KPINN
from epikoop.report.wording import Finding, number

_TEST = "when the operator is learned again from other random outbreaks, over other spans"
_MOST_LISTED = 3


def findings(fit: Fit) -> list[Finding]:
    """Nothing unless the method has tested its modes. The steady mode is always there, and is no news."""
    if isinstance(fit.method, KPINN) and (reason := fit.method.why_no_operator):
        detail = f"The K-PINN learned only this one trajectory, since {reason}."
        return [("There is no Koopman operator or spectrum.", detail)]
    modes = fit.spectrum
    if modes is None or not {"t", "share"} & set(modes):
        return []
    headline, detail = _at_cut_off(fit, modes) if "t" in modes else _in_the_long_run(modes)
    if error := fit.metrics.get("operator_error"):
        detail += f" The operator's roll-outs are off by at most {number(100 * error, 2)}% of a state's peak."
    return [(headline, detail)]


def _at_cut_off(fit: Fit, modes: pd.DataFrame) -> Finding:
    mode = modes.iloc[(modes.t - fit.method.observations.last_day).abs().argmin()]
    if mode.spurious:
        return (
            "The Koopman spectrum at the cut-off is not borne out.",
            "It differs from that of the equations.",
        )
    what = "the infected" if fit.method.system.roles.infected else "a disturbance"
    words = f"{what} {_pace(mode.growth_rate)}"
    if math.isfinite(mode.period):
        words += f", in waves of {number(mode.period)} days"
    detail = "This is its leading mode at that day's state and rates. It has no interval."
    return f"At the cut-off, the Koopman operator has {words}.", detail


def _in_the_long_run(modes: pd.DataFrame) -> Finding:
    moving = modes.drop((modes.real**2 + modes.imag**2).idxmin())
    real = moving[~moving.spurious & (moving.imag >= 0)].sort_values("growth_rate", ascending=False)
    if real.empty:
        return (
            "The Koopman spectrum shows no recurring wave.",
            f"Apart from the state in which the outbreak ends, no mode survives {_TEST}. The others only "
            "add up to its curve, so their periods mean nothing.",
        )
    waves = real[real.imag > 0]
    lead = (real if waves.empty else waves).iloc[0]
    rest = [_in_words(mode.period, mode.growth_rate) for mode in real.drop(lead.name).itertuples()]
    detail = (
        f"This mode of the Koopman operator survives {_TEST}. It holds if the fitted rates stay as they are, "
        "and it has no interval."
    )
    if rest:
        detail += f" Also surviving: {'; '.join(rest[:_MOST_LISTED])}."
    return f"In the long run the model has {_in_words(lead.period, lead.growth_rate)}.", detail


def _in_words(period: float, growth: float) -> str:
    kind = f"waves every {number(period)} days" if math.isfinite(period) else "a change without waves"
    return f"{kind}, {_pace(growth)}"


def _pace(growth: float) -> str:
    if not growth:
        return "steady"
    return f"{'doubling' if growth > 0 else 'halving'} in {number(math.log(2) / abs(growth), 2)} days"
