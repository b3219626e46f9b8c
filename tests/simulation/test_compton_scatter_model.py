"""`input.simulation.scatter_model: compton`."""

from pathlib import Path

import numpy as np
import pytest
from raw_scans import COUNTS, ENERGY, RING, SCATTER_FRACTION, TOF, simulated

from sdprecon.errors import InputError
from sdprecon.formats.images import write_image
from sdprecon.geometry.image import Image

RINGS = RING | {"rings": 4, "ring_pitch_mm": 20}
GRID = {"shape": [16, 16, 4], "voxel_mm": [20, 20, 20]}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rod(hot_beyond):
    """A long rod of water along z, with a hot spot 20 to 60 mm beyond the middle bed."""
    values = np.zeros((16, 16, 16), np.float32)
    values[4:12, 4:12] = 1
    values[7:9, 7:9, 11:13] += hot_beyond
    if not (path := Path(f"rod{hot_beyond}.nii")).exists():
        write_image(path, Image(values, np.diag([20, 20, 20, 1.0])))
    return str(path)


@pytest.mark.parametrize("timing", [{}, TOF])
@pytest.mark.slow
def test_it_has_the_fraction_asked_for_and_a_lower_threshold_widens_it(timing):
    data, wide = (
        simulated(RING | timing | {"energy": ENERGY | {"low_kev": low}}, random_fraction=0)
        .load(0)
        .measurement
        for low in (425, 300)
    )
    assert data.background.sum() == pytest.approx(COUNTS * SCATTER_FRACTION, rel=1e-4)
    far = np.abs(data.layout.radial_mm()) > 165  # beside the phantom
    assert wide.background[:, far].sum() > 2 * data.background[:, far].sum()
    assert wide.counts[:, far].sum() == pytest.approx(wide.background[:, far].sum(), rel=0.1)
    if timing:
        assert data.tof.background.sum() == pytest.approx(data.background.sum(), rel=0.03)


def test_activity_beyond_a_bed_scatters_into_its_nearer_end():
    def scatter_by_ring(hot_beyond):
        data = simulated(RINGS, rod(hot_beyond), GRID, random_fraction=0).load(0).measurement
        direct = data.layout.segment_of_plane() == 3
        return data.background[:, :, direct].sum(axis=(0, 1))

    even, uneven = scatter_by_ring(0), scatter_by_ring(200)
    assert even[0] == pytest.approx(even[-1], rel=0.03)
    assert uneven[0] > 1.2 * uneven[-1]  # the head, where RAS z is high, lies at the first ring


@pytest.mark.slow
def test_each_bed_has_the_truth_and_the_place_that_it_has_with_the_blur():
    compton, blurred = (
        simulated(RINGS, rod(200), GRID, beds=3, scatter_model=model)
        for model in ("compton", "blurred")
    )
    beds = [(compton.load(bed), blurred.load(bed)) for bed in range(3)]
    for one, other in beds:
        np.testing.assert_allclose(one.truth.data, other.truth.data, rtol=1e-4)
        assert one.placement == other.placement
    first, _, last = (one.measurement.background for one, _ in beds)
    assert first.sum() == pytest.approx(last.sum(), rel=1e-4)
    assert not np.allclose(first, last, rtol=0.05)


@pytest.mark.parametrize(
    ("scanner", "keys", "words"),
    [
        (RING | {"energy": None}, {}, "scanner.energy"),
        (RING, {"attenuation": False}, "attenuation, which is off"),
        ({"geometry": "parallel", "views": 8, "bins": 9, "bin_size_mm": 40}, {}, "parallel beam"),
    ],
)
def test_what_it_lacks_is_named(scanner, keys, words):
    with pytest.raises(InputError, match=f"scatter_model.*compton needs.*{words}"):
        simulated(scanner, **keys)
