"""The fast projectors against closed forms, and against the plain ones."""

import numpy as np
import pytest
from geometries import (
    PARALLEL,
    RING,
    RINGS,
    VOLUME,
    blob,
    cylinder,
    distance,
    layout_of,
    line_points,
)
from plain_projectors import joseph_view, ray_matrix

from sdprecon.geometry.grid import Grid
from sdprecon.projection.projector import make_projector
from sdprecon.simulation.phantoms import make_phantom


def strip_rays(layout, rays=400):
    return layout.radial_mm()[:, None] + layout.strip_mm()[:, None] * (
        (np.arange(rays) + 0.5) / rays - 0.5
    )


def box_chords(phi, s, half_x, half_y):
    """The length of each line inside a centred rectangle."""
    phi = phi + 1e-12  # no line is then parallel to a side
    sides = np.array([-1, 1]).reshape(2, *[1] * np.ndim(phi))
    along_x = np.sort((sides * half_x - s * np.cos(phi)) / np.sin(phi), axis=0)
    along_y = np.sort((s * np.sin(phi) - sides * half_y) / np.cos(phi), axis=0)
    return np.maximum(np.minimum(along_x[1], along_y[1]) - np.maximum(along_x[0], along_y[0]), 0)


@pytest.mark.parametrize("scanner", [RING, PARALLEL, PARALLEL | {"view_offset_deg": 0.3}])
def test_chords_of_a_rectangle_with_lines_along_its_sides_and_through_its_corners(scanner):
    layout, grid = layout_of(scanner), Grid((40, 30, 1), (3, 2.8, 4))
    expected = box_chords(layout.angles()[:, None, None], strip_rays(layout), 60, 42).mean(axis=2)
    found = make_projector(layout, grid).forward(np.ones(grid.shape, np.float32))[..., 0]
    assert np.count_nonzero((expected > 0) & (expected < 10)) > 10
    assert distance(found, expected) < 0.002
    assert np.abs(found - expected).max() < 0.015 * 120


def test_3d_chords_of_a_box_with_grazing_lines():
    layout = layout_of(PARALLEL, bins=97, bin_size_mm=2, rings=3, ring_pitch_mm=8)
    grid = Grid((60, 42, 5), (2, 2, 4))
    expected = box_chords(layout.angles()[:, None, None], strip_rays(layout), 60, 42).mean(axis=2)
    found = make_projector(layout, grid).forward(np.ones(grid.shape, np.float32))[..., 1]
    assert (expected[0, 48 + 30], expected[10, 48 + 21]) == pytest.approx((84 / 2, 120 / 2))
    assert np.abs(found - expected).max() < 1


@pytest.mark.parametrize("scanner", [RING, PARALLEL])
def test_chords_of_a_disc_off_centre(scanner):
    layout, grid = layout_of(scanner), Grid((200, 200, 1), (1, 1, 4))
    phi = layout.angles()[:, None, None]
    offset = strip_rays(layout) - 25 * np.cos(phi) + 14 * np.sin(phi)
    expected = 2 * np.sqrt(np.maximum(60**2 - offset**2, 0)).mean(axis=2)
    found = make_projector(layout, grid).forward(cylinder(grid, 60, 25, -14))[..., 0]
    assert distance(found, expected) < 0.001
    assert np.abs(found - expected).max() < 0.5


@pytest.mark.parametrize("slices", [(39, 4), (20, 8), (52, 3)])
@pytest.mark.parametrize("keys", [{"span": 1}, {"span": 2}, {"span": 5, "bin_size_mm": 5}])
def test_oblique_lines_through_a_gaussian_off_centre(keys, slices):
    layout = layout_of(RINGS, keys, rings=20, view_mashing=4, view_offset_deg=7)
    grid, centre, sigma = Grid((64, 64, slices[0]), (3, 3, slices[1])), (22, -15, 9), 20
    start, ahead = (np.array(np.broadcast_arrays(*line_points(layout, t))) for t in (0, 1))
    direction = (ahead - start) / np.linalg.norm(ahead - start, axis=0)
    missed = np.linalg.norm(np.cross(start.T - centre, direction.T), axis=-1).T
    expected = np.sqrt(2 * np.pi) * sigma * np.exp(-(missed**2) / (2 * sigma**2))
    found = make_projector(layout, grid).forward(blob(grid, centre, sigma))
    # Tubes and slices have a thickness, which blurs the Gaussian a little.
    assert distance(found, expected) < 0.025
    assert found.sum() == pytest.approx(expected.sum(), rel=0.003 if slices[1] == 4 else 0.01)


def test_an_oblique_chord_is_longer_by_its_slope():
    layout = layout_of(RINGS, rings=20, view_mashing=8)
    grid = Grid((64, 64, 39), (3, 3, 4))
    found = make_projector(layout, grid).forward(cylinder(grid, 70))[:, layout.bins // 2]
    rings_apart = np.array([s.ring_difference for s in layout.segments])[layout.segment_of_plane()]
    middle = np.abs(layout.axial_mm()) < 5
    expected = 140 * np.hypot(1, rings_apart * 8 / 300)
    assert expected.max() > 1.1 * 140
    np.testing.assert_allclose(found[:, middle] / expected[middle], 1, atol=0.003)


@pytest.mark.parametrize("phantom", ["brain", "uniform"])
def test_the_papers_ring_is_within_0_3_percent_of_32_rays(phantom):
    layout, grid = layout_of(preset="d710-2d"), Grid((256, 256, 1), (300 / 256, 300 / 256, 4))
    image, views = make_phantom(phantom, grid).activity, [0, 1, 41, 72, 143, 144, 216, 250]
    found = make_projector(layout, grid).forward(image, views)[..., 0]
    for row, view in zip(found, views, strict=True):
        assert distance(row, ray_matrix(layout, grid, view) @ image.ravel()) < 0.003


def test_a_central_pixel_of_the_papers_ring_has_the_documented_sensitivity():
    """Strips a detector wide cover the plane twice: 288 views x 2 x pixel area / 4 mm."""
    layout, grid = layout_of(preset="d710-2d"), Grid((256, 256, 1), (300 / 256, 300 / 256, 4))
    sensitivity = make_projector(layout, grid).back(np.ones(layout.shape, np.float32))
    assert sensitivity[128, 128, 0] == pytest.approx(288 * 2 * (300 / 256) ** 2 / 4, rel=0.002)


@pytest.mark.parametrize("span", [1, 2, 11])
def test_the_d710_is_within_half_a_percent_of_josephs_method(span):
    layout = layout_of(preset="d710", span=span, bins=41)
    grid, random = Grid((96, 96, 47), (2.73, 2.73, 3.27)), np.random.default_rng(0)
    image = cylinder(grid, 110, 8, -5) * (1 + 20 * (random.random(grid.shape) < 0.002))
    image, views = image.astype(np.float32), [29, 170]
    found = make_projector(layout, grid).forward(image, views)
    assert distance(found, [joseph_view(layout, grid, image, view) for view in views]) < 0.005


def test_a_promised_radius_changes_nothing_inside_it():
    layout = layout_of(RINGS, span=2)
    image = np.random.default_rng(0).random(VOLUME.shape, np.float32)
    image[VOLUME.radius_mm() > 50] = 0
    whole, narrow = (make_projector(layout, VOLUME, 1, r).forward(image) for r in (np.inf, 50))
    assert distance(narrow, whole) < 1e-5
