import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.utils import parameters_to_vector

import epikoop
from epikoop.data.collocation import Collocation
from epikoop.data.observations import Observations, Stream
from epikoop.model.system import System
from epikoop.observation.likelihood import Likelihood
from epikoop.observation.noise import NoiseOptions
from epikoop.parameters.curve import Rate, RateCurve
from epikoop.runs.config import Config
from epikoop.training.objective import LossSettings

SYSTEM = System(epikoop.Model.named("SIR"))


def observed(values, is_count):
    start = np.arange(len(values), dtype=float)
    stream = Stream(name="x", is_count=is_count, start=start, end=start + is_count, values=values)
    return Observations(streams=[stream], last_day=start[-1], horizon=0, collocation_step=1)


@pytest.mark.parametrize(
    ("keys", "tolerance"),
    [
        ({"model": "KPINN", "model.rates.reporting": {"guess": 0.5}, "model.weights.physics": 4}, 1e-5),
        ({"model.hidden": [8], "model.loss": "printed"}, 1e-5),
        ({"model": "FractionalPINN", "model.rates.alpha": {"guess": 0.9}}, 1e-5),
        ({"model": "LeastSquares"}, 5e-3),  # its sensitivities are of second order in the step
    ],
)
def test_the_jacobian_matches_finite_differences(example_counts, keys, tolerance):
    config = Config.load("surveillance", {"data.path": example_counts, "data.population": 2e6, **keys})
    method, _ = config.modules()
    problem = method.problem(Collocation.of(method.observations), LossSettings(method.term_names(True), 3.0))
    x = parameters_to_vector(method.solved_parameters()).detach()
    direction = torch.tensor(np.random.default_rng(0).standard_normal(len(x)))
    slope = (problem.residuals(x + 1e-5 * direction) - problem.residuals(x - 1e-5 * direction)) / 2e-5
    assert (problem.jacobian @ direction - slope).norm() < tolerance * slope.norm()


@pytest.mark.parametrize("mean", [8, 300, 1e6])
def test_negative_binomial_counts_have_standard_residuals(mean):
    counts = np.random.default_rng(0).negative_binomial(100, 100 / (100 + mean), 4000)
    likelihood = Likelihood(
        observed(counts, True), NoiseOptions(dispersion={"x": 0.1}, outliers=1e6), SYSTEM, {}
    )
    residuals = likelihood(torch.full((4000,), float(mean), dtype=torch.float64))
    assert (residuals.mean().item(), residuals.std().item()) == pytest.approx((0, 1), abs=0.08)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(noise=st.floats(0.01, 0.5), growth=st.floats(-0.02, 0.02))
def test_noise_is_read_from_the_data_whatever_the_trend(noise, growth):
    logs = growth * np.arange(1000) + noise * np.random.default_rng(0).standard_normal(1000)
    likelihood = Likelihood(observed(np.exp(logs), False), NoiseOptions(), SYSTEM, {"x": 0.0})
    assert likelihood.relative_noise == pytest.approx(noise, rel=0.15)


@pytest.mark.parametrize("is_count", [False, True])
def test_drawn_observations_have_the_residuals_they_were_drawn_with(is_count):
    expected = torch.linspace(50, 90, 20, dtype=torch.float64)
    normal = torch.linspace(-2, 2, 20, dtype=torch.float64)
    likelihood = Likelihood(observed(expected.tolist(), is_count), NoiseOptions(), SYSTEM, {"x": 0.0})
    likelihood.observed.copy_(likelihood.with_noise(expected, normal))
    assert likelihood(expected).numpy() == pytest.approx(-normal.numpy())


@settings(derandomize=True, max_examples=20, deadline=None)
@given(every=st.floats(1, 30), days=st.integers(5, 200))
def test_a_drifting_rate_can_be_constant_over_the_whole_window(every, days):
    curve = RateCurve("beta", Rate(guess=0.3, drift={"every": every}), observed([1] * days, True))
    assert curve(torch.linspace(0, days, 50, dtype=torch.float64)).detach().numpy() == pytest.approx(0.3)


def test_headings_match_compartments_in_any_case(mpox_run):
    flows = [
        {"source": "S", "target": "I", "rate": "b", "infectors": ["I"]},
        {"source": "I", "target": "R", "rate": "g"},
    ]
    method = epikoop.PINN(dynamics={"compartments": ["S", "I", "R"], "flows": flows})
    method.build(mpox_run.method.observations)
    assert [stream.name for stream in method.observations.streams] == ["S", "I", "R"]
    assert method.fit_warnings() == ["The model has no place for e, d, so it was not fitted."]
