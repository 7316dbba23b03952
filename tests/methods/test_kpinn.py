import numpy as np
import pytest
import torch
from scipy.linalg import expm

import epikoop
from epikoop.methods.registry import restore, snapshot

pytestmark = pytest.mark.usefixtures("no_gradients")


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


def propagated(method, latent, days):
    latents = [expm(method.generator.numpy() * day) @ latent.numpy() for day in days]
    return method.decode(torch.tensor(np.array(latents))).numpy()


def test_the_forecast_is_the_generator_applied_in_latent_space(mpox_run):
    method, forecast = mpox_run.method, mpox_run.trajectory.query("t > 120")
    states = forecast[list("seird")].to_numpy()
    assert propagated(method, method.initial_latent, forecast.t) == pytest.approx(states, rel=1e-8)
    at_cut_off = method.encode(method(torch.tensor([120.0], dtype=torch.float64)))[0]
    assert propagated(method, at_cut_off, forecast.t - 120) == pytest.approx(states, abs=1e-3)


def test_the_forecast_changes_with_the_generator_and_not_with_the_rates(mpox_run):
    method, days = restore(snapshot(mpox_run.method)), torch.arange(121.0, 201, dtype=torch.float64)
    before = method(days)
    method.curve["gamma"].log_value += 1
    assert torch.equal(method(days), before)
    method.basis.turns *= 1.05
    assert (method(days) - before).abs().max() > 0.01
    assert method(days).numpy() == pytest.approx(propagated(method, method.initial_latent, days.numpy()))


def test_round_trip_through_the_17_observables(mpox_run):
    method, states = mpox_run.method, torch.tensor(mpox_run.trajectory[list("seird")].to_numpy())
    assert method.encoder.units.in_features == 17
    assert (method.decode(method.encode(states)) - states).abs().max() < 1e-5


def test_the_generator_is_stable_and_borne_out_by_the_encoder(mpox_run):
    assert (mpox_run.spectrum.growth_rate < 0).all()
    assert not mpox_run.spectrum.spurious.any()


def test_adam_trains_the_generator_the_encoder_and_the_decoder():
    with torch.enable_grad():
        run = epikoop.fit(config="mpox/kpinn", overrides={"model.schedule.levenberg_marquardt": None})
    start = epikoop.KPINN().build(run.method.observations).state_dict()
    for name, parameter in run.method.named_parameters():
        assert not torch.equal(parameter, start[name]), name


def test_the_fixed_dictionary_is_the_latent_space(mpox_run):
    method = epikoop.KPINN(encoder="dictionary").build(mpox_run.method.observations)
    assert method.generator.shape == (17, 17)
    states = method(torch.linspace(0, 200, 60, dtype=torch.float64))
    lifted = np.c_[epikoop.dictionary(method.model, "d2")(states.numpy()), np.ones(60)]
    latent = method.encode(states).numpy()
    assert lifted @ np.linalg.lstsq(lifted, latent)[0] == pytest.approx(latent, abs=1e-5)
    assert "koopman" in method.term_names(gauss_newton=True)
