"""What `conclude` makes of a fit beyond its tables."""

import numpy as np
from scipy import stats

import epikoop
from epikoop.inference import fit as fits
from epikoop.inference.outlook import Outlook
from epikoop.inference.quantile_table import QUANTILES


def test_a_model_that_cannot_follow_both_the_data_and_an_outlook_says_so(example_counts):
    keys = {"model.rates.beta.drift": None, "model.rates.mu.drift": None}
    before = epikoop.fit(
        example_counts, population=2e6, end="2024-02-03", streams=["cases"], overrides=keys
    )._fit
    quantiles = np.array([[30], [20], [10], [5]]) * np.exp(0.2 * stats.norm.ppf(QUANTILES))
    outlook = Outlook(quantiles={"cases": quantiles.tolist()}, weight={"cases": 1})
    held = fits.conclude(before.method, before.background, fits.IntervalOptions(), outlook=outlook)
    assert not any("does not fit" in warning for warning in before.warnings)
    assert any("does not fit" in warning for warning in held.warnings)


def test_refits_of_one_prior_do_not_narrow_the_interval_of_a_mixture(surveillance_run, monkeypatch):
    before = surveillance_run._fit
    estimate, lower = before.parameters.loc["R0", ["estimate", "lower"]]
    monkeypatch.setattr(fits, "_regimes", lambda *_: before.regimes)
    monkeypatch.setattr(fits.refits, "bootstrap", lambda *_, **__: ({"R0": (estimate, 9.0)}, []))
    fit = fits.conclude(before.method, before.background, fits.IntervalOptions(method="bootstrap"))
    assert fit.parameters.loc["R0", ["lower", "upper"]].tolist() == [lower, 9.0]
