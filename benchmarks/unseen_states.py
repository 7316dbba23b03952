"""The K-PINN's operator from states that the fit has not seen, and what each of its parts adds."""

import time

import numpy as np

import epikoop
from epikoop.koopman.validation import unseen_figures

SLOW = True
UNTRAINED = {f"model.schedule.{stage}": None for stage in ("pretrain", "joint", "lbfgs")}
WANING = {"model.dynamics": "SEIRSD", "data.simulation.rates.omega": 0.01}
CASES = {
    "Mpox": ("mpox/kpinn", {}),
    "Mpox, no Koopman term": ("mpox/kpinn", {"model.weights.koopman": 0, **UNTRAINED}),
    "Mpox with waning": ("mpox/kpinn", WANING),
}
HEADINGS = ("Median", "Worst", "Worst, β 20% lower", "Worst, three spans")


def wave(run):
    """The first surviving wave, against the Jacobian's at the endemic state."""
    region, found = run.method.region(), run.spectrum.query("not spurious and imag > 0")
    if found.empty:
        return "none"
    endemic = region.solve(region.initial[None], region.rates, np.array([0, 2000.0]))[0, -1]
    exact = max(np.linalg.eigvals(region.system.equations.jacobian(endemic, region.rates)), key=np.imag)
    ours = complex(*found.iloc[0][["real", "imag"]])
    return f"{ours.real:.4f} ± {ours.imag:.4f}i, {abs(ours / exact - 1):.1%} off"


def measure() -> list[dict]:
    rows = []
    for name, (config, overrides) in CASES.items():
        start = time.process_time()
        run = epikoop.fit(config=config, overrides=overrides)
        seconds = time.process_time() - start
        errors = unseen_figures(run.method.koopman.operator, run.method.region()).values()
        rows.append(
            {
                "Fit": name,
                **{heading: f"{error:.1e}" for heading, error in zip(HEADINGS, errors, strict=True)},
                "Surviving eigenvalues": int((~run.spectrum.spurious).sum()),
                "Wave": wave(run),
                "Seconds": seconds,
            }
        )
    return rows


if __name__ == "__main__":
    print(*measure(), sep="\n")
