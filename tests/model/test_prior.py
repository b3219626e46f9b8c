import numpy as np
import pytest
from geometries import distance
from hypothesis import example, given
from hypothesis import strategies as st
from oracles import neighbour_pairs, rdp

from sdprecon.geometry.grid import Grid
from sdprecon.model.prior import PriorSettings, RelativeDifferencePrior


def derivatives(grid, settings, image, threads=1):
    prior = RelativeDifferencePrior(grid, settings, np.ones(grid.shape, bool), threads)
    image, gradient = np.float32(image).reshape(grid.shape), np.zeros(grid.shape, np.float32)
    prior.add_gradient(gradient, image, 1)
    return prior.value(image), gradient.ravel(), prior.hessian_diagonal(image).ravel()


@pytest.mark.parametrize(
    ("shape", "settings", "weight"),
    [
        ((2, 1, 1), {}, 1),
        ((1, 2, 1), {}, 1),
        ((1, 1, 2), {}, 1),
        ((2, 1, 1), {"convention": "stir"}, 1 / 2),
        ((1, 2, 1), {"convention": "stir"}, 1 / 3),
        ((1, 1, 2), {"convention": "stir"}, 1 / 5),
        ((2, 1, 1), {"kappa": np.array([2.0, 3.0]).reshape(2, 1, 1)}, 6),
    ],
)
def test_two_voxels_worked_on_paper(shape, settings, weight):
    """With f = (3, 1) and gamma = 2, d = 2 and D = 8, so R = 2 d^2 / D = 1.

    The slopes are 2 (2 d D - 3 d^2) / D^2 = 5/8 and 2 (-2 d D + d^2) / D^2 = -7/8, and the
    curvatures 16 f_other^2 / D^3 = 1/32 and 9/32.
    """
    value, gradient, hessian = derivatives(
        Grid(shape, (2, 3, 5)), PriorSettings(**settings), [3, 1]
    )
    expected = weight * np.array([1, 5 / 8, -7 / 8, 1 / 32, 9 / 32])
    np.testing.assert_allclose([value, *gradient, *hessian], expected, rtol=1e-5)


def test_zeros_are_harmless_without_epsilon():
    value, gradient, hessian = derivatives(Grid((3, 1, 1), (2, 2, 2)), PriorSettings(), [0, 0, 3])
    np.testing.assert_allclose([value, *gradient], [2, 0, -10 / 9, 2 / 3], rtol=1e-5)
    assert np.isfinite(hessian).all()


@given(
    st.tuples(st.integers(2, 7), st.integers(1, 35), st.sampled_from([1, 2, 5, 16, 17])),
    st.sampled_from([0, 0.5, 2]),
    st.sampled_from([1e-12, 0.3]),
    st.sampled_from(["paper", "stir"]),
    st.booleans(),
)
# Long enough for the kernel's path without weights, which only inner vectors take.
@example((4, 33, 1), 2, 1e-12, "paper", False)
@example((3, 3, 33), 2, 1e-12, "paper", False)
def test_value_gradient_and_hessian_diagonal_agree_with_differences_of_the_double_sum(
    shape, gamma, epsilon, convention, weighted
):
    grid, random = Grid(shape, (2, 3, 5)), np.random.default_rng(0)
    kappa = random.uniform(0.5, 2, shape).astype(np.float32) if weighted else None
    settings = PriorSettings(gamma, epsilon, convention, kappa)
    image = random.uniform(0.1, 5, grid.size).astype(np.float32).astype(float)
    pairs = neighbour_pairs(grid, settings)
    value, gradient, hessian = derivatives(grid, settings, image)
    assert value == pytest.approx(rdp(image, pairs, settings)[0], rel=1e-5)
    assert distance(gradient, rdp(image, pairs, settings)[1]) < 1e-5
    for j in (0, grid.size - 1, random.integers(grid.size)):
        step = 1e-4 * (np.arange(grid.size) == j)
        above, below = (rdp(image + move, pairs, settings) for move in (step, -step))
        assert gradient[j] == pytest.approx((above[0] - below[0]) / 2e-4, rel=1e-4, abs=1e-4)
        assert hessian[j] == pytest.approx((above[1][j] - below[1][j]) / 2e-4, rel=1e-3)


@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_the_prior_is_homogeneous_over_float32s_range(scale):
    grid = Grid((5, 6, 7), (2, 2, 2))
    image = np.random.default_rng(0).uniform(0.1, 5, grid.shape)
    plain, scaled = (derivatives(grid, PriorSettings(), image * c) for c in (1, scale))
    for power, ours, expected in zip((1, 0, -1), scaled, plain, strict=True):
        np.testing.assert_allclose(ours / scale**power, expected, rtol=1e-4, atol=1e-4)


def test_threads_share_a_large_image_without_a_seam():
    grid = Grid((96, 80, 47), (2, 2, 3))
    image = np.random.default_rng(0).random(grid.shape)
    alone, shared = (derivatives(grid, PriorSettings(), image, threads) for threads in (1, 3))
    for ours, expected in zip(shared, alone, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-5)
