import pytest
import torch
from scipy.optimize import lsq_linear

from epikoop.solving.levenberg_marquardt import LevenbergMarquardt, Problem


def test_a_step_that_overshoots_an_outlier_tolerant_residual_is_shortened():
    # From 10, the full step lands near -20 and half of it near -5, but a quarter near 2.5.
    x = torch.nn.Parameter(torch.tensor([10.0], dtype=torch.float64))
    bounds = torch.tensor([[-torch.inf], [torch.inf]], dtype=torch.float64)
    optimizer = LevenbergMarquardt([x], tolerance=1e-9)
    optimizer.step(lambda: Problem(torch.asinh, x.asinh(), (1 + x**2).rsqrt()[None], *bounds))
    assert abs(x.item()) < 3
    assert optimizer.param_groups[0]["damping"] < 1e-6


def test_a_bound_that_the_step_would_cross_holds_though_the_gradient_points_inward():
    matrix = torch.tensor([[1e3, 1e3], [0, 1]], dtype=torch.float64)
    wanted, x = matrix.new_tensor([0, 1]), torch.nn.Parameter(matrix.new_tensor([0, -0.1]))
    bounds = matrix.new_tensor([[0, -torch.inf], [torch.inf, torch.inf]])

    def residuals(x):
        return matrix @ x - wanted

    optimizer = LevenbergMarquardt([x], tolerance=1e-9, warm=True)
    optimizer.step(lambda: Problem(residuals, residuals(x), matrix, *bounds))
    expected = lsq_linear(matrix.numpy(), wanted.numpy(), tuple(bounds.numpy()), "bvls").x
    assert x.detach().numpy() == pytest.approx(expected, abs=1e-10)
