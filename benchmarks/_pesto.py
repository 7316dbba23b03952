"""pyPESTO with AMICI on a PEtab problem: `python -P _pesto.py YAML STARTS.json` prints its results as JSON.

The optimiser is Fides, which pyPESTO's authors recommend. The model is compiled into a new folder.
"""

import json
import logging
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np


def cpu_seconds():
    """The compiler's are included."""
    return sum(os.times()[:4])


def optimise(path, starts, folder):
    import petab.v1 as petab
    from pypesto import optimize
    from pypesto.petab import PetabImporter

    logging.disable(logging.INFO)  # or each solution is logged, on the clock
    began = cpu_seconds()
    listed = petab.yaml.load_yaml(path)
    listed["problems"][0].pop("visualization_files", None)  # which a copy of the problem need not have
    stated = petab.Problem.from_yaml(listed, base_path=str(Path(path).parent))
    table = stated.parameter_df
    if (
        "sd_ICU" in table.index
    ):  # as in epikoop's configs: Giordano's sum of squares, and a share of at most 1
        table.loc[table.index.str.startswith("sd_"), ["nominalValue", "estimate"]] = 1e-5, 0
    if "nu" in table.index:
        table.loc["nu", "upperBound"] = 1
    problem = PetabImporter(stated, output_folder=folder, validate_petab=False).create_problem()
    compiling, fits = cpu_seconds() - began, []
    names = [problem.x_names[at] for at in problem.x_free_indices]
    for shares in starts:
        began = cpu_seconds()
        first = problem.lb + np.array([shares.get(name, 0.5) for name in names]) * (problem.ub - problem.lb)
        problem.set_x_guesses(problem.get_full_vector(first, problem.x_fixed_vals)[None])
        fides = optimize.FidesOptimizer(verbose=logging.ERROR)
        best = optimize.minimize(problem, fides, n_starts=1, progress_bar=False).optimize_result[0]
        found = {} if best.x is None else dict(zip(problem.x_names, best.x, strict=True))
        fits.append(
            {"seconds": cpu_seconds() - began, "nll": best.fval, "rates": stated.unscale_parameters(found)}
        )
    return {"compiling": compiling, "fits": fits}


if __name__ == "__main__":
    with TemporaryDirectory() as scratch, redirect_stdout(sys.stderr):
        results = optimise(sys.argv[1], json.loads(Path(sys.argv[2]).read_text()), scratch)
    print(json.dumps(results))
