"""The projector of any lines, against a plain loop, closed forms and its own transpose."""

import copy
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from table_scans import IMAGE, MM_PER_PS, POLYGON, TOF, table

import sdprecon
from sdprecon.geometry.grid import Grid
from sdprecon.projection.batches import Batch
from sdprecon.projection.listmode.ray_kernels import Lines
from sdprecon.projection.listmode.ray_projector import NO_TOF, RayProjector


def section(grid):
    return {"shape": grid.shape, "voxel_mm": grid.voxel_mm, "centre_mm": grid.centre_mm}


def plain_joseph(image, grid, p, q, tof_offset_mm=None, sigma_mm=None):
    """One line, a plane at a time."""
    axis, length = int(np.argmax(np.abs(q - p))), np.linalg.norm(q - p)
    summed = 0.0
    for plane_mm in grid.axis_mm(axis):
        part = (plane_mm - p[axis]) / (q[axis] - p[axis])
        place = (p + part * (q - p) - grid.first_mm()) / grid.voxel_mm
        hats = [
            np.maximum(1 - np.abs(np.arange(n) - at), 0)
            for n, at in zip(grid.shape, place, strict=True)
        ]
        weight = grid.voxel_mm[axis] * length / abs(q[axis] - p[axis]) * (0 <= part <= 1)
        if sigma_mm:
            z = ((0.5 - part) * length - tof_offset_mm) / sigma_mm
            weight *= np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / sigma_mm / 0.9973 * (abs(z) < 3)
        summed += weight * np.einsum("xyz,x,y,z", image, *hats)
    return summed


@given(
    shape=st.tuples(*[st.integers(1, 20)] * 3),
    voxel_mm=st.tuples(*[st.floats(1, 6)] * 3),
    timed=st.booleans(),
    seed=st.integers(0, 2**16),
)
def test_lines_of_every_direction_match_a_plain_loop_and_their_transpose(
    shape, voxel_mm, timed, seed
):
    random = np.random.default_rng(seed)
    grid = Grid(shape, voxel_mm, tuple(random.uniform(-5, 5, 3)))
    middles = random.uniform(-0.6, 0.6, (12, 3)) * shape * voxel_mm + grid.centre_mm
    halves = random.normal(0, 40, (12, 3)) * (random.random((12, 3)) < 0.8) + [0, 0, 1e-3]
    starts, ends = (middles + halves).astype(np.float32), (middles - halves).astype(np.float32)
    tof_options = {"tof_ps": random.normal(0, 100, 12), "fwhm_ps": 200} if timed else {}
    A = sdprecon.Projector.from_lines(
        starts, ends, section(grid), threads=1 + seed % 2, **tof_options
    )
    x, y = random.random(shape), random.random(12)
    extra = [(ps * MM_PER_PS, 200 * MM_PER_PS / 2.35482) for ps in tof_options.get("tof_ps", ())]
    expected = [
        plain_joseph(x, grid, p.astype(float), q.astype(float), *own)
        for p, q, own in zip(starts, ends, extra or [()] * 12, strict=True)
    ]
    np.testing.assert_allclose(A.forward(x), expected, rtol=3e-4, atol=1e-4)
    assert np.vdot(A.forward(x), y) == pytest.approx(np.vdot(x, A.back(y)), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("timed", [False, True])
def test_a_gaussian_blob_has_its_closed_form(timed):
    grid, width, centre = Grid((60, 50, 70), (2.0, 2.5, 1.8)), 11.0, np.array([8.0, -6.0, 5.0])
    offsets = np.stack(np.meshgrid(*map(grid.axis_mm, range(3)), indexing="ij"), -1) - centre
    blob, random = np.exp(-(offsets**2).sum(-1) / (2 * width**2)), np.random.default_rng(0)
    through, along = centre + random.normal(0, 8, (300, 3)), random.normal(size=(300, 3))
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    nearest = ((centre - through) * along).sum(axis=1)  # towards the start
    miss = ((centre - through) ** 2).sum(axis=1) - nearest**2
    expected, tof_options = np.sqrt(2 * np.pi) * width * np.exp(-miss / (2 * width**2)), {}
    if timed:
        tof_options = {"tof_ps": random.normal(0, 80, 300), "fwhm_ps": 400}
        variance = width**2 + (400 * MM_PER_PS / 2.35482) ** 2
        gap = tof_options["tof_ps"] * MM_PER_PS - nearest
        expected *= np.exp(-(gap**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    A = sdprecon.Projector.from_lines(
        through + 300 * along, through - 300 * along, section(grid), **tof_options
    )
    np.testing.assert_allclose(A.forward(blob), expected, atol=0.012 * expected.max())


@given(seed=st.integers(0, 2**16), radius_mm=st.sampled_from([np.inf, 25.0]))
def test_a_bundle_gives_what_its_lines_give_alone(seed, radius_mm):
    """Some of its lines are steep, and many pass above or below the image."""
    random = np.random.default_rng(seed)
    grid = Grid((17, 21, 6), (4.0, 3.0, 9.0), (3.0, -2.0, 8.0))
    ends, heights = random.uniform(-70, 70, (2, 2)), np.sort(random.uniform(-60, 60, (2, 12)))
    points = np.vstack(
        [np.column_stack([np.tile(xy, (12, 1)), z]) for xy, z in zip(ends, heights, strict=True)]
    )
    first, second = (np.indices((12, 12), np.int32).reshape(2, -1) + np.int32([[0], [12]])).copy()
    lines = Lines(points.astype(np.float32), first, second, NO_TOF)
    projector, x = RayProjector(grid, lines.points, radius_mm=radius_mm), random.random(grid.shape)
    y, found = random.random(144, np.float32), []
    projector.put(x)
    for starts in (np.array([0, 144]), np.arange(145)):
        batch, out, target = (
            Batch(np.arange(len(starts) - 1), starts),
            np.empty_like(y),
            projector.new_target(),
        )
        projector.project(out, batch, starts, lines)
        projector.backproject(target.flat, y, batch, starts, lines)
        found.append((out, target.drain()))
    for together, alone in zip(*found, strict=True):
        np.testing.assert_allclose(together, alone, atol=1e-4 * alone.max() + 1e-6)
    rows = projector.matrix(np.arange(144), lines)
    np.testing.assert_allclose(rows @ x.ravel(), found[1][0], rtol=1e-4, atol=1e-4)


def test_lines_on_faces_and_corners_or_of_no_length_stay_in_bounds():
    grid = Grid((3, 4, 2), (2.0, 2.0, 2.0))
    points = np.array([*itertools.product((-1e5, -4, -3, 0, 4), (-5, -1, 5), (-3, -1, 1, 3, 9e5))])
    first, second = np.indices((len(points),) * 2).reshape(2, -1)
    A = sdprecon.Projector.from_lines(points[first], points[second], section(grid), threads=1)
    lengths = A.forward(np.ones(grid.shape))
    assert (lengths[first == second] == 0).all()
    assert 0 <= lengths.min() + 1e-5 < lengths.max() < 14
    assert A.back(np.ones(len(first))).sum() == pytest.approx(lengths.sum(), rel=1e-4)


def test_events_of_a_table_are_the_lines_between_its_crystals():
    random, centres = np.random.default_rng(0), table()[:, :3].round(3)
    pairs, ps = random.integers(len(centres), size=(500, 2)), random.normal(0, 300, 500)
    A = sdprecon.Projector.from_events(
        POLYGON | TOF, np.column_stack([pairs, ps]), IMAGE, psf_fwhm_mm=9
    )
    B = sdprecon.Projector.from_lines(
        *centres[pairs.T], IMAGE, tof_ps=ps, fwhm_ps=300, psf_fwhm_mm=9
    )
    x = random.random(A.image_shape)
    assert A.sinogram_shape == (500,)
    np.testing.assert_allclose(A.forward(x), B.forward(x), atol=2e-3)
    np.testing.assert_array_equal(copy.deepcopy(A).as_linear_operator() @ x.ravel(), A.forward(x))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda P: P(POLYGON), "no sinogram; give its events to Projector.from_events"),
        (lambda P: P.from_events({"preset": "d710"}, [[0, 1]]), "events need crystals"),
        (lambda P: P.from_events(POLYGON, [[0, 640]]), "crystal 2 is 640, .* from 0 to 639"),
        (lambda P: P.from_events(POLYGON | TOF, [[0, 1]]), r"events: expected shape \(1, 3\)"),
        (lambda P: P.from_lines([[0, 0, np.nan]], [[1, 1, 1]], IMAGE), "starts: .* finite"),
        (lambda P: P.from_lines([[0, 0, 0]], [[1, 1]], IMAGE), "ends: expected shape"),
        (lambda P: P.from_lines([], [], IMAGE), "starts: expected an array of 1 to"),
        (lambda P: P.from_lines([[0, 0, 0]], [[1, 1, 1]], {"shape": 8}), "image: give two of"),
        (lambda P: P.from_lines([[0, 0, 0]], [[1, 1, 1]], IMAGE, tof_ps=[0]), "both tof_ps and"),
        (lambda P: P.from_events(POLYGON, [[0, 1]]).back([1], views=[0]), "views: a list of"),
    ],
)
def test_bad_lines_are_refused(make, message):
    with pytest.raises(sdprecon.InputError, match=message):
        make(sdprecon.Projector)
