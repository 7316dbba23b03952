"""What a report says of memory: its verdicts, and the fit beside its rivals."""

import math

import pandas as pd

from epikoop.inference.fit import Fit
from epikoop.inference.memory import DECISIVE, Rival
from epikoop.report.wording import Finding, number


def findings(fit: Fit) -> list[Finding]:
    if not (weighing := fit.memory):
        return []
    evidence = fit.metrics.get("memory_evidence", weighing.memory_evidence)
    if math.isnan(evidence):
        headline, text = "Whether there is memory cannot be told.", "An ordinary rival could not be fitted."
    else:
        best = min(weighing.ordinary, key=lambda rival: rival.log_odds)
        headline, advice = _verdict(evidence, weighing.is_understated)
        text = (
            f"The log of this fit's evidence over that of the better ordinary model, {_transmission(best)}, "
            f"is {_signed(evidence)}. Memory needs more than {DECISIVE:g}. {advice}"
        )
    changes = fit.metrics.get("changing_order_evidence")
    return [(headline, text), *([] if changes is None else [_change(changes, weighing.is_understated)])]


def _verdict(evidence: float, is_understated: bool) -> Finding:
    if evidence > DECISIVE:
        return "Memory is supported.", "It may still stand in for something else that the model lacks."
    if evidence < -DECISIVE and not is_understated:
        return "Memory is not supported.", "The ordinary model explains these data better."
    trade = "A drifting rate and the order can stand in for each other, so a low figure rules nothing out. "
    return (
        "Whether there is memory cannot be told.",
        f"{trade * is_understated}Prefer the simpler, ordinary model.",
    )


def _change(evidence: float, is_understated: bool) -> Finding:
    text = f"The log of this fit's evidence over that of a constant order is {_signed(evidence)}."
    if evidence > DECISIVE:
        return "The order changes with time.", text
    if evidence < -DECISIVE and not is_understated:
        return "The order is constant.", f"{text} Leave out its drift and effects for a closer estimate."
    return "Whether the order changes cannot be told.", text


def rivals(fit: Fit) -> pd.DataFrame:
    """A row for the fit, and one for each rival."""
    if not (weighing := fit.memory):
        return pd.DataFrame()
    rows = {"this fit": (weighing.chi_square, "")}
    named = {f"no memory, {_transmission(rival)}": rival for rival in weighing.ordinary}
    named |= {"a constant order": weighing.constant_order} if weighing.constant_order else {}
    rows |= {name: (rival.chi_square, _signed(rival.log_odds)) for name, rival in named.items()}
    cells = {name: (number(chi_square, 4), odds) for name, (chi_square, odds) in rows.items()}
    return pd.DataFrame.from_dict(
        cells, orient="index", columns=["χ² of the data", "log evidence of this fit over it"]
    )


def _transmission(rival: Rival) -> str:
    drifting = f"with transmission that drifts (sd {number(rival.drift_sd)})"
    return drifting if rival.drift_sd else "with transmission that does not drift"


def _signed(log_odds: float) -> str:
    return f"{log_odds:,.1f}" if abs(log_odds) < 100 else f"{log_odds:,.0f}"
