"""The orders that the fractional PINN finds: low ones, and those that change."""

import time

import epikoop
from epikoop.report.memory import findings

LAST_STAGE_ALONE = {f"model.schedule.{stage}": None for stage in ("pretrain", "joint", "lbfgs")}
DRIFT = {"drift": {}}
CASES = [  # the true order, and the settings of the fitted one
    (0.2, {}),
    (0.3, {}),
    (0.5, {}),
    ("0.95 - 0.001 * min(t, 150)", DRIFT),
    ("0.95 - 0.15 * step(t - 60)", DRIFT),
    ("0.95 - 0.15 * step(t - 60)", {"effects": {"late": {"step": 60}}}),
    (0.9, DRIFT),
]


def measure() -> list[dict]:
    rows = []
    for alpha, settings in CASES:
        keys = {"data.simulation.alpha": alpha, "model.rates.alpha": settings}
        start = time.process_time()
        run = epikoop.fit(config="mpox/fractional", overrides=LAST_STAGE_ALONE | keys)
        found = run.trajectory.assign(alpha=run.trajectory.get("alpha", run.parameters.estimate["alpha"]))
        errors = (found.alpha - (run._fit.background.true_orders or alpha)).abs()[:151]
        rows.append(
            {"True order": f"`{alpha}`", "Fitted with": next(iter(settings), "a constant")}
            | {"Error of the order": f"{errors.median():.4f}", "Report": findings(run._fit)[-1][0]}
            | {"Seconds": time.process_time() - start}
        )
    return rows
