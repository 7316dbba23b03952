import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pydmd import DMD

from epikoop.errors import InputError
from epikoop.koopman import edmd
from epikoop.koopman.dictionaries import dictionary
from epikoop.model.declaration import Model
from epikoop.model.system import System
from epikoop.simulate import nsfd, reference

SIRSD, START = Model.named("SIRSD"), np.array([0.9, 0.1, 0, 0])
DISEASES = {
    "covid": [0.5, 0.08, 0.01, 0.005],
    "influenza": [0.4, 0.2, 0.001, 0.15],
    "ebola": [0.25, 0.1, 0.35, 0],
    "measles": [1.5, 0.12, 0.001, 0],
}


def lifted(disease, kind="d2"):
    states = nsfd.solve(
        System(SIRSD), START, np.array(DISEASES[disease]), np.arange(2001) / 10, conservative=False
    )
    return dictionary(SIRSD, kind)(states)


def replay(snapshots):
    return edmd.fit_operator(snapshots).rollout(snapshots[0], len(snapshots) - 1)


def test_ebola_is_reconstructed_despite_its_rank():
    snapshots = lifted("ebola")
    assert edmd.fit_operator(snapshots).rank < 12
    assert np.abs(replay(snapshots) - snapshots)[:, :4].max() < 1e-5


@pytest.mark.parametrize(
    ("disease", "errors"),
    [("covid", [0.099, 0.017]), ("influenza", [0.0063, 0.00013]), ("measles", [0.046, 0.020])],
)
def test_the_larger_dictionary_is_better(disease, errors):
    ours = [np.abs(replay(y) - y)[:, :4].max() for y in (lifted(disease, "d1"), lifted(disease, "d2"))]
    assert ours == pytest.approx(errors, rel=0.05)


def test_negative_predictions_are_not_clipped():
    assert replay(lifted("measles"))[:, :4].min() == pytest.approx(-0.017, abs=1e-3)


@pytest.mark.filterwarnings("ignore:Input data condition number")
@pytest.mark.parametrize("disease", DISEASES)
def test_it_agrees_with_pydmd(disease):
    snapshots = lifted(disease)
    operator = edmd.fit_operator(snapshots)
    peer = DMD(svd_rank=operator.rank, exact=True).fit(snapshots.T)
    assert np.abs(np.linalg.eigvals(operator.matrix)[:, None] - peer.eigs).min(axis=0).max() < 1e-6
    assert_allclose(replay(snapshots), peer.reconstructed_data.real.T, atol=1e-5)


@settings(derandomize=True, max_examples=10, deadline=None)
@given(st.integers(0, 2**32), st.lists(st.sampled_from([2, 3, 50, 2049, 4500]), min_size=1, max_size=3))
def test_it_is_the_pseudoinverse_solution_over_all_trajectories(seed, lengths):
    random = np.random.default_rng(seed)
    runs = [random.normal(size=(length, 4)) for length in lengths]
    controls = [random.normal(size=(length - 1, 2)) for length in lengths]
    known = np.hstack([np.vstack([run[:-1] for run in runs]), np.vstack(controls)])
    expected = np.vstack([run[1:] for run in runs]).T @ np.linalg.pinv(known.T)
    operator = edmd.fit_operator(runs, controls)
    assert_allclose(np.hstack([operator.matrix, operator.control]), expected, atol=1e-10)


def test_controls_predict_a_change_of_transmission_not_trained_on():
    times, lift = np.arange(201) / 2, dictionary(SIRSD, "d2")

    def outbreak(day, change):
        states = reference.solve(
            System(SIRSD), START, lambda t: np.array([0.4 + change * (t >= day), 0.2, 0.001, 0.15]), times
        )
        return lift(states), change * (times[:-1, None] >= day)

    runs, controls = zip(*(outbreak(day, by) for day in (10, 30, 60) for by in (-0.08, 0.08)), strict=True)
    truth, control = outbreak(45, -0.05)
    error = np.abs(edmd.fit_operator(runs, controls).rollout(truth[0], 200, control) - truth)[:, :4].max()
    effect = np.abs(outbreak(45, 0)[0] - truth)[:, :4].max()
    assert error < effect / 3


def test_stabilising_moves_only_growing_eigenvalues():
    basis = np.random.default_rng(0).normal(size=(4, 4))

    def matrix(radius, growth):
        blocks = np.diag([0, 0, growth, 0.5])
        blocks[:2, :2] = radius * np.array([[0.8, -0.6], [0.6, 0.8]])
        return basis @ blocks @ np.linalg.inv(basis)

    operator = edmd.Operator(matrix(1.1, 3), np.empty((4, 0)), 4)
    assert not np.isfinite(operator.rollout(np.ones(4), 1000)).all()
    assert_allclose(operator.stabilised().matrix, matrix(1, 1), atol=1e-12)
    assert_allclose(edmd.Operator(matrix(0.9, 0), np.empty((4, 0)), 4).stabilised().matrix, matrix(0.9, 0))


def test_stabilising_keeps_the_population():
    snapshots = lifted("covid")
    states = edmd.fit_operator(snapshots).stabilised().rollout(snapshots[0], 50_000)[:, :4]
    assert np.abs(states).max() < 2
    assert_allclose(states.sum(axis=1), 1, atol=1e-6)


@pytest.mark.parametrize(
    ("trajectories", "controls", "message"),
    [
        ([], None, "two snapshots"),
        (np.ones((1, 3)), None, "two snapshots"),
        ([np.ones((5, 3)), np.ones((5, 2))], None, "same observables"),
        (np.ones((2, 5, 3)), np.ones((4, 1)), "its own controls"),
        (np.ones((5, 3)), np.ones((5, 1)), "each of the 4 steps"),
        (np.full((5, 3), np.nan), None, "every compartment"),
    ],
)
def test_bad_snapshots_are_refused(trajectories, controls, message):
    with pytest.raises(InputError, match=message):
        edmd.fit_operator(trajectories, controls)


def test_a_controlled_operator_needs_its_controls():
    with pytest.raises(InputError, match="controls"):
        edmd.fit_operator(np.ones((5, 3)), np.ones((4, 1))).rollout(np.ones(3), 4)
