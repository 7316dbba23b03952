"""Intervals by fitting again, for where the Laplace approximation is in doubt."""

import math
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import brentq

from epikoop.data.collocation import Collocation
from epikoop.inference.laplace import Z95, Posterior, sd
from epikoop.inference.parameters import parameters
from epikoop.methods.method import Method
from epikoop.methods.registry import restore, snapshot
from epikoop.parallel import run_all

Intervals = dict[str, tuple[float, float]]


def bootstrap(
    method: Method, posterior: Posterior, samples: int, seed: int, **executor: Any
) -> tuple[Intervals, list[str]]:
    """Percentiles of the estimates from data drawn anew around the fit, and priors around their centres."""
    noise = [posterior.noise[stream.name] for stream in method.observations.streams for _ in stream.values]
    resample = partial(_refit_to_new_noise, snapshot(method), np.array(noise))
    results = run_all(resample, [(seed, k) for k in range(samples)], **executor)
    draws = pd.DataFrame([result for _, result in results if not isinstance(result, Exception)])
    intervals = {name: tuple(np.quantile(draws[name], [0.025, 0.975])) for name in draws}
    failed = samples - len(draws)
    return intervals, [f"{failed} of {samples} bootstrap fits failed and are left out."] if failed else []


def profile(method: Method, posterior: Posterior, **executor: Any) -> tuple[Intervals, list[str]]:
    """For each constant parameter, where the best loss with it held rises by the 95% point of χ²."""
    variance = float(np.mean(np.square(list(posterior.noise.values()))))
    constant = [curve.name for curve in method.curves.shared if len(curve.coefficients) == 1]
    first_steps = {name: Z95 * min(float(sd(posterior.coefficients(name)[0])), 1.0) for name in constant}
    tasks = [(name, side * step) for name, step in first_steps.items() for side in (-1, 1)]
    ends = dict(run_all(partial(_profile_end, snapshot(method), variance), tasks, **executor))
    intervals: dict[str, Any] = {
        name: (ends[name, -step], ends[name, step]) for name, step in first_steps.items()
    }
    failed = [name for name, pair in intervals.items() if any(isinstance(end, Exception) for end in pair)]
    warnings = [f"The profile of {name} failed, so it keeps its Laplace interval." for name in failed]
    return {name: pair for name, pair in intervals.items() if name not in failed}, warnings


@torch.no_grad()
def _refit_to_new_noise(
    checkpoint: dict[str, Any], noise: np.ndarray, seed: tuple[int, int]
) -> dict[str, float]:
    method = restore(checkpoint)
    random = np.random.default_rng(seed)
    normal = torch.tensor(noise * random.standard_normal(len(noise)))
    expected = method.expected(method.sampler)
    method.likelihood.observed.copy_(method.likelihood.with_noise(expected, normal))
    _draw_other_terms(method, random)
    method.refit()
    method.refit_noise()
    return parameters(method, None).estimate.to_dict()


def _draw_other_terms(method: Method, random: np.random.Generator) -> None:
    """The priors' centres and any further data, or what rests on them would be the same in every refit."""
    terms = method.final_loss.terms & {"constraint", *method.extra_terms}
    terms |= {"physics"} if method.options.noise.has_chance else set()
    batch = Collocation.of(method.observations)
    for name, rows in method.residuals(batch, method.final_loss._replace(terms=terms)).items():
        normal = torch.tensor(random.standard_normal(len(rows)))
        if name == "constraint":  # after the priors come bounds, which are not random
            normal[len(method.curves.prior()) :] = 0
        method.shifts[name] = normal


def _profile_end(checkpoint: dict[str, Any], variance: float, task: tuple[str, float]) -> float:
    """One end of a parameter's interval. The task has its name, and a first step in its coordinate."""
    name, step = task
    method = restore(checkpoint)
    curve = method.curve[name]
    least = method.refit()
    centre = curve.coefficients.item()
    lower, upper = curve.bounds

    @cache
    def excess(coordinate: float) -> float:
        curve.bounds = coordinate, coordinate
        method.keep_within_bounds()
        return math.sqrt(max(method.refit() - least, 0) / variance) - Z95

    inside = centre
    while True:  # widen until the end is bracketed
        outside = min(max(centre + step, lower), upper)
        if outside == inside:
            return float(curve.value(inside))
        if excess(outside) >= 0:
            return float(curve.value(brentq(excess, inside, outside, xtol=abs(step) / 1e3)))
        inside = outside
        step = 1.5 * step
