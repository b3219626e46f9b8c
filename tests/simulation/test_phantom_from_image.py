import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.image import Image
from sdprecon.simulation.phantoms import phantom_from_image

FLAT = Grid((40, 40, 1), (2, 2, 9))
SOLID = Grid((40, 40, 30), (2, 2, 2.5), (3, -2, 4))


def centroid_ras(array, affine):
    return (affine @ [*ndimage.center_of_mass(array), 1])[:3]


@given(st.tuples(*[st.floats(-3, 3)] * 3), st.sampled_from([1, -1]))
def test_a_spot_stays_where_it_was_in_the_patient(turn, handedness):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec(turn).as_matrix() * [2, 3, 2.5 * handedness]
    affine[:3, 3] = 100, -250, 700
    data = np.zeros((16, 12, 14))
    data[10:13, 3:5, 8:11] = 5
    phantom, placement = phantom_from_image(Image(data, affine), SOLID)
    assert placement.position == "HFS"
    assert centroid_ras(phantom.activity, placement.affine(SOLID)) == pytest.approx(
        (affine @ [11, 3.5, 9, 1])[:3], abs=0.3
    )
    assert phantom.activity.sum() * 10 == pytest.approx(data.sum() * 15, rel=0.05)


@pytest.mark.parametrize(("index", "value"), [(0, 5), (1, 4), (None, 3), (4, 1)])
def test_slices_count_from_the_feet_and_are_not_mixed(index, value):
    # The first axis runs downwards, in slices much thinner than the grid's.
    affine = np.array([[0, 2, 0, 0], [0, 0, 2, 0], [-1, 0, 0, 50], [0, 0, 0, 1.0]])
    data = np.ones((5, 10, 10)) * np.arange(1, 6)[:, None, None]
    grid = Grid(FLAT.shape, FLAT.voxel_mm, (0, 0, 30))
    phantom, placement = phantom_from_image(Image(data, affine), grid, index)
    assert set(np.unique(phantom.activity)) == {0, value}
    assert placement.affine(grid)[2, 3] == pytest.approx(51 - value)


def test_an_oblique_slice_is_kept_whole():
    affine = np.eye(4)
    affine[:3, :3] = 2 * Rotation.from_euler("xz", [25, 10], degrees=True).as_matrix()
    data = np.zeros((30, 30, 3))
    data[3:27, 3:27] = 1, 2, 3
    phantom, _ = phantom_from_image(Image(data, affine), FLAT)
    assert phantom.activity.sum() == pytest.approx(2 * 24 * 24, rel=0.005)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_water_fills_cold_holes_whatever_the_scale_and_despite_a_hot_spot(scale):
    data = np.zeros((40, 40, 1))
    data[10:30, 10:30] = 1
    data[15:20, 15:20] = 0
    data[25, 25] = 300
    phantom, _ = phantom_from_image(Image(scale * data, np.diag([2, 2, 2, 1.0])), FLAT)
    np.testing.assert_allclose(phantom.attenuation_per_mm[10:30, 10:30], 0.0096)
    assert np.count_nonzero(phantom.attenuation_per_mm) == 400


@pytest.mark.parametrize(
    ("value", "index", "grid", "cause"),
    [
        (np.nan, None, SOLID, "NaN or infinite"),
        (np.inf, None, FLAT, "NaN or infinite"),
        (0, None, SOLID, "zero everywhere"),
        (0, 1, FLAT, "slice 1 .* zero everywhere"),
        (-1000, None, SOLID, "substantially negative"),
        (1, 3, FLAT, r"0\.\.2"),
        (1, -1, FLAT, r"0\.\.2"),
        (1, 1, SOLID, "only for a 2D grid"),
        (1, None, Grid((4, 4, 4), (1, 1, 1), (500, 0, 0)), "none of"),
    ],
)
def test_bad_images_are_refused(value, index, grid, cause):
    with pytest.raises(InputError, match=cause):
        phantom_from_image(Image(np.full((4, 4, 3), float(value)), np.eye(4)), grid, index)


def test_clipping_and_cropping_are_reported(caplog):
    data = np.ones((80, 10, 1))
    data[40, 5] = -0.01
    phantom, _ = phantom_from_image(Image(data, np.diag([2, 2, 2, 1.0])), FLAT)
    assert phantom.activity.min() == 0
    assert "down to -0.01" in caplog.text
    assert "50.1 %" in caplog.text


def test_the_measured_template_keeps_its_slice_and_gets_a_head_of_water(shared_data, caplog):
    file = nibabel.load(shared_data / "fdg-brain-template" / "CN_PET_TEMPLATE.nii")
    data = file.get_fdata()
    grid = Grid((256, 256, 1), (300 / 256, 300 / 256, 4))
    phantom, placement = phantom_from_image(Image(data, file.affine), grid, 40)
    area = grid.voxel_mm[0] ** 2
    assert phantom.activity.sum() * area == pytest.approx(data[:, :, 40].sum() * 4, rel=0.002)
    expected = file.affine @ [*ndimage.center_of_mass(data[:, :, 40]), 40, 1]
    found = centroid_ras(phantom.activity, placement.affine(grid))
    assert found == pytest.approx(expected[:3], abs=0.05)
    assert ndimage.label(phantom.attenuation_per_mm)[1] == 1
    assert 200 < np.count_nonzero(phantom.attenuation_per_mm) * area / 100 < 280  # cm2
    assert "outside" not in caplog.text
