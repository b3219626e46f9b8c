"""Interpolation from the nodes, the coarse images, and the fit of the scales."""

import io

import numpy as np
import pytest
from geometries import RING, TOF, blob, distance, every_bin, layout_of, line_points, listed_bins
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from sdprecon.corrections.scatter import Scatter
from sdprecon.corrections.scatter.cells import Cells
from sdprecon.corrections.scatter.estimate import UNFITTED, fit_scales
from sdprecon.corrections.scatter.nodes import Nodes
from sdprecon.corrections.scatter.volumes import coarse_grid, coarse_image
from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.image import Image
from sdprecon.model.measurement import Measurement

D710 = layout_of(preset="d710")
LAYOUTS = st.builds(
    lambda **keys: layout_of(RING, keys, ring_pitch_mm=6, tof=TOF),
    rings=st.sampled_from([1, 2, 5, 12]),
    span=st.sampled_from([1, 2, 3, 7]),
    views=st.sampled_from([8, 13, 32]),
    bins=st.sampled_from([20, 31]),
    bin_size_mm=st.sampled_from([None, 5]),
    view_offset_deg=st.sampled_from([0, -5, 100]),
    segment_order=st.sampled_from(["ascending", "negative-first"]),
)


def smooth(first, second):
    """Two TOF bins of a line, from its ends. Swapping the ends swaps the bins."""

    def own(x, y, z):
        return 3 + x / 150 + (y / 150) ** 2 + z / 50

    return own(*first), own(*second)


def known(layout):
    """A scatter whose outermost TOF bins hold `smooth`, and their exact values on every line."""
    nodes = Nodes(layout)
    values = np.zeros((*nodes.shape, layout.tof.bins), np.float32)
    ends = np.moveaxis(nodes.detectors_mm()[nodes.ends()], (3, 4), (0, 1))
    values[..., -1], values[..., 0] = smooth(*ends)
    half = layout.half_chord_mm()[:, None]
    return Scatter(values), smooth(line_points(layout, half), line_points(layout, -half))


@given(LAYOUTS)
def test_every_layout_gets_the_values_of_its_own_lines(layout):
    scatter, (last, first) = known(layout)
    efficiencies = np.random.default_rng(0).integers(0, 3, layout.shape).astype(np.float32)
    sinogram = scatter.sinogram(layout, efficiencies, 2)
    np.testing.assert_allclose(sinogram, (first + last) * efficiencies, rtol=2e-3)
    timed = scatter.at(every_bin(layout), layout, sinogram, 2).reshape(*layout.shape, -1)
    np.testing.assert_allclose(timed.sum(axis=3), sinogram, rtol=1e-5)
    assert distance(timed[..., -1], last * efficiencies) < 0.025
    assert timed[efficiencies > 0].min() > 0
    some = np.random.default_rng(1).random(timed.shape) < 0.05
    assert np.array_equal(scatter.at(listed_bins(some), layout, sinogram, 1), timed[some])


@given(LAYOUTS)
def test_cells_keep_the_counts_and_agree_with_the_full_sinogram(layout):
    scatter, _ = known(layout)
    ones = np.ones(layout.shape, np.float32)
    counts = scatter.sinogram(layout, ones, 1)
    cells = Cells(Measurement(layout, counts, ones, ones, tof=object()), ones, 1)
    assert cells.counts.sum() == pytest.approx(counts.sum(), rel=1e-4)
    np.testing.assert_allclose(cells.expected(scatter.values.sum(axis=3)), cells.counts, 1e-4, 1e-6)


def test_it_is_stored_without_pickles_and_refuses_another_layout():
    layout = layout_of(RING, tof=TOF)
    for doubts in ((), ("one", "two")):
        scatter, stream = Scatter(known(layout)[0].values, 3, False, 1.1, 0.3, doubts), io.BytesIO()
        np.savez(stream, **scatter.arrays())
        again = Scatter.from_arrays(np.load(io.BytesIO(stream.getvalue())))
        assert np.array_equal(again.values, scatter.values)
        assert again.facts() == {"rounds": 3, "settled": False, "scale": 1.1, "fraction": 0.3}
        assert again.doubts == doubts
    with pytest.raises(ValueError, match="this layout's scatter has shape"):
        again.sinogram(D710, np.float32(1), 1)


@pytest.mark.parametrize("position", ["HFS", "FFP"])
@pytest.mark.parametrize("degrees", [0, 90, 25])
def test_a_fine_image_keeps_its_amount_and_place_in_any_orientation(position, degrees):
    fine, placement = Grid((100, 90, 50), (1, 1, 2)), Placement(position, (10, -20, 300))
    affine, turn = Placement().affine(fine), np.eye(4)
    turn[:3] = np.c_[Rotation.from_euler("x", degrees, True).as_matrix(), (60, -50, 320)]
    image = Image(blob(fine, (0, 0, 0), 11), turn @ affine)
    values, grid = coarse_image(image, D710, placement, True), coarse_grid(D710)
    assert values.sum() * np.prod(grid.voxel_mm) == pytest.approx(2 * image.data.sum(), rel=0.01)
    middle = np.average(np.argwhere(values > 0), axis=0, weights=values[values > 0])
    assert (placement.affine(grid) @ [*middle, 1])[:3] == pytest.approx([60, -50, 320], abs=0.7)


@pytest.mark.parametrize(("length", "goes_on"), [(140, False), (153.7, True), (260, False)])
def test_only_a_map_that_was_cut_to_the_rings_is_continued(length, goes_on):
    own, grid = Grid((4, 4, 47), (40, 40, length / 47)), coarse_grid(D710)
    image = Image(np.ones(own.shape, np.float32), Placement().affine(own))
    column = coarse_image(image, D710, Placement(), True)[grid.shape[0] // 2, grid.shape[1] // 2]
    assert column.sum() == pytest.approx(len(column) if goes_on else length / grid.voxel_mm[2])


def test_scales_follow_many_counts_and_fall_back_on_the_physics_with_few():
    random, z = np.random.default_rng(0), np.linspace(0, 1, 3000)
    parts, true = np.array([(1 - z) ** 3, 1 + 0 * z, z**3]), np.array([0.4, 1.5, 3])
    many = fit_scales(
        1000 * parts, random.poisson(1000 * true @ parts + 500), np.full(3000, 500), UNFITTED
    )
    assert many.scales == pytest.approx(true, rel=0.03)
    few = fit_scales(
        parts / 100, random.poisson(true @ parts / 100 + 50), np.full(3000, 50), UNFITTED
    )
    assert few.scales == pytest.approx(1, abs=0.1)
    assert many.error < 0.001 < 1 < few.error
    assert fit_scales(parts[:, :0], z[:0], z[:0], many).scales == pytest.approx(1, abs=0.01)
    absent = fit_scales(1e5 * parts, 1e5 * (parts[1] - 0.1 * parts[0]), 0 * z, UNFITTED)
    assert absent.scales[0] < 0.01
