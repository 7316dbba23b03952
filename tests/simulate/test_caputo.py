from math import gamma

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pycaputo.differentiation import caputo, diff
from pycaputo.grid import make_uniform_points
from scipy import special
from torch.func import jacfwd, jacrev, vmap

from epikoop.simulate.caputo import Caputo

both_schemes = pytest.mark.parametrize("averaged", [False, True])
short_and_long = pytest.mark.parametrize("points", [200, 3000])


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def noise(*shape):
    return tensor(np.random.default_rng(0).random(shape))


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9])
def test_the_order_is_two_minus_alpha(alpha):
    def error(steps):
        cube = tensor(np.linspace(0, 1, steps + 1) ** 3)
        return abs(Caputo(1 / steps)(cube, tensor(alpha))[-1].item() - 6 / gamma(4 - alpha))

    assert np.log2(error(2000) / error(4000)) == pytest.approx(2 - alpha, abs=0.02)


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9])
def test_the_averaged_order_is_two(alpha):
    def error(steps):
        t = np.linspace(0, 1, steps + 1)
        exact = steps * np.diff(6 / gamma(5 - alpha) * t ** (4 - alpha))
        return np.abs(Caputo(1 / steps, averaged=True)(tensor(t**3), tensor(alpha)).numpy() - exact).max()

    assert np.log2(error(400) / error(800)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(("averaged", "error"), [(False, 1e-3), (True, 1e-5)])
def test_a_changing_order_has_its_closed_form(averaged, error):
    t = np.linspace(0, 1, 1001)
    alpha = 0.95 - 0.75 * t
    exact = 2 * t ** (2 - alpha) / special.gamma(3 - alpha)
    found = Caputo(1e-3, averaged)(tensor(t**2), tensor(alpha)).numpy()
    assert_allclose(found[20:], ((exact[1:] + exact[:-1]) / 2 if averaged else exact[1:])[20:], atol=error)


@both_schemes
@pytest.mark.parametrize("alpha", [0.1, 0.6, 1])
def test_the_exponentials_stand_for_the_whole_past(averaged, alpha):
    values, layer = noise(3000, 2).cumsum(0), Caputo(0.25, averaged)
    assert_allclose(layer(values, tensor([alpha] * 3000)), layer(values, tensor(alpha)), rtol=1e-6)


@short_and_long
def test_it_agrees_with_pycaputo(points):
    grid = make_uniform_points(points, a=0, b=10)
    ours = Caputo(grid.dx[0])(tensor(np.cos(grid.x)), tensor(0.7))
    assert_allclose(ours, diff(caputo.L1(0.7), np.cos, grid)[1:], atol=1e-10)


@both_schemes
@short_and_long
def test_alpha_one_is_the_difference_quotient_however_small_the_values(averaged, points):
    values = tensor(10 ** -(np.linspace(-4, 4, points) ** 2))
    assert_allclose(Caputo(0.25, averaged)(values, tensor(1)), values.diff() / 0.25, rtol=1e-14)


@pytest.mark.parametrize(("points", "rtol"), [(1400, 1e-13), (5000, 1e-6)])
def test_small_values_survive_large_later_ones(points, rtol):
    values, layer = tensor(np.logspace(-9, 0, points)), Caputo(0.25, averaged=True)
    assert_allclose(layer(values, tensor(0.8))[:99], layer(values[:100], tensor(0.8)), rtol=rtol)


@both_schemes
@pytest.mark.parametrize("alpha", [0.5, 1])
def test_first_and_second_derivatives_match_finite_differences(averaged, alpha):
    inputs = noise(7, 2).requires_grad_(), tensor(alpha).requires_grad_()
    assert torch.autograd.gradcheck(Caputo(0.25, averaged), inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(Caputo(0.25, averaged), inputs)


@short_and_long
def test_the_gradient_at_alpha_one_has_its_closed_form(points):
    t = np.arange(points) / 4
    slope = jacfwd(Caputo(0.25), argnums=1)(tensor(t), tensor(1))
    assert_allclose(slope, -np.euler_gamma - np.log(t[1:]), atol=1e-10)  # of t^(1-α) / Γ(2-α)


@both_schemes
@pytest.mark.filterwarnings("error:.*performance drop")
def test_it_works_under_function_transforms(averaged):
    layer, values, alphas = Caputo(0.5, averaged), noise(9, 2, 3), tensor([0.6, 1])
    forward, backward = (jacobian(layer, (0, 1))(values, alphas[0]) for jacobian in (jacfwd, jacrev))
    torch.testing.assert_close(forward, backward)
    each = torch.stack([layer(values[:, at], alphas[at]) for at in range(2)])
    torch.testing.assert_close(vmap(layer, (1, 0))(values, alphas), each)


@pytest.mark.parametrize("points", [2, 200, 3000])
def test_it_never_reads_a_value_on_the_host(points):
    result = Caputo(0.25, averaged=True)(torch.empty(points, 5, device="meta"), tensor(0.9).to("meta"))
    assert (result.shape, result.dtype, result.is_meta) == ((points - 1, 5), torch.float32, True)
