import math

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.image import Image
from sdprecon.simulation.phantoms import make_phantom

PAPER = Grid((256, 256, 1), (300 / 256, 300 / 256, 4.0))


def test_the_uniform_phantom_has_the_papers_discs_and_rois():
    phantom = make_phantom("uniform", PAPER)
    discs = {"hot_4": 4, "hot_6": 6, "cold_8": 8, "cold_10": 10, "hot_12": 12, "hot_14": 14}
    assert set(phantom.rois) == {*discs, "background", "all"}
    for name, radius in discs.items():
        roi, step = phantom.rois[name], 9 if "hot" in name else -1
        around = ndimage.binary_dilation(roi, iterations=3)
        area = math.pi * radius**2
        assert (phantom.activity[around] - 1).sum() == pytest.approx(step * area, rel=0.003)
        assert roi.sum() == pytest.approx(area, rel=0.05)
        assert np.median(phantom.activity[roi]) == 1 + step
    assert phantom.rois["background"].sum() == pytest.approx(math.pi * 25**2, rel=0.01)
    assert (phantom.activity[phantom.rois["background"]] == 1).all()
    assert phantom.rois["all"].sum() == sum(phantom.rois[n].sum() for n in [*discs, "background"])
    assert phantom.attenuation_per_mm[phantom.rois["all"]] == pytest.approx(0.0096)


@pytest.mark.parametrize("name", ["uniform", "brain"])
def test_a_2d_phantom_is_extruded(name):
    flat = make_phantom(name, Grid((64, 64, 1), (4, 4, 4)))
    tall = make_phantom(name, Grid((64, 64, 3), (4, 4, 2), (0, 0, 300)))
    np.testing.assert_allclose(tall.activity, flat.activity.repeat(3, axis=2), atol=1e-5)


def test_the_brain_has_the_uptake_and_size_of_a_real_one():
    phantom = make_phantom("brain", PAPER)
    mean = {name: phantom.activity[roi].mean() for name, roi in phantom.rois.items()}
    assert mean["background"] == pytest.approx(1, abs=0.01)
    for name in ("cortex", "caudate", "putamen", "thalamus"):
        assert 3.4 < mean[name] < 4.6
    assert mean["ventricles"] < 0.3
    x, y, _ = np.nonzero(phantom.rois["cortex"])
    assert 125 < np.ptp(x) * PAPER.voxel_mm[0] < 145
    assert 160 < np.ptp(y) * PAPER.voxel_mm[1] < 180
    assert (phantom.attenuation_per_mm[phantom.activity > 0] > 0).all()
    assert phantom.attenuation_per_mm.max() == pytest.approx(0.0096)
    mirrored = np.linalg.norm(phantom.activity - phantom.activity[::-1])
    assert mirrored > 0.2 * np.linalg.norm(phantom.activity)


def test_the_blurred_brain_resembles_the_measured_template_and_faces_the_same_way(shared_data):
    file = nibabel.load(shared_data / "fdg-brain-template" / "CN_PET_TEMPLATE.nii")
    grid = Grid((91, 109, 1), (2, 2, 2))
    template = Image(file.get_fdata(), file.affine).turned_like(Placement().affine(grid))
    real = template.data[:, :, 90 - 40]
    ours = ndimage.gaussian_filter(make_phantom("brain", grid).activity[:, :, 0], 2)
    real = ndimage.shift(real, np.subtract(*map(ndimage.center_of_mass, (ours, real))))

    def likeness(array):
        return np.corrcoef(array.ravel(), real.ravel())[0, 1]

    assert likeness(ours) > 0.9
    assert likeness(ours) > likeness(ours[:, ::-1]) + 0.02
