import numpy as np
import pytest
from geometries import PARALLEL, RING, RINGS, SLICE, TOF, VOLUME, distance, layout_of, listed_bins
from hypothesis import given
from hypothesis import strategies as st

from sdprecon.geometry.grid import Grid
from sdprecon.projection.cylinder.tof import TofProjector
from sdprecon.projection.projector import make_projector

OBLONG = Grid((37, 21, 11), (5, 7, 4), (9, -4, 0))
ALONG = TOF | {"along_line": True}
CASES = {
    "2d ring": (RING, SLICE),
    "2d parallel": (PARALLEL, SLICE),
    "2d even bins": (PARALLEL | {"bins": 32, "radial_offset_bins": 0.5}, SLICE),
    "2d oblong": (RING | {"view_offset_deg": 11}, Grid((45, 18, 1), (4, 9, 4), (7, -12, 0))),
    "2d tof": (RING | {"tof": TOF}, SLICE),
    "span 1": (RINGS, VOLUME),
    "span 2": (RINGS | {"span": 2}, VOLUME),
    "span 3": (RINGS | {"span": 3}, VOLUME),
    "ring difference": (RINGS | {"span": 5, "max_ring_difference": 3}, VOLUME),
    "segment order": (RINGS | {"segment_order": "positive-first"}, VOLUME),
    "mashing": (RINGS | {"view_mashing": 4}, VOLUME),
    "view offset": (RINGS | {"view_offset_deg": -5.021}, VOLUME),
    "arc corrected": (RINGS | {"bin_size_mm": 6.5}, VOLUME),
    "3d parallel": (PARALLEL | {"rings": 6, "ring_pitch_mm": 8}, VOLUME),
    "thick slices": (RINGS, Grid((32, 32, 6), (6, 6, 8))),
    "thin slices": (RINGS | {"span": 2}, Grid((32, 32, 17), (6, 6, 2.7), (0, 0, 1))),
    "small voxels": (RINGS, Grid((70, 70, 11), (2, 2, 4))),
    "oblong": (RINGS | {"span": 2}, OBLONG),
    "many rings": (RINGS | {"rings": 21, "span": 7}, Grid((20, 20, 41), (9, 9, 4))),
    "tof odd": (RINGS | {"span": 2, "tof": TOF}, VOLUME),
    "tof even": (RINGS | {"tof": TOF | {"bins": 14}}, OBLONG),
    "tof mashed": (RINGS | {"span": 3, "tof": TOF | {"mashing": 5}}, Grid((32, 32, 6), (6, 6, 8))),
    "tof along": (RINGS | {"ring_pitch_mm": 30, "tof": ALONG}, Grid((24, 24, 11), (4, 4, 15))),
    "tof along short": (RINGS | {"span": 3, "tof": ALONG | {"bins": 3}}, VOLUME),
    "tof short": (RINGS | {"span": 2, "tof": TOF | {"bins": 3}}, VOLUME),
}


def projectors(layout, grid, threads=1):
    """With TOF there are two: onto some TOF bins, and onto their sums."""
    yield make_projector(layout, grid, threads)
    if layout.tof:
        chosen = np.random.default_rng(1).random((*layout.shape, layout.tof.bins)) < 0.1
        yield TofProjector(layout, grid, listed_bins(chosen), threads)


def assert_adjoint(projector, views, random):
    """Signed noise, since with positive images a wrong transpose can agree in the mean."""
    image = random.standard_normal(projector.grid.shape, np.float32)
    forward = projector.forward(image, views).astype(float)
    values = (forward / forward.std() + random.standard_normal(forward.shape)).astype(np.float32)
    back = projector.back(values, views).astype(float)
    assert np.vdot(back, image) == pytest.approx(np.vdot(forward, values), rel=1e-5)


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("case", CASES)
def test_back_projection_is_the_transpose(case, threads):
    layout = layout_of(CASES[case][0])
    for projector in projectors(layout, CASES[case][1], threads):
        assert_adjoint(projector, np.arange(layout.views), np.random.default_rng(0))


@st.composite
def geometries(draw):
    rings = draw(st.sampled_from([1, 2, 5, 9]))
    timing = draw(st.sampled_from([TOF, ALONG]))
    layout = layout_of(
        RINGS,
        rings=rings,
        span=draw(st.sampled_from([1, 2, 3, 5])),
        max_ring_difference=draw(st.integers(0, rings - 1)),
        view_mashing=draw(st.sampled_from([1, 2, 4])),
        view_offset_deg=draw(st.floats(-180, 180)),
        bins=draw(st.integers(9, 40)),
        bin_size_mm=draw(st.none() | st.floats(3, 7)),
        tof=draw(st.just(False) | st.integers(4, 15).map(lambda bins: timing | {"bins": bins})),
    )
    across, size, shift = st.integers(5, 40), st.floats(2, 12), st.floats(-10, 10)
    slices = draw(st.integers(1, 2 * rings + 3)) if rings > 1 else 1
    voxel_mm = draw(st.tuples(size, size, st.just(4.0) | size))
    return layout, Grid(
        (draw(across), draw(across), slices), voxel_mm, (draw(shift), draw(shift), 0)
    )


@given(geometries(), st.integers(1, 3), st.integers(0, 2**32))
def test_any_geometry_and_any_views_have_an_exact_adjoint(geometry, threads, seed):
    random = np.random.default_rng(seed)
    views = random.permutation(geometry[0].views)[:7]
    for projector in projectors(*geometry, threads):
        assert_adjoint(projector, views, random)


@pytest.mark.parametrize("case", ["2d ring", "span 1", "oblong", "thin slices", "tof odd"])
def test_bits_repeat_and_threads_change_only_the_rounding(case):
    layout, grid = layout_of(CASES[case][0]), CASES[case][1]
    image = np.random.default_rng(0).random(grid.shape, np.float32)

    def there_and_back(projector):
        forward = projector.forward(image)
        return np.concatenate([forward.ravel(), projector.back(forward).ravel() / 1e4])

    alone = [there_and_back(projector) for projector in projectors(layout, grid)]
    for threads in (1, 2, 3):
        pairs = zip(*(projectors(layout, grid, threads) for _ in range(2)), alone, strict=True)
        for used, fresh, expected in pairs:
            used.back(used.forward(1 - image, [3, 1]), [3, 1])
            result = there_and_back(used)
            assert result.tobytes() == there_and_back(fresh).tobytes()
            assert distance(result, expected) < 1e-6


@pytest.mark.parametrize("case", ["2d ring", "span 2"])
def test_chosen_views_are_rows_of_the_whole(case):
    layout, grid = layout_of(CASES[case][0]), CASES[case][1]
    projector, views = make_projector(layout, grid), [30, 2, 17, 8, 9]
    image = np.random.default_rng(0).random(grid.shape, np.float32)
    assert distance(projector.forward(image, views), projector.forward(image)[views]) < 1e-6


@pytest.mark.parametrize("case", ["2d ring", "span 2", "tof odd"])
def test_what_would_overrun_a_kernel_is_refused(case):
    layout, grid = layout_of(CASES[case][0]), CASES[case][1]
    image = np.ones(grid.shape, np.float32)
    for projector in projectors(layout, grid):
        with pytest.raises(ValueError, match="shape"):
            projector.forward(image[1:])
        with pytest.raises(ValueError, match="shape"):
            projector.back(projector.forward(image, [0, 1]), [0])
        for view in (-1, layout.views):
            with pytest.raises(ValueError, match="views"):
                projector.forward(image, [view])


@pytest.mark.parametrize("case", CASES)
def test_listed_rows_are_those_of_the_projection(case):
    layout, grid = layout_of(CASES[case][0]), CASES[case][1]
    random = np.random.default_rng(0)
    image = random.standard_normal(grid.shape, np.float32)
    for projector in projectors(layout, grid):
        expected = projector.forward(image).ravel()
        entries = np.sort(random.choice(len(expected), 300, replace=False))
        few, values = projector.few(entries, 2), random.random(len(entries), np.float32)
        assert distance(few.forward(image), expected[entries]) < 1e-4
        products = np.vdot(few.back(values), image), np.vdot(values, expected[entries])
        assert abs(np.subtract(*products)) < 1e-4 * np.abs(expected[entries]).sum()


@given(geometries(), st.integers(1, 3), st.integers(0, 2**32))
def test_a_round_trip_is_forward_then_back(geometry, threads, seed):
    (layout, grid), random = geometry, np.random.default_rng(seed)
    views = np.flatnonzero(random.random(layout.views) < 0.8)
    image, wanted = random.random(grid.shape, np.float32), random.random(layout.shape[:2]) < 0.7
    for projector in projectors(layout, grid, threads):
        starts = projector.starts
        weights = np.float32(random.random(starts[-1]) * wanted.ravel().repeat(np.diff(starts)))

        def to_ratios(values, batch, weights=weights, starts=starts):
            sizes = np.diff(batch.places)
            values *= weights[
                np.repeat(starts[batch.paths] - batch.places[:-1], sizes) + np.arange(len(values))
            ]
            return values.sum(dtype=float)

        plan = projector.plan(views, wanted, include_misses=False)
        back, sums = projector.forward_back(image, plan, to_ratios, back=True)
        expected = projector.forward(image)
        expected *= weights.reshape(expected.shape)
        total = projector.back_from_scan(expected, views)
        np.testing.assert_allclose(back, total, atol=1e-5 * total.max())
        assert sum(sums) == pytest.approx(
            np.vdot(projector.forward(image, views), of_views(weights, starts, views, layout)),
            rel=1e-4,
        )
        assert projector.forward_back(image, plan, to_ratios, back=False) == (None, sums)


def of_views(values, starts, views, layout):
    edges = starts[:: layout.bins]
    return np.concatenate([values[edges[view] : edges[view + 1]] for view in views])
