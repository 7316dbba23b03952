"""The frontal factor against numpy's dense linear algebra."""

import numpy as np
import pytest
import torch

from epikoop.solving.factor import NormalEquations, Precision, qr
from epikoop.solving.fronts import Fronts
from epikoop.solving.jacobians import Block, Blocks, Link, to_dense

SIZE = 60


def banded(seed, stretches=7):
    """Each stretch touches a run of shuffled unknowns and two constants. Stretch 3 has no rows."""
    random = np.random.default_rng(seed)
    order, blocks, rows = random.permutation(SIZE), [], 0
    for stretch in set(range(stretches)) - {3}:
        first = max(8 * stretch - random.integers(20), 0)
        columns = torch.tensor(np.r_[order[-2:], order[first : 8 * stretch + 9]])  # none touches order[57]
        values = torch.tensor(random.normal(size=(random.integers(1, 25), len(columns))))
        blocks.append(Block(stretch, slice(rows, rows := rows + len(values)), columns, values))
    return blocks, to_dense(Blocks(blocks, (rows, SIZE))).numpy(), torch.tensor(random.uniform(0.1, 1, SIZE))


def linked(seed):
    """Each stretch has ten unknowns of its own, and three values that sum up all those before."""
    random, blocks, links, carried = np.random.default_rng(seed), [], [], torch.arange(0)
    whole, sums = np.zeros((6 * 12, SIZE)), np.zeros((0, SIZE))
    for stretch in range(6):
        columns = torch.cat([torch.arange(10) + 10 * stretch, carried])
        in_unknowns = np.r_[np.eye(SIZE)[columns[:10]], sums]
        rows, handed = np.split(random.normal(size=(15, len(columns))) / 2, [12])
        own = slice(12 * stretch, 12 * stretch + 12)
        whole[own], sums, carried = (
            rows @ in_unknowns,
            handed @ in_unknowns,
            SIZE + 3 * stretch + torch.arange(3),
        )
        blocks.append(Block(stretch, own, columns, torch.tensor(rows), links))
        links.append(Link(stretch, carried, columns, torch.tensor(handed)))
    return blocks, whole, torch.tensor(random.uniform(0.1, 1, SIZE))


@pytest.mark.parametrize("by_qr", [False, True])
def test_links_give_what_the_dense_rows_do(by_qr):
    blocks, dense, ridge = linked(0)
    fronts = Fronts(blocks, SIZE)
    factor = qr(fronts, blocks, ridge) if by_qr else NormalEquations(fronts, blocks, ridge).cholesky()
    covariance = np.linalg.inv(dense.T @ dense + np.diag(ridge.numpy()))
    assert max(map(len, fronts.columns)) == 13
    assert factor.solve(ridge).numpy() == pytest.approx(covariance @ ridge.numpy())
    assert -2 * factor.diagonal().log().sum().item() == pytest.approx(np.linalg.slogdet(covariance)[1])
    for block, root in factor.roots(blocks):
        responses, rows = (block.values @ root).numpy(), dense[block.rows]
        assert responses @ responses.T == pytest.approx(rows @ covariance @ rows.T, abs=1e-10)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("by_qr", [False, True])
def test_solutions_determinant_and_covariances(seed, by_qr):
    blocks, dense, ridge = banded(seed)
    fronts = Fronts(blocks, SIZE)
    factor = qr(fronts, blocks, ridge) if by_qr else NormalEquations(fronts, blocks, ridge).cholesky()
    covariance = np.linalg.inv(dense.T @ dense + np.diag(ridge.numpy()))
    assert max(map(len, fronts.columns)) < SIZE
    assert factor.solve(ridge).numpy() == pytest.approx(covariance @ ridge.numpy())
    assert -2 * factor.diagonal().log().sum().item() == pytest.approx(np.linalg.slogdet(covariance)[1])
    draws = factor.backward(torch.eye(SIZE, dtype=torch.float64)).numpy()
    assert draws @ draws.T == pytest.approx(covariance, abs=1e-10)
    for block, root in factor.roots(blocks):
        expected = covariance[np.ix_(block.columns.numpy(), block.columns.numpy())]
        assert (root @ root.T).numpy() == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("rows", [banded, linked])
def test_held_unknowns_stay_where_they_are(rows):
    blocks, dense, ridge = rows(0)
    normal, free = NormalEquations(Fronts(blocks, SIZE), blocks, ridge), np.arange(SIZE) % 7 > 0
    normal.hold(torch.tensor(~free))
    step = normal.cholesky(damping=0.5).solve(torch.tensor(free).double()).numpy()
    matrix = (dense.T @ dense + np.diag(ridge.numpy() + 0.5))[np.ix_(free, free)]
    assert step[free] == pytest.approx(np.linalg.solve(matrix, np.ones(free.sum())))
    assert not step[~free].any()


@pytest.mark.parametrize("stiffness", [1e2, 1e6, 1e9])
def test_stiff_rows_do_not_swamp_a_weak_one(stiffness):
    """A chain is tied link to link, and its first link is measured with an sd of 1."""
    ties = torch.tensor([[1.0, -1.0]], dtype=torch.float64) * stiffness * np.pi
    chain = [Block(k, slice(None), torch.tensor([k, k + 1]), ties) for k in range(9)]
    measured = Block(0, slice(None), torch.tensor([0]), torch.ones(1, 1, dtype=torch.float64))
    precision = Precision(Fronts(chain, 10), chain, torch.zeros(10, dtype=torch.float64))
    _, root = next(precision.factor_with([measured]).roots(chain[-1:]))
    assert root[1].square().sum().item() == pytest.approx(1 + 9 / (stiffness * np.pi) ** 2, rel=1e-6)
