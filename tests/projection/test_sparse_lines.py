"""Single lines get the weights that the dense projectors give them."""

import numpy as np
import pytest
from geometries import RINGS, TOF, distance, layout_of, listed_bins
from hypothesis import given
from hypothesis import strategies as st

from sdprecon.geometry.grid import Grid
from sdprecon.projection.cylinder.lines import LineProjector
from sdprecon.projection.cylinder.sparse import SparseProjector, entries_of_lines
from sdprecon.projection.cylinder.tof import TofProjector

grids = st.builds(
    lambda across, voxel_mm, slices, slice_mm, off_mm: Grid(
        (across, across + 3, slices), (voxel_mm, voxel_mm, slice_mm), (off_mm, -off_mm, off_mm)
    ),
    st.integers(5, 40),
    st.sampled_from([2.0, 5.0, 11.0]),
    st.integers(3, 18),
    st.sampled_from([4.0, 4.0, 8.0, 11.0]),
    st.sampled_from([0.0, 0.0, 4.0, 6.5]),
)
tofs = st.sampled_from([False, TOF, TOF | {"bins": 5, "fwhm_ps": 900}, TOF | {"along_line": True}])


@given(grids, st.sampled_from([1, 3]), tofs, st.booleans(), st.integers(0, 2**32))
def test_a_few_bins_are_projected_as_all_are(grid, span, tof, use_tof, seed):
    layout, random = layout_of(RINGS, span=span, tof=tof), np.random.default_rng(seed)
    image, radius_mm = random.random(grid.shape, np.float32), random.choice([50, np.inf])
    if tof and use_tof:
        bins = listed_bins(random.random((*layout.shape, layout.tof.bins)) < 0.005)
        dense, entries, chosen = TofProjector(layout, grid, bins, 1, radius_mm), bins.entries, ...
    else:
        chosen = np.flatnonzero(random.random(layout.shape) < 0.05)
        dense, entries = LineProjector(layout, grid, 1, radius_mm), entries_of_lines(chosen, layout)
    sparse = SparseProjector(dense.walk, entries)

    expected = dense.forward(image)
    values, spread = random.random(len(entries[1]), np.float32), np.zeros_like(expected)
    spread.ravel()[chosen] = values
    largest = float(expected.max())
    assert sparse.forward(image) == pytest.approx(expected.ravel()[chosen], abs=3e-5 * largest)
    assert distance(sparse.back(values), dense.back(spread)) < 3e-5
    few = np.arange(0, len(values), 50)
    assert sparse.few(few, 1).forward(image) == pytest.approx(
        expected.ravel()[chosen][few], abs=3e-5 * largest
    )
