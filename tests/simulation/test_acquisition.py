import numpy as np
import pytest
from geometries import (
    PARALLEL,
    RINGS,
    SLICE,
    TOF,
    VOLUME,
    blob,
    cylinder,
    distance,
    every_bin,
    layout_of,
)
from hypothesis import given
from hypothesis import strategies as st
from support import SMALL_3D

from sdprecon.config.document import Document
from sdprecon.config.request import request_from
from sdprecon.datasets.sources import Source
from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid
from sdprecon.projection.cylinder.tof import TofProjector
from sdprecon.projection.projector import make_projector
from sdprecon.simulation.acquisition import Acquisition, Physics

KINDS = {
    "2d": (layout_of(PARALLEL), SLICE),
    "3d": (layout_of(RINGS, span=2), VOLUME),
    "tof": (layout_of(RINGS, span=2, view_mashing=4, tof=TOF), VOLUME),
}


def activity(grid):
    return cylinder(grid, 70) + 5 * blob(grid, (35, -20, 4), 12)


def scan(kind, physics, threads=1, scale=None):
    layout, grid = KINDS[kind]
    water = 0.0096 * cylinder(grid, 70)
    return Acquisition(layout, grid, activity(grid), water, physics, threads, scale)


def assert_poisson(counts, mean):
    """Totals and squared deviations within five standard errors."""
    counts, mean = counts[mean > 3].astype(float), mean[mean > 3].astype(float)
    assert len(mean) > 300
    assert abs(counts.sum() - mean.sum()) < 5 * np.sqrt(mean.sum())
    assert np.mean((counts - mean) ** 2 / mean) == pytest.approx(
        1, abs=5 * (2.4 / len(mean)) ** 0.5
    )


def dense(data, values):
    out = np.zeros((data.counts.size, data.layout.tof.bins))
    paths = np.arange(data.layout.views * data.layout.bins).repeat(np.diff(data.tof.bins.starts))
    out[paths * data.layout.planes + data.tof.bins.plane, data.tof.bins.tof_bin] = values
    return out.reshape(*data.layout.shape, -1)


@given(st.sampled_from(["2d", "3d"]), st.floats(1e3, 1e9), st.floats(0, 0.9), st.floats(0, 0.9))
def test_trues_scatter_and_randoms_have_the_fractions_asked_for(kind, total, scatter, randoms):
    physics = Physics(total, scatter, randoms, efficiency_spread=0.1, noise=False)
    acquisition = scan(kind, physics)
    assert acquisition.randoms * acquisition.trues.size == pytest.approx(randoms * total)
    data = acquisition.measure(0)
    trues = total * (1 - randoms) * (1 - scatter)
    assert data.counts.sum(dtype=float) == pytest.approx(total, rel=1e-5)
    assert data.background.sum(dtype=float) == pytest.approx(total - trues, abs=1e-5 * total)


@pytest.mark.parametrize("scale", [None, 7.0])
@pytest.mark.parametrize("kind", ["2d", "3d"])
def test_the_scaled_phantom_and_the_terms_explain_the_counts(kind, scale):
    acquisition = scan(kind, Physics(1e6, 0.25, 0.25, efficiency_spread=0.1, noise=False), 1, scale)
    data, (layout, grid) = acquisition.measure(0), KINDS[kind]
    lines = make_projector(layout, grid).forward(acquisition.scale * activity(grid))
    assert distance(data.factors * lines + data.background, data.counts) < 1e-4
    assert scale in (None, acquisition.scale)


def test_water_attenuates_by_its_chord_in_the_end_planes_too():
    layout = KINDS["3d"][0]
    factors = scan("3d", Physics(1e6)).factors[:, layout.bins // 2].mean(axis=0)
    chords = 140 * np.hypot(1, layout.slopes()[layout.bins // 2, layout.segment_of_plane()])
    np.testing.assert_allclose(factors / np.exp(-0.0096 * chords), 1, atol=0.005)
    assert np.all(scan("3d", Physics(1e6, attenuation=False)).factors == 1)


def test_the_psf_widens_a_points_sinogram_by_its_variance():
    layout, grid = layout_of(PARALLEL, bins=61, bin_size_mm=1), Grid((61, 61, 1), (1, 1, 4))
    point, variances = blob(grid, (0, 0, 0), 2), []
    for fwhm_mm in (0, 6.59):
        trues = Acquisition(layout, grid, point, 0 * point, Physics(1e6, 0, 0, fwhm_mm)).trues
        variances.append(np.average(layout.radial_mm() ** 2, weights=trues.sum(axis=(0, 2))))
    assert 2.3548 * np.sqrt(variances[1] - variances[0]) == pytest.approx(6.59, rel=0.01)


def test_efficiencies_count_ring_pairs_and_spread_as_two_crystals_do():
    factors = scan("3d", Physics(1e6, attenuation=False, efficiency_spread=0.1)).factors
    layout = KINDS["3d"][0]
    direct = factors[..., layout.segment_of_plane() == len(layout.segments) // 2]
    np.testing.assert_allclose(direct.mean(axis=(0, 1)), [1, 2] * 5 + [1], rtol=0.08)
    assert direct[..., ::2].std() == pytest.approx(0.1 * np.sqrt(2), rel=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_counts_are_poisson_about_their_mean(kind):
    acquisition = scan(kind, Physics(1e6, 0.25, 0.25))
    mean = acquisition.trues + acquisition.scatter + acquisition.randoms
    counts = acquisition.measure(0).counts
    assert np.array_equal(counts, np.rint(counts))
    assert_poisson(counts, mean)


@pytest.mark.parametrize("kind", KINDS)
def test_noise_follows_the_seed_and_the_bed_alone(kind):
    def counts(seed, bed=0, threads=1):
        return scan(kind, Physics(1e5, 0.25, 0.25), threads).measure(seed, bed).counts

    assert np.array_equal(counts(1), counts(1, threads=3))
    assert np.mean(counts(1) != counts(2)) > 0.5
    assert np.mean(counts(1) != counts(1, bed=1)) > 0.5


@pytest.mark.parametrize("fractions", [(0, 0), (0.3, 0.25)])
def test_tof_events_follow_the_model_that_reconstructs_them(fractions):
    layout, grid = KINDS["tof"]
    acquisition = scan("tof", Physics(2e6, *fractions))
    data = acquisition.measure(0)
    data.tof.bins.check(layout)
    counts, background = dense(data, data.tof.counts), dense(data, data.tof.background)
    assert data.tof.counts.min() >= 1
    assert np.array_equal(counts.sum(axis=3), data.counts)

    lines = TofProjector(layout, grid, every_bin(layout)).forward(
        acquisition.scale * activity(grid)
    )
    mean = data.factors[..., None] * lines.reshape(counts.shape) + background
    # Only bins with counts list their background; bins this busy all have some.
    busy = mean - background > 15
    assert_poisson(counts[busy], mean[busy])
    assert distance(background.sum(axis=3) + 1e-9, data.background + 1e-9) < 0.05


def test_a_phantom_outside_the_field_is_refused():
    layout, grid = KINDS["2d"]
    nothing = np.zeros(grid.shape, np.float32)
    with pytest.raises(InputError, match="no activity"):
        Acquisition(layout, grid, nothing, nothing, Physics(1e6))


def test_a_scan_with_an_axial_centre_is_that_bed_of_a_longer_one():
    def bed(number, **simulation):
        values = SMALL_3D | {"input": {"phantom": "torso", "simulation": simulation}}
        return (
            Source(request_from(Document.from_values(values), ()), 1).simulated.load(number).truth
        )

    last = bed(2, beds=3, bed_overlap=0)
    moved = bed(0, axial_centre_mm=8.0 * last.data.shape[2])
    np.testing.assert_allclose(moved.affine, last.affine)
    np.testing.assert_allclose(
        moved.data / moved.data.max(), last.data / last.data.max(), atol=1e-5
    )
