import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

from epikoop.koopman import edmd
from epikoop.koopman.dictionaries import dictionary
from epikoop.koopman.spectrum import spectrum
from epikoop.model.declaration import Model
from epikoop.model.system import System
from epikoop.simulate import reference

BASIS = np.random.default_rng(0).normal(size=(5, 5))
TURN = 2 * np.pi / 30
GENERATOR = BASIS @ block_diag([[-0.05, -TURN], [TURN, -0.05]], 0.02, 0, -0.3) @ np.linalg.inv(BASIS)
FLOW = np.array([expm(GENERATOR * t) @ BASIS.sum(axis=1) for t in np.arange(100) / 2])


@pytest.mark.parametrize(
    ("matrix", "snapshots", "images", "step"),
    [(GENERATOR, FLOW, FLOW @ GENERATOR.T, None), (expm(GENERATOR / 2), FLOW[:-1], FLOW[1:], 0.5)],
)
def test_an_operator_and_its_generator_give_the_same_table(matrix, snapshots, images, step):
    found = spectrum(matrix, snapshots, images, step)
    table = found.columns()
    assert_allclose(table["growth_rate"], [0.02, 0, -0.05, -0.05, -0.3], atol=1e-12)
    assert_allclose(table["period"], [np.inf, np.inf, 30, 30, np.inf])
    assert table["residual"].max() < 1e-12
    assert table["unstable"].tolist() == [True, False, False, False, False]
    assert not table["spurious"].any()
    assert_allclose(
        found.modes @ matrix.T, (table["real"] + 1j * table["imag"])[:, None] * found.modes, atol=1e-12
    )


def test_the_residual_is_the_error_of_a_wrong_rate():
    decay = np.exp(np.arange(200)[:, None] / 10 * [-0.1, -0.5])
    generator = spectrum(np.diag([-0.1, -0.3]), decay, decay * [-0.1, -0.5])
    operator = spectrum(np.diag(np.exp([-0.01, -0.03])), decay[:-1], decay[1:], step=0.1)
    for found in (generator, operator):
        assert_allclose(found.residuals, [0, 0.2], atol=3e-3)
        assert found.spurious.tolist() == [False, True]


def test_a_dying_outbreak_has_the_harmonics_of_its_decay_and_the_rest_is_spurious():
    model, (beta, gamma, mu) = Model.named("SIRSD"), (0.25, 0.1, 0.35)
    states = reference.solve(
        System(model), np.array([0.9, 0.1, 0, 0]), np.array([beta, gamma, mu, 0]), np.arange(200)
    )
    lifted = dictionary(model, "d2")(states)
    found = spectrum(edmd.fit_operator(lifted).matrix, lifted[:-1], lifted[1:], step=1)
    decay = beta * states[-1, 0] / (1 - states[-1, 3]) - gamma - mu
    assert_allclose(found.growth_rates[:3], decay * np.arange(3), atol=1e-4)
    assert not found.spurious[:3].any()
    assert found.spurious[6:].all()
    assert not found.unstable.any()


@pytest.mark.filterwarnings("error")
def test_a_zero_operator_is_spurious_and_has_no_nan():
    found = spectrum(np.zeros((2, 2)), np.eye(2), np.zeros((2, 2)), step=1)
    assert found.spurious.all()
    assert not any(np.isnan(column).any() for column in found.columns().values())
