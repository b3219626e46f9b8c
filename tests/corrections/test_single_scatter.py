"""The simulation's physics, against quadrature, a Monte Carlo of our own and STIR."""

import numpy as np
import photon_transport
import pytest
from geometries import PARALLEL, distance, layout_of, places
from scatter_scans import (
    DECAYS,
    FAST_TOF,
    GRID,
    PLACEMENT,
    beyond_noise,
    cells,
    image_of,
    transported,
)  # fmt: skip
from scipy import stats

from sdprecon.corrections.normalisation import geometric_efficiencies
from sdprecon.corrections.scatter import compton, single_scatter
from sdprecon.errors import InputError
from sdprecon.formats.interfile.layout import read_sinogram_header
from sdprecon.formats.interfile.sinogram import open_sinogram
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.scanner import Energy


def test_directions_sum_to_one_and_attenuation_follows_the_cross_section():
    cosines, weights = np.polynomial.legendre.leggauss(40)
    assert 2 * np.pi * weights @ compton.per_steradian(cosines) == pytest.approx(1)
    expected = photon_transport.attenuation(511 / (2 - cosines)) / photon_transport.MU
    assert compton.attenuation_ratio(cosines) == pytest.approx(expected, rel=1e-4)


def test_the_window_accepts_a_gaussian_share():
    kev = np.array([511, 511 / 1.25])
    low, high = stats.norm(kev, 0.12 / 2.35482 * np.sqrt(511 * kev)).cdf([[430], [520]])
    found = compton.acceptance(np.array([0.75]), Energy(430, 520, 0.12))
    assert found == pytest.approx((high - low)[1] / (high - low)[0], rel=1e-4)
    assert compton.acceptance(np.array([0.9, 0.7]), Energy(430, 650, 0)).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("layout", "energy", "message"),
    [
        (layout_of(PARALLEL), Energy(425, 650, 0.1), "parallel beam"),
        (layout_of(preset="d710-2d"), Energy(120, 160, 0.1), "120-160 keV must hold 511"),
    ],
)
def test_what_cannot_be_simulated_is_refused(layout, energy, message):
    image = image_of(np.ones(GRID.shape))
    with pytest.raises(InputError, match=message):
        single_scatter(layout, image, image, PLACEMENT, energy, 1)


@pytest.fixture(scope="module")
def once():
    """The layout, the simulation and its sinogram, and the events that scattered once."""
    scan = transported()
    layout = scan.layout(tof=FAST_TOF)
    activity = image_of(photon_transport.decays_per_ml(*places(GRID), DECAYS))
    scatter = single_scatter(layout, activity, scan.mu, PLACEMENT, scan.energy, 1)
    sinogram = scatter.sinogram(layout, geometric_efficiencies(layout), 1)
    return layout, scatter, sinogram, *scan.binned(layout, scan.turns == 1)


def test_it_gives_the_monte_carlos_counts_without_any_scaling(once):
    layout, _, sinogram, counts, _ = once
    assert sinogram.sum() == pytest.approx(counts.sum(), rel=0.025)
    assert beyond_noise(cells(sinogram, 4, 11), cells(counts, 4, 11)) < 0.025
    for groups in (layout.segment_of_plane(), (layout.axial_mm() // 16 + 5).astype(int)):
        by_group = (np.bincount(groups, values.sum(axis=(0, 1))) for values in (sinogram, counts))
        assert beyond_noise(*by_group) < 0.03


def test_it_gives_the_monte_carlos_times(once):
    layout, scatter, sinogram, _, listed = once
    expected = scatter.profiles(layout) * sinogram.sum(axis=2, keepdims=True)
    expected = expected.reshape(4, -1, layout.tof.bins).sum(axis=1)
    counts = np.zeros(expected.shape)
    np.add.at(counts, (listed.line // (sinogram.size // 4), listed.tof_bin), listed.counts)
    assert beyond_noise(expected, counts) < 0.03
    assert beyond_noise(expected[:, ::-1], counts) > 0.2


def test_it_has_the_shape_of_stirs_simulation(shared_data):
    header = read_sinogram_header(shared_data / "stir-scatter" / "scatter_cylinder.hs")
    theirs = open_sinogram(header, header.layout, "STIR").block()
    grid = Grid((111, 111, 47), (3, 3, 3.27))
    x, y, z = places(grid)
    inside = (np.hypot(x - 20, y - 10) <= 100) & (np.abs(z + 23 * 3.27 - 70) <= 55)
    images = image_of(inside, grid), image_of(0.0096 * inside, grid)
    scatter = single_scatter(header.layout, *images, PLACEMENT, Energy(350, 650, 0.22), 1)
    ours = scatter.sinogram(header.layout, np.float32(1), 1)
    ours *= theirs.sum() / ours.sum()
    assert distance(ours.sum(axis=2), theirs.sum(axis=2)) < 0.012
    assert distance(ours, theirs) < 0.05
