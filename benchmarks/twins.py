"""What formulas cost: SEIRD with its infection written as one, against the built-in model."""

import time
from pathlib import Path

import epikoop
from epikoop.runs.config import Config

DATA = Path(__file__).parents[1] / "data"
NOISY = {"data.simulation.noise": 0.05}
CASES = {
    "mpox/least_squares": (NOISY, 5),
    "mpox/pinn": (NOISY, 3),
    "mpox/fractional": ({}, 1),
    "mpox/kpinn": (NOISY, 1),
    "surveillance": ({"data.path": DATA / "simulated_counts.csv", "data.population": 2e6}, 5),
    str(DATA / "ages.yaml"): ({}, 3),
}


def timed(config, keys):
    start = time.process_time()
    estimates = epikoop.fit(config=config, overrides=keys).parameters.estimate
    return time.process_time() - start, estimates


def measure() -> list[dict]:
    rows = []
    epikoop.fit(config="mpox/pinn")  # the first fit imports
    for config, (keys, repeats) in CASES.items():
        dynamics = Config.load(config, keys).model.init_args["dynamics"]
        infection, *others = dynamics["flows"]
        flows = [infection | {"rate": "beta * i / living", "infectors": []}, *others]
        twin = keys | {"model.dynamics": dynamics | {"flows": flows}}
        pairs = [(timed(config, keys), timed(config, twin)) for _ in range(repeats)]
        built_in, with_formula = (min(seconds for seconds, _ in side) for side in zip(*pairs, strict=True))
        (_, usual), (_, found) = pairs[0]
        rows.append(
            {
                "Config": f"`{config.removeprefix(f'{DATA.parent}/')}`",
                "Built in, CPU s": built_in,
                "With a formula": with_formula,
                "Ratio": f"{with_formula / built_in:.2f}",
                "Largest gap of an estimate": f"{(found / usual - 1).abs().max():.0e}",
            }
        )
    return rows
