import math

import pytest

from sdprecon.config.data import ImageSection, MeasuredInput
from sdprecon.config.document import Document
from sdprecon.config.scanner import ScannerSection
from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.scanner import TimeOfFlight

RING = {"detectors": 64, "radius_mm": 100, "bins": 21}


def layout(**keys):
    return Document.from_values(keys).validate(ScannerSection).layout()


def test_presets():
    ring = layout(preset="d710-2d")
    assert (ring.shape, ring.strip_bins) == ((288, 155, 1), 2)
    assert ring.spacing_mm().max() == pytest.approx(2.0)
    full = layout(preset="d710")
    assert (full.shape, full.strip_bins, full.tof) == ((288, 381, 553), 1, None)
    assert full == layout(preset="d690")
    assert layout(preset="d710", tof=True).tof == TimeOfFlight(55, 89, 550)
    assert layout(preset="d710", tof={"mashing": 5}).tof == TimeOfFlight(11, 445, 550)
    assert layout(preset="d710", span=1, view_mashing=2).shape == (144, 381, 576)


def test_parallel_beam():
    beam = layout(geometry="parallel", views=4, bins=4, bin_size_mm=2, radial_offset_bins=0.5)
    assert beam.radial_mm().tolist() == [-3, -1, 1, 3]
    assert beam.angles()[1] == pytest.approx(math.pi / 4)
    assert beam.strip_bins == 1


@pytest.mark.parametrize(
    ("order", "differences"),
    [
        ("ascending", [-2, -1, 0, 1, 2]),
        ("positive-first", [0, 1, -1, 2, -2]),
        ("negative-first", [0, -1, 1, -2, 2]),
    ],
)
def test_segment_orders(order, differences):
    segments = layout(**RING, rings=3, ring_pitch_mm=4, segment_order=order).segments
    assert [segment.ring_difference for segment in segments] == differences


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bins": 3}, "needs detectors and radius_mm"),
        (RING | {"rings": 2}, "needs ring_pitch_mm"),
        (RING | {"view_mashing": 5}, "does not divide"),
        (RING | {"view_mashing": 2, "views": 8}, "gives 16 views"),
        (RING | {"tof": True}, "tof needs bins"),
        (RING | {"geometry": "parallel"}, "radius_mm does not go with"),
        (RING | {"segments": [[0, 0, 1], [0, 0, 1]]}, "two segments"),
        (RING | {"segments": [[0, 0, 1]], "span": 1}, "span does not go with"),
        ({"preset": "d710", "tof": {"mashing": 2}}, "does not divide 55"),
        ({"preset": "d710", "rings": 1e9}, "less than 65536"),
    ],
)
def test_impossible_scanners(keys, message):
    with pytest.raises(InputError, match=message):
        layout(**keys)


def test_grids_take_what_is_left_out_from_the_suggestion_or_the_scanner():
    full, given = layout(preset="d710"), Grid((60, 60, 9), (4.0, 4.0, 3.0), (1.0, 2.0, 3.0))
    assert ImageSection(shape=200, fov_mm=300).grid(full) == Grid((200, 200, 47), (1.5, 1.5, 3.27))
    assert ImageSection().grid(full, given) == given
    assert ImageSection(voxel_mm=2, centre_mm=(0, 0)).grid(full, given) == Grid(
        (120, 120, 9), (2, 2, 3), (0, 0, 3)
    )
    assert ImageSection(shape=(8, 9)).grid(layout(preset="d710-2d")).shape == (8, 9, 1)
    with pytest.raises(InputError, match="one ring gives one slice"):
        ImageSection(shape=(8, 8, 2)).grid(layout(preset="d710-2d"))


def test_an_effect_cannot_be_given_twice():
    with pytest.raises(InputError, match="randoms and delayeds"):
        Document.from_values({"randoms": 1, "delayeds": 1}).validate(MeasuredInput)
