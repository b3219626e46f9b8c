"""The sensitivity and the likelihood of a table of crystals."""

import itertools

import numpy as np
import pytest
from table_scans import CRYSTAL_MM, GRID, IMAGE, POLYGON, TOF, detected, scan, table, write_scan

import sdprecon
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.geometry.crystals import crystals_from
from sdprecon.model.listmode.detection import Detection
from sdprecon.model.listmode.sensitivity import backproject_factors
from sdprecon.model.measurement import with_scaled_factors
from sdprecon.model.objective import make_likelihood
from sdprecon.model.system import subset_views
from sdprecon.projection.listmode.ray_projector import RayProjector
from sdprecon.runs.problem.problem import Problem


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sensitivities(detection, parts, stride=1.0, threads=1):
    projector = RayProjector(GRID, detection.crystals.centres, threads)
    return backproject_factors(detection, projector, subset_views(48, parts), 48, np.inf, stride)


def problem_of(name, *changes):
    request = load_request(None, name, changes)
    return Problem(request, Source(request, 2).load(), 2)


@pytest.mark.parametrize(
    "box", [np.s_[9:15, 9:15, 3:6], np.s_[17:21, 8:14, 5:8], np.s_[4:9, 4:9, 1:3]]
)
def test_the_sensitivity_is_the_share_of_decays_that_photons_bring_to_the_panels(box):
    (image,) = sensitivities(
        Detection(crystals_from(table(), CRYSTAL_MM), np.ones(640, np.float32)), 1
    )
    # A voxel's activity is spread over a tent that reaches to its neighbours.
    random, shape = np.random.default_rng(0), (400_000, 3)
    voxels = random.integers([part.start for part in box], [part.stop for part in box], shape)
    origins = (voxels + random.triangular(-1, 0, 1, shape)) * GRID.voxel_mm + GRID.first_mm()
    share = len(detected(origins, random)) / len(origins)
    assert image[box].mean() / (np.prod(GRID.voxel_mm) / 1000) == pytest.approx(share, rel=0.03)


@pytest.mark.parametrize("jitter_mm", [0, 0.5])
def test_the_sensitivity_is_every_pair_projected_with_its_own_factors(jitter_mm):
    """With a jitter the crystals stand in no columns."""
    random = np.random.default_rng(0)
    rows = table() + np.pad(random.uniform(-jitter_mm, jitter_mm, (640, 3)), [(0, 0), (0, 3)])
    crystals = crystals_from(rows, CRYSTAL_MM, 100, 50)
    efficiencies, mu = random.random(640, np.float32), 0.01 * random.random(GRID.shape)
    first, second = np.array([*itertools.combinations(range(640), 2)]).T
    p, q = crystals.centres[first].astype(float), crystals.centres[second].astype(float)
    length = np.linalg.norm(q - p, axis=1)
    cosines = [
        np.maximum((sign * (q - p) * rows[own, 3:]).sum(axis=1), 0) / length
        for sign, own in ((-1, first), (1, second))
    ]
    factors = np.prod(CRYSTAL_MM) ** 2 * np.prod(cosines, axis=0) / (2 * np.pi * length**2) / 1000
    factors *= efficiencies[first] * efficiencies[second] * (np.abs(q - p)[:, 2] <= 50)
    factors *= np.abs(np.cross(p, q)[:, 2]) < 100 * np.hypot(*(q - p).T[:2])
    A = sdprecon.Projector.from_lines(p, q, IMAGE)
    expected = A.back(factors * np.exp(-A.forward(mu)))
    detection = Detection(crystals, efficiencies, (GRID, mu))
    for parts, threads in ((1, 2), (12, 2), (5, 1)):
        found = sum(sensitivities(detection, parts, threads=threads))
        np.testing.assert_allclose(found, expected, atol=2e-4 * expected.max())
    (sample,) = sensitivities(detection, 1, stride=3.3)
    assert sample.sum() == pytest.approx(expected.sum(), rel=0.02)


def test_subsets_are_angular_and_balanced():
    likelihood = problem_of(write_scan()).likelihood
    events, layout = likelihood.measurement.events, likelihood.system.layout
    dx, dy, _ = (table()[events.second, :3] - table()[events.first, :3]).T
    own = layout.angles()[likelihood.views_of(np.arange(len(dx)))]
    assert np.abs(np.sin(np.arctan2(dx, -dy) - own)).max() < np.pi / layout.views / 2 + 1e-4
    totals = [part.sum() for part in likelihood.system.sensitivities(subset_views(layout.views, 4))]
    assert np.ptp(totals) < 0.35 * np.mean(totals)


@pytest.mark.parametrize("scanner", [POLYGON, POLYGON | TOF])
def test_the_objective_is_that_of_the_events_and_its_gradient_is_its_slope(scanner):
    rows, timed = scan()[0][::50], "tof" in scanner
    name = write_scan(scanner=scanner, rows=rows, attenuation_map=None, randoms=0.01)
    objective = problem_of(name, "prior.beta=0", "model.psf_fwhm_mm=10").objective
    likelihood, random = objective.likelihood, np.random.default_rng(0)
    x = (likelihood.support * random.uniform(20, 40, GRID.shape)).astype(np.float32)
    detection = likelihood.measurement.events.detection
    factors = detection.of(detection.lines(*rows[:, :2].T.astype(np.int32).copy()))
    values = sdprecon.Projector.from_events(scanner, rows, IMAGE, psf_fwhm_mm=10).forward(x)
    mean = factors * values + 0.01 / (2 * np.abs(rows[:, 2]).max() * 0.149896 if timed else 1)
    mean *= likelihood.system.layout.tof.bin_mm if timed else 1
    expected = np.vdot(likelihood.sensitivity, x) - np.log(mean).sum()
    assert objective.value(x) == pytest.approx(expected, rel=1e-5)
    move = (likelihood.support * random.random(GRID.shape)).astype(np.float32)
    slope = (objective.value(x + move) - objective.value(x - move)) / 2
    assert np.vdot(objective.gradient(x), move) == pytest.approx(slope, rel=2e-3)


def test_the_order_of_the_events_and_of_their_two_crystals_does_not_matter():
    rows = scan()[0][::20]
    turned = np.random.default_rng(0).permutation(rows)[:, [1, 0, 2]] * [1, 1, -1]
    one, other = (
        problem_of(write_scan(scanner=POLYGON | TOF, rows=own), "prior.beta=0").objective
        for own in (rows, turned)
    )
    x = one.likelihood.support * np.linspace(1, 9, GRID.size, dtype=np.float32).reshape(GRID.shape)
    assert one.value(x) == pytest.approx(other.value(x), rel=1e-9)


@pytest.mark.parametrize("scanner", [POLYGON, POLYGON | TOF])
def test_a_frame_on_the_whole_scans_sensitivity_is_the_likelihood_of_its_own_events(scanner):
    whole, part = (problem_of(write_scan(scanner=scanner, rows=scan()[0][::n])) for n in (20, 70))
    data, views = with_scaled_factors(part.dataset.measurement, 4), np.arange(0, 48, 3)
    frame = whole.likelihood.for_frame(data, 0.25)
    own = make_likelihood(data, part.grid, part.images.support, threads=2)
    x = own.support * np.linspace(1, 9, GRID.size, dtype=np.float32).reshape(GRID.shape)
    assert frame.value(x) == pytest.approx(own.value(x), rel=1e-6)
    np.testing.assert_allclose(*(each.ratio_backprojection(x, views) for each in (frame, own)))
    np.testing.assert_allclose(*(each.binned.system.trues(x, views) for each in (frame, own)), 1e-5)
