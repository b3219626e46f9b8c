"""The whole estimate, against the labelled events of two Monte Carlo programs."""

from dataclasses import replace

import numpy as np
import pytest
from geometries import distance, layout_of
from scatter_scans import (
    FAST_TOF,
    GRID,
    PLACEMENT,
    SMALL,
    beyond_noise,
    cells,
    image_of,
    simset,
    transported,
)  # fmt: skip

from sdprecon.corrections.attenuation import survival
from sdprecon.corrections.scatter import Estimator, estimate_scatter
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.geometry.detectors import ring_pairs
from sdprecon.geometry.grid import default_grid
from sdprecon.model.measurement import Measurement


def with_randoms_and_gaps(data, efficiencies, share):
    """Add `share` times as many randoms as there are counts, and kill a fifth of the lines."""
    random = np.random.default_rng(2)
    live = (random.random((*data.layout.shape[:2], 1)) > 0.2).astype(np.float32)
    efficiencies = efficiencies * live
    randoms = share * data.counts.sum() * efficiencies / efficiencies.sum()
    counts = (live * data.counts + random.poisson(randoms)).astype(np.float32)
    return replace(
        data, counts=counts, factors=data.factors * live, background=randoms
    ), efficiencies


@pytest.mark.slow
def test_another_scanner_and_window_with_tof_randoms_and_gaps():
    scan = transported()
    layout = scan.layout(tof=FAST_TOF)
    data, efficiencies = with_randoms_and_gaps(*scan.measurement(layout), 0.3)
    scatter, sinogram = scan.estimate(data, efficiencies)
    labelled = scan.scattered(layout) * (efficiencies > 0)
    assert sinogram.sum() == pytest.approx(labelled.sum(), rel=0.04)
    assert beyond_noise(cells(sinogram, 4, 11), cells(labelled, 4, 11)) < 0.05
    assert np.array_equal(sinogram > 0, efficiencies > 0)
    assert scatter.fraction == pytest.approx(np.mean(scan.turns > 0), abs=0.015)
    assert (scatter.settled, scatter.doubts) == (True, ())


@pytest.mark.slow
def test_each_frame_has_the_scatter_of_its_own_activity():
    """The events of the hot ball come first, and stand for a bolus."""
    scan = transported()
    layout, place = scan.layout(tof=FAST_TOF), np.linspace(0, 1, len(scan.rows))
    data, efficiencies = scan.measurement(layout)
    estimator = Estimator(data, efficiencies, scan.mu, PLACEMENT, scan.energy, 1)
    whole = cells(estimator.whole().sinogram(layout, efficiencies, 1), 4, 11)
    for chosen, shown in (
        (place < 0.1, place < 0.1),
        (place > 0.9, place > 0.4),
        (place > 0.1,) * 2,
    ):
        scatter = estimator.of_frame(scan.measurement(layout, chosen)[0])
        found = cells(scatter.sinogram(layout, efficiencies, 1), 4, 11) * shown.sum() / chosen.sum()
        labelled = cells(scan.binned(layout, shown & (scan.turns > 0))[0], 4, 11)
        assert found.sum() == pytest.approx(labelled.sum(), rel=0.06)
        assert beyond_noise(found, labelled) < 0.09
        assert shown.mean() > 0.5 or beyond_noise(whole * shown.mean(), labelled) > 0.15


@pytest.mark.slow
def test_a_short_frame_of_the_measured_list_has_its_share_of_the_scatter(shared_data):
    """Some of its coarse voxels lie on no line with counts."""
    scan, frames = shared_data / "mmr-drawn-map" / "scan.yaml", ["input.frame_s=0.1, 0.5"]
    study = Source(load_request(None, scan, frames), 1).study(None)
    assert study.frame(0).scatter.fraction == pytest.approx(study.whole.scatter.fraction, abs=0.01)


def test_a_thinned_torso(shared_data):
    scan = simset(shared_data / "monte-carlo" / "torso")
    layout, tenth = scan.layout(), np.random.default_rng(0).random(len(scan.rows)) < 0.1
    _, sinogram = scan.estimate(*scan.measurement(layout, tenth))
    labelled = scan.scattered(layout) / 10
    assert sinogram.sum() == pytest.approx(labelled.sum(), rel=0.03)
    assert distance(cells(sinogram, 12, 19), cells(labelled, 12, 19)) < 0.035


@pytest.fixture(scope="module")
def flat():
    """The nearly direct lines of our Monte Carlo as one ring, and the scatter among them."""
    scan = transported()
    thick, layout = scan.layout(max_ring_difference=7), layout_of(scan.scanner, rings=1)
    counts, labelled = (
        scan.binned(thick, chosen)[0].sum(axis=2, keepdims=True)
        for chosen in (np.s_[:], scan.turns > 0)
    )
    mu = image_of(scan.mu.data[:, :, :1], replace(GRID, shape=(*GRID.shape[:2], 1)))
    data = Measurement(layout, counts, survival(mu, layout, PLACEMENT, []), np.zeros_like(counts))
    return replace(scan, mu=mu), data, labelled


ONE = np.float32(1)


def test_one_ring_and_any_threads_or_unit_of_the_factors(flat):
    scan, data, labelled = flat
    scatter, sinogram = scan.estimate(data, ONE)
    # One ring takes the hot ball for a rod.
    assert sinogram.sum() == pytest.approx(labelled.sum(), rel=0.1)
    shape = sinogram * labelled.sum() / sinogram.sum()
    assert beyond_noise(cells(shape, 4, 11), cells(labelled, 4, 11)) < 0.06
    calls = []
    threaded = estimate_scatter(
        data, ONE, scan.mu, PLACEMENT, scan.energy, 3, lambda: calls.append(1)
    )
    assert np.array_equal(threaded.sinogram(data.layout, ONE, 3), sinogram)
    assert len(calls) == scatter.rounds > 1
    for unit in np.float32([1e-12, 1e12]):
        _, other = scan.estimate(replace(data, factors=unit * data.factors), unit)
        assert distance(other, sinogram) < 1e-3


def test_no_counts_or_no_matter_give_no_scatter_and_a_doubt(flat):
    scan, data, _ = flat
    empty = replace(scan, mu=replace(scan.mu, data=0 * scan.mu.data))
    for own, measured in ((scan, replace(data, counts=0 * data.counts)), (empty, data)):
        scatter, sinogram = own.estimate(measured, ONE)
        assert not sinogram.any()
        assert "none was found" in scatter.doubts[0]


def test_data_without_scatter_get_next_to_none_and_a_doubt(flat):
    scan, data, labelled = flat
    scatter, _ = scan.estimate(replace(data, counts=data.counts - labelled), ONE)
    assert scatter.fraction < 0.05
    assert "check the energy window" in scatter.doubts[0]


@pytest.mark.slow
def test_activity_that_the_map_lacks_is_not_taken_for_scatter(flat):
    scan, data, _ = flat
    layout = data.layout
    offset = layout.radial_mm() + 130 * np.cos(layout.angles())[:, None]
    rod = data.factors * np.exp(-0.5 * (offset[:, :, None] / 6) ** 2).astype(np.float32)
    rod *= 0.1 * data.counts.sum() / rod.sum()
    before, after = (
        scan.estimate(replace(data, counts=data.counts + more), ONE)[0] for more in (0, rod)
    )
    assert after.scale < 1.1 * before.scale


@pytest.mark.slow
@pytest.mark.parametrize(("name", "stirs"), [("cylinder", 0.023), ("torso", 0.026)])
def test_simsets_scans_come_out_nearer_than_by_stir(shared_data, name, stirs):
    scan = simset(shared_data / "monte-carlo" / name)
    layout = scan.layout()
    _, sinogram = scan.estimate(*scan.measurement(layout))
    labelled = scan.scattered(layout)
    assert sinogram.sum() == pytest.approx(labelled.sum(), rel=0.02)
    assert distance(cells(sinogram, 12, 19), cells(labelled, 12, 19)) < stirs


@pytest.mark.slow
def test_a_map_as_long_as_the_rings_and_efficiencies_without_the_solid_angle(shared_data):
    scan = simset(shared_data / "monte-carlo" / "torso")
    layout = scan.layout()
    grid = default_grid(layout)
    scan = replace(scan, mu=scan.mu.resampled(grid.shape, PLACEMENT.affine(grid)))
    data, solid = scan.measurement(layout)
    pairs = ring_pairs(layout).astype(np.float32)
    _, sinogram = scan.estimate(replace(data, factors=data.factors / solid * pairs), pairs)
    labelled = scan.scattered(layout)
    assert sinogram.sum() == pytest.approx(labelled.sum(), rel=0.03)
    assert distance(cells(sinogram, 12, 19), cells(labelled, 12, 19)) < 0.035


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "share", "tolerance", "doubted"),
    [
        ({"bins": 41}, 1, 0.05, False),
        ({"span": 1, "max_ring_difference": 8, "segment_order": "positive-first"}, 1, 0.05, False),
        ({}, 0.03, 0.15, True),
    ],
    ids=["short tails", "span 1", "two thousand counts"],
)
def test_it_stays_stable(changes, share, tolerance, doubted):
    scan = transported()
    layout = scan.layout(**changes)
    chosen = np.random.default_rng(0).random(len(scan.rows)) < share
    data, efficiencies = with_randoms_and_gaps(*scan.measurement(layout, chosen), 2 * (share < 1))
    scatter, sinogram = scan.estimate(data, efficiencies)
    labelled = share * scan.scattered(layout)[efficiencies > 0].sum()
    assert sinogram.sum() == pytest.approx(labelled, rel=tolerance)
    assert any("too few counts" in doubt for doubt in scatter.doubts) == doubted


@pytest.mark.slow
def test_tof_bins_that_miss_some_of_the_scatter():
    scan = transported()
    caught = np.abs(scan.rows[:, 4]) <= 3
    scan = replace(scan, rows=scan.rows[caught], turns=scan.turns[caught])
    layout = layout_of(SMALL, view_mashing=3, tof=FAST_TOF | {"bins": 7})
    _, sinogram = scan.estimate(*scan.measurement(layout))
    assert caught.mean() < 0.95
    assert sinogram.sum() == pytest.approx(scan.scattered(layout).sum(), rel=0.05)
