import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdprecon.geometry.grid import Grid
from sdprecon.simulation.phantoms.phantom import Canvas
from sdprecon.simulation.phantoms.shapes import cylinder, ellipsoid, sphere

voxels = st.tuples(*[st.floats(1.5, 5)] * 3)
centres = st.tuples(*[st.floats(-8, 8)] * 3)


def drawn(grid, patch):
    canvas = Canvas(grid)
    canvas.add(patch, 1.0)
    return canvas.finish().activity.astype(float)


def centroid_mm(grid, array):
    return [
        np.average(grid.axis_mm(a), weights=array.sum(tuple({0, 1, 2} - {a}))) for a in range(3)
    ]


@given(voxels, centres, st.tuples(*[st.floats(2, 20)] * 3), st.floats(-180, 180))
def test_an_ellipsoid_has_its_volume_and_its_centre(voxel, centre, radii, tilt):
    grid = Grid((48, 47, 46), voxel, (2.0, -3.0, 1.0))
    array = drawn(grid, ellipsoid(grid, centre, radii, tilt))
    volume = 4 / 3 * math.pi * math.prod(radii)
    assert array.sum() * math.prod(voxel) == pytest.approx(volume, rel=0.01)
    assert centroid_mm(grid, array) == pytest.approx(centre, abs=0.25 * max(voxel))


@given(voxels, centres, st.floats(1.5, 20), st.floats(0.5, 20))
def test_a_cylinder_has_its_volume(voxel, centre, radius, length):
    grid = Grid((48, 47, 46), voxel)
    array = drawn(grid, cylinder(grid, centre[:2], radius, (centre[2], centre[2] + length)))
    assert array.sum() * math.prod(voxel) == pytest.approx(math.pi * radius**2 * length, rel=0.005)


def test_a_tilt_turns_x_towards_y():
    grid = Grid((41, 41, 1), (1, 1, 1))
    array = drawn(grid, ellipsoid(grid, (0, 0, 0), (18, 3, 50), 45))
    assert (array[30, 30, 0], array[30, 10, 0]) == (1, 0)


def test_a_shape_smaller_than_a_voxel_still_has_an_roi_and_one_off_the_grid_has_none():
    grid = Grid((5, 5, 5), (10, 10, 10))
    canvas = Canvas(grid)
    canvas.mark("small", sphere(grid, (10, -20, 1), 2))
    canvas.mark("away", sphere(grid, (0, 0, 500), 2))
    assert list(canvas.rois) == ["small"]
    assert np.argwhere(canvas.rois["small"]).tolist() == [[3, 0, 2]]
