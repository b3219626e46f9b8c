from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from geometries import RINGS, layout_of
from hypothesis import given
from hypothesis import strategies as st
from penetration import PANELS, POLYGON, RING
from scipy import ndimage, sparse

from sdprecon import Projector
from sdprecon.geometry.crystal_depth import CrystalDepth, Material
from sdprecon.geometry.crystals import crystals_from
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.nearby import nearby_cylinder
from sdprecon.geometry.polygon import polygon_table
from sdprecon.projection.filters import ColumnFilter, Gaussian
from sdprecon.projection.parallax.centroid import centroid_depth
from sdprecon.projection.psf import Psf

DETECTORS = {"ring": RING, "polygon": POLYGON, "panels": PANELS}
LAYOUTS = {name: layout_of(detector.section) for name, detector in DETECTORS.items()}


def table_layout(rows, stops=1):
    return replace(
        nearby_cylinder(crystals_from(rows, (3.0, 3.0), stops=stops)), depth=CrystalDepth(20)
    )


def blurred_point(layout, x_mm, y_mm, voxel_mm=0.5):
    """The offsets of the voxels around a point, as complex numbers, and their shares of it."""
    grid = Grid((61, 61, 1), (voxel_mm, voxel_mm, 3), (x_mm, y_mm, 0))
    point = np.zeros(grid.shape, np.float32)
    point[30, 30] = 1
    offsets = grid.axis_mm(0)[:, None] - x_mm + 1j * (grid.axis_mm(1) - y_mm)
    return offsets.ravel(), Psf(layout, grid).forward(point).ravel()


def moments(values, weights=None):
    """The mean, the standard deviation and the skewness."""
    mean = np.average(values, weights=weights)
    second, third = (np.average((values - mean) ** n, weights=weights) for n in (2, 3))
    return mean, np.sqrt(second), third / max(second, 1e-9) ** 1.5


@given(st.integers(1, 110), st.integers(1, 3), st.integers(0, 9))
def test_a_column_filter_is_the_product_with_its_matrix(slices, threads, seed):
    random = np.random.default_rng(seed)
    matrix = sparse.random_array((600, 600), density=0.002 + 0.01 * seed, random_state=random)
    image = random.random((20, 30, slices), np.float32)
    found = ColumnFilter(matrix, threads)(image)
    np.testing.assert_allclose(found.reshape(600, -1), matrix @ image.reshape(600, -1), rtol=1e-5)


@given(
    st.sampled_from(list(LAYOUTS)),
    st.tuples(*[st.integers(1, 30)] * 3),
    st.tuples(*[st.floats(0.7, 12)] * 3),
    st.tuples(*[st.floats(-90, 90)] * 3),
    st.sampled_from([0.0, 5.0]),
    st.integers(1, 3),
)
def test_on_any_grid_it_keeps_the_total_and_back_is_its_transpose(
    name, shape, voxel_mm, centre_mm, fwhm_mm, threads
):
    psf = Psf(LAYOUTS[name], Grid(shape, voxel_mm, centre_mm), fwhm_mm, threads)
    one, other = np.random.default_rng(0).random((2, *shape), np.float32) ** 8
    blurred = psf.forward(one)
    assert blurred.min() >= 0
    assert blurred.sum(dtype=float) == pytest.approx(one.sum(dtype=float), rel=1e-5)
    assert np.sum(blurred * other) == pytest.approx(np.sum(one * psf.back(other)), rel=1e-5)


def test_without_a_depth_it_is_the_gaussian_bit_for_bit():
    grid = Grid((20, 20, 5), (4, 4, 4))
    image, psf = (
        np.random.default_rng(0).random(grid.shape, np.float32),
        Psf(layout_of(RINGS), grid, 6),
    )
    for found in (psf.forward(image), psf.back(image)):
        np.testing.assert_array_equal(found, Gaussian(grid, 6)(image))


@pytest.mark.parametrize(
    ("name", "place", "across_deg"),
    [("ring", 40 + 25j, 32), ("polygon", -20 + 45j, 114)],
)
def test_its_projection_misses_a_point_as_the_lines_of_photons_do(name, place, across_deg):
    rows = DETECTORS[name].lines(np.array([place.real, place.imag, 0]), 30_000)
    first, second = rows[:, 0] + 1j * rows[:, 1], rows[:, 3] + 1j * rows[:, 4]
    wanted, across = (
        np.exp(1j * np.radians(across_deg)),
        1j * (second - first) / abs(second - first),
    )
    across *= np.sign((across / wanted).real)
    misses = ((first - place) / across).real[np.abs(np.angle(across / wanted)) < 0.4]
    offsets, shares = blurred_point(LAYOUTS[name], place.real, place.imag)
    ours, theirs = moments((offsets / wanted).real, shares), moments(misses)
    assert theirs[1] > 1.5
    assert ours[0] == pytest.approx(theirs[0], abs=0.35)
    assert ours[1] == pytest.approx(theirs[1], rel=0.12)
    assert theirs[2] < ours[2] < -0.25  # scatter in the crystals adds to the long inward tail


@pytest.mark.parametrize("voxel_mm", [1, 2, 4])
def test_coarse_voxels_add_no_blur_of_their_own(voxel_mm):
    fine, coarse = (blurred_point(LAYOUTS["ring"], 35, 0, size) for size in (0.5, voxel_mm))
    for part in (np.real, np.imag):
        widths = [moments(part(offsets), shares)[1] for offsets, shares in (fine, coarse)]
        assert widths[1] <= widths[0] + 0.15
    assert blurred_point(LAYOUTS["ring"], 0, 0, voxel_mm)[1].max() > 0.95


@pytest.mark.parametrize("voxel_mm", [1, 2.5, 4])
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_flat_image_shows_no_pattern(name, voxel_mm):
    grid = Grid((round(150 / voxel_mm),) * 2 + (1,), (voxel_mm,) * 3)
    flat = Psf(LAYOUTS[name], grid).forward(np.ones(grid.shape, np.float32))[..., 0]
    inside = grid.radius_mm() < 50
    assert np.abs(flat - ndimage.gaussian_filter(flat, 1.5))[inside].max() < 0.012
    assert np.abs(flat - 1)[inside].max() < 0.06


@pytest.mark.parametrize("material", get_args(Material))
def test_in_every_material_scatter_takes_the_energy_a_little_deeper(material):
    depth = CrystalDepth(20, material)
    assert 0.15 < centroid_depth(depth, None).mean_mm() - depth.mean_mm() < 0.6


def test_the_gaps_between_blocks_count_as_packing_but_not_those_at_corners():
    rows = polygon_table(6, 100, (2, 3), (8, 4), (4, 5), (1, 2), 0)
    found = centroid_depth(CrystalDepth(20), crystals_from(rows, (3.8, 5.0)))
    assert found.packing == pytest.approx(3.8 * 15 / 61 * 5 * 11 / 59, rel=0.001)


def test_it_says_how_far_it_reaches():
    grid = Grid((80, 80, 1), (2, 2, 2))
    disc = (grid.radius_mm() <= 50)[..., None].astype(np.float32)
    limited = Psf(LAYOUTS["ring"], grid, radius_mm=50)
    reached_mm = grid.radius_mm()[limited.forward(disc)[..., 0] > 0].max()
    assert 53 < reached_mm == limited.reach_mm
    np.testing.assert_allclose(
        limited.forward(disc), Psf(LAYOUTS["ring"], grid).forward(disc), atol=0.005
    )


def test_a_helmet_blurs_as_the_ring_of_its_radius():
    height, turn = (np.arange(4000) + 0.5) / 4000, np.arange(4000) * np.pi * (3 - 5**0.5)
    flat = np.sqrt(1 - height**2) * np.exp(1j * turn)
    normals = np.column_stack([flat.real, flat.imag, height])
    helmet = table_layout(np.hstack([LAYOUTS["ring"].scanner.radius_mm * normals, normals]))
    ours, rings = (blurred_point(layout, 0, 40) for layout in (helmet, LAYOUTS["ring"]))
    assert moments(ours[0].imag, ours[1])[1] == pytest.approx(
        moments(rings[0].imag, rings[1])[1], rel=0.1
    )


def test_panels_blur_along_their_normal_and_at_two_stops_along_both():
    crystals = LAYOUTS["panels"].crystals
    rows = np.hstack([crystals.centres, crystals.normals])
    turned = rows[:, [1, 0, 2, 4, 3, 5]]
    offsets, one = blurred_point(table_layout(rows), 0, 0)
    _, two = blurred_point(table_layout(np.vstack([rows, turned]), stops=2), 0, 0)
    assert moments(offsets.real, one)[1] > 3 > 0.5 > moments(offsets.imag, one)[1]
    assert moments(offsets.real, two)[1] == pytest.approx(moments(offsets.imag, two)[1], rel=0.02)
    assert 1 < moments(offsets.real, two)[1] < 2


@pytest.mark.parametrize("name", ["ring", "polygon"])
def test_the_public_projector_has_it_both_ways(name):
    image, random = {"shape": [30, 30, 3], "voxel_mm": [4, 4, 3]}, np.random.default_rng(0)
    scanner = DETECTORS[name].section
    if name == "ring":
        deep, thin = (Projector(scanner | more, image) for more in ({}, {"crystal_depth_mm": None}))
    else:
        centres = LAYOUTS[name].crystals.centres
        events = (np.arange(len(centres))[:, None] + [0, 430]) % len(centres)
        deep, thin = (
            Projector.from_events(scanner, events, image),
            Projector.from_lines(*centres[events.T], image),
        )
    x, y = random.random(deep.image_shape, np.float32) ** 8, random.random(deep.sinogram_shape) ** 8
    blurred = Psf(LAYOUTS[name], Grid((30, 30, 3), (4, 4, 3))).forward(x)
    np.testing.assert_allclose(deep.forward(x), thin.forward(blurred), atol=1e-3)
    assert np.sum(deep.forward(x) * y) == pytest.approx(np.sum(x * deep.back(y)), rel=1e-5)
