import numpy as np
import pytest
from geometries import places
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from sdprecon.geometry.grid import Grid
from sdprecon.projection.filters import Gaussian

FWHM_PER_SIGMA = 2.354820045


@pytest.mark.parametrize("fwhm_mm", [6.59, (5, 7, 9)])
def test_a_point_spreads_to_the_width_asked_for(fwhm_mm):
    grid = Grid((41, 33, 21), (1.2, 2, 3.27))
    point = np.zeros(grid.shape, np.float32)
    point[20, 16, 10] = 1
    spread = Gaussian(grid, fwhm_mm)(point)
    widths = [FWHM_PER_SIGMA * np.sqrt(np.sum(spread * axis**2)) for axis in places(grid)]
    np.testing.assert_allclose(widths, np.broadcast_to(fwhm_mm, 3), rtol=0.002)
    assert spread.sum() == pytest.approx(1, rel=1e-5)


@given(
    st.tuples(*[st.integers(1, 40)] * 3),
    st.tuples(*[st.just(0.0) | st.floats(1, 12)] * 3),
    st.integers(1, 3),
)
def test_the_blur_is_scipys_and_its_own_adjoint_and_keeps_flat_flat(shape, fwhm_mm, threads):
    grid = Grid(shape, (2, 3, 4))
    blur = Gaussian(grid, fwhm_mm, threads)
    one, other = np.random.default_rng(0).random((2, *shape), np.float32)
    sigmas = np.divide(fwhm_mm, grid.voxel_mm) / FWHM_PER_SIGMA
    np.testing.assert_allclose(blur(one), ndimage.gaussian_filter(one, sigmas), atol=1e-4)
    assert np.sum(blur(one) * other) == pytest.approx(np.sum(one * blur(other)), rel=1e-5)
    np.testing.assert_allclose(blur(np.ones(shape, np.float32)), 1, rtol=1e-5)
