import math

import numpy as np
import pytest
from scipy import ndimage

from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid
from sdprecon.simulation.phantoms import NAMES, make_phantom

BED = Grid((128, 128, 47), (2.734, 2.734, 3.27))
BODY = Grid((128, 72, 292), (4.0, 4.0, 3.27))


def centre_mm(grid, weights):
    return np.array(grid.first_mm()) + np.array(ndimage.center_of_mass(weights)) * grid.voxel_mm


@pytest.fixture(scope="module")
def torso():
    return make_phantom("torso", BODY)


@pytest.mark.parametrize("name", NAMES)
def test_an_off_centre_grid_sees_the_same_object(name):
    whole = make_phantom(name, Grid((60, 50, 30), (5, 6, 4)))
    part = make_phantom(name, Grid((30, 40, 10), (5, 6, 4), (50, -30, -20)))
    box = np.s_[25:55, 0:40, 5:15]
    for ours, theirs in (
        (part.activity, whole.activity),
        (part.attenuation_per_mm, whole.attenuation_per_mm),
    ):
        assert ours.dtype == np.float32 and ours.flags.c_contiguous and ours.min() >= 0
        np.testing.assert_allclose(ours, theirs[box], atol=1e-4 * theirs.max())
    assert part.activity.any()


@pytest.mark.parametrize("name", NAMES)
def test_the_total_activity_does_not_depend_on_the_voxels(name):
    grids = Grid((100, 60, 20), (5, 5, 8)), Grid((125, 100, 50), (4, 3, 3.2))
    coarse, fine = (make_phantom(name, g).activity.mean(dtype=float) for g in grids)
    assert coarse == pytest.approx(fine, rel=0.003)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("centre", [(900, 0, 0), (0, -900, 0)])
def test_a_grid_beside_the_phantom_is_empty(name, centre):
    phantom = make_phantom(name, Grid((4, 5, 6), (3, 3, 3), centre))
    assert not phantom.activity.any() and not phantom.rois


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError, match=r"'barin'.*brain"):
        make_phantom("barin", BED)


def test_acr_has_the_papers_rois_well_inside_one_bed():
    phantom = make_phantom("acr", BED)
    expected = {"background": (1, 0.0096), "teflon": (0, 0.0182), "air": (0, 0)}
    expected |= {"water": (0, 0.0096)} | {f"hot_{d}": (2.5, 0.0096) for d in (8, 12, 16, 25)}
    assert set(phantom.rois) == {*expected, "whole_object"}
    whole = phantom.rois["whole_object"][:, :, 25].sum() * 2.734**2
    assert whole == pytest.approx(math.pi * 105.05**2, rel=0.01)
    for name, (activity, attenuation) in expected.items():
        roi = phantom.rois[name]
        core = np.rint(ndimage.center_of_mass(roi)).astype(int)
        assert phantom.activity[*core] == pytest.approx(activity, abs=1e-5)
        assert phantom.attenuation_per_mm[*core] == pytest.approx(attenuation, abs=1e-7)
        assert not roi[:, :, :6].any()
    x, y, _ = centre_mm(BED, phantom.rois["hot_25"])
    assert (x, y) == pytest.approx((47.7, -47.7), abs=0.5)
    area = phantom.activity.sum((0, 1), dtype=float) * 2.734**2
    assert area[25] == pytest.approx(math.pi * 105.05**2, rel=1e-3)
    rods = sum(n * d**2 for d, n in ((4.8, 56), (6.4, 32), (7.9, 21), (9.5, 15), (11.1, 10)))
    assert area[25] - area[-11:] == pytest.approx(math.pi / 4 * (rods + 8 * 12.7**2), rel=0.005)


def test_acr_rods_are_where_the_drawings_have_them(shared_data):
    measured = np.loadtxt(shared_data / "acr-phantom" / "rods_measured_derived.csv", delimiter=",")
    grid = Grid((440, 440, 1), (0.5, 0.5, 1), (0, 0, 60))
    cold = 1 - make_phantom("acr", grid).activity[:, :, 0]
    labels, count = ndimage.label((cold > 0.01) & (grid.radius_mm() < 104))
    assert count == len(measured)
    numbers = np.arange(1, count + 1)
    centres = (np.array(ndimage.center_of_mass(cold, labels, numbers)) - 219.5) * [0.5, -0.5]
    diameters = np.sqrt(ndimage.sum_labels(cold, labels, numbers) / math.pi)
    for diameter, *centre in measured:
        distances = np.linalg.norm(centres - centre, axis=1)
        assert distances.min() < 0.5
        assert diameters[distances.argmin()] == pytest.approx(diameter, abs=0.15)


def test_nema_has_the_standards_volumes():
    grid = Grid((200, 160, 140), (1.6, 1.6, 1.6), (0, 0, 20))
    phantom = make_phantom("nema", grid)
    diameters = np.array([10, 13, 17, 22, 28, 37])
    for diameter in diameters:
        roi = phantom.rois[f"hot_{diameter}"]
        assert roi.sum() * 1.6**3 == pytest.approx(math.pi / 6 * diameter**3, rel=0.08)
        assert phantom.activity[roi].max() == pytest.approx(4)
        x, y, z = centre_mm(grid, roi)
        assert (math.hypot(x, y), z) == pytest.approx((57.2, 0), abs=0.4)
    section = math.pi / 2 * (147**2 + 77**2) + 140 * 77 - math.pi * 25**2
    total = 180 * section + math.pi / 6 * (4 * diameters**3 - (diameters + 2) ** 3).sum()
    assert phantom.activity.sum(dtype=float) * 1.6**3 == pytest.approx(total, rel=5e-4)
    around = ndimage.binary_dilation(phantom.rois["background"], iterations=8)
    np.testing.assert_allclose(phantom.activity[around], 1, rtol=1e-5)
    assert not phantom.activity[phantom.rois["lung"]].any()
    np.testing.assert_allclose(phantom.attenuation_per_mm[phantom.rois["lung"]], 0.0029, rtol=1e-4)


def test_the_torso_is_an_adult_lying_head_first_and_supine(torso):
    kg = torso.attenuation_per_mm.sum(dtype=float) / 0.0096 * math.prod(BODY.voxel_mm) / 1e6
    assert 40 < kg < 60  # the legs, a quarter of the weight, are mostly missing
    assert torso.activity[:, :, 1:-1].any((0, 1)).all()
    assert centre_mm(BODY, torso.rois["background"])[0] < -40  # the liver is on the right
    assert np.ptp(torso.activity[torso.rois["background"]]) < 1e-5
    assert centre_mm(BODY, torso.activity > 12)[2] > 250  # the bladder is towards the feet
    chest = np.abs(BODY.axis_mm(2) + 80) < 20
    assert centre_mm(BODY, (torso.activity > 5) & chest)[0] > 20  # the heart is on the left
    spine = (torso.attenuation_per_mm > 0.013) & chest
    assert centre_mm(BODY, spine & (BODY.radius_mm() < 100)[:, :, None])[1] > 40
    lungs = np.isclose(torso.attenuation_per_mm, 0.0029)
    assert 2.5 < lungs.sum() * math.prod(BODY.voxel_mm) / 1e6 < 5


def test_the_torsos_lesions_stand_out_and_some_lie_in_bed_overlaps(torso):
    beds = np.zeros(292, int)
    for first in range(0, 8 * 35, 35):
        beds[first : first + 47] += 1
    shared = []
    for name in set(torso.rois) - {"background"}:
        roi = torso.rois[name]
        around = ndimage.binary_dilation(roi, iterations=2) & ~roi
        assert torso.activity[roi].mean() > 2 * np.median(torso.activity[around]) > 0
        shared.append((beds[roi.any((0, 1))] == 2).all())
    assert 3 <= sum(shared) < len(shared)
