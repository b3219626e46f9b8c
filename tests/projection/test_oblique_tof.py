"""TOF bins that measure the distance along a line, in a scanner whose lines are steep."""

import numpy as np
import pytest
import siemens_files
import yaml
from fit_cases import Scan
from geometries import RING, blob, cylinder, distance, every_bin, layout_of, listed_bins
from scan_reading import dataset_from, read_dataset
from scipy.stats import truncnorm

from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.datasets.projecting import project
from sdprecon.datasets.stored.writing import write_dataset
from sdprecon.formats.images import write_image
from sdprecon.formats.interfile.sinogram import write_sinogram
from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.image import Image
from sdprecon.projection.cylinder.tof import TofProjector
from sdprecon.projection.projector import make_projector
from sdprecon.simulation.events import EventSource

MM_PER_PS = 0.1499
TOF = {"bins": 21, "bin_ps": 110, "fwhm_ps": 200, "along_line": True}
LONG = RING | {"rings": 8, "ring_pitch_mm": 36, "view_mashing": 4, "tof": TOF}
GRID = Grid((49, 49, 15), (4, 4, 18))
X, Y = 60, -32
ROD = blob(Grid((49, 49, 1), (4, 4, 18)), (X, Y, 0), 4).repeat(15, axis=2)


def dense(layout, image):
    return TofProjector(layout, GRID, every_bin(layout)).forward(image).reshape(*layout.shape, -1)


def rods_profile(phi, rings_apart):
    """From the distances of the rod to the two detectors of the line through it."""
    s, t = X * np.cos(phi) + Y * np.sin(phi), X * np.sin(phi) - Y * np.cos(phi)
    half = np.sqrt(150**2 - s**2)
    length = np.hypot(2 * half, 36 * rings_apart)
    near, far = (length * (half + sign * t) / (2 * half) for sign in (-1, 1))
    sigma = np.hypot(4 * length / (2 * half), 200 * MM_PER_PS / 2.3548)
    edges = (np.arange(22) - 10.5) * 110 * MM_PER_PS
    return np.diff(truncnorm.cdf(edges, -3, 3, (far - near) / 2, sigma))


def assert_rods_profiles(layout, values, atol):
    for view, phi in enumerate(layout.angles()):
        for segment in (1, 4, 7, 12):
            seen = values[view][:, layout.segment_of_plane() == segment].sum(axis=(0, 1))
            np.testing.assert_allclose(seen / seen.sum(), rods_profile(phi, segment - 7), atol=atol)


def test_a_rod_falls_in_the_bins_of_its_time_difference():
    layout = layout_of(LONG)
    whole = dense(layout, ROD)
    assert_rods_profiles(layout, whole, 0.008)
    plain = make_projector(layout_of(LONG, tof=False), GRID).forward(ROD)
    assert distance(whole.sum(axis=3), plain) < 0.02
    chosen = np.random.default_rng(0).random(whole.shape) < 0.1
    found = TofProjector(layout, GRID, listed_bins(chosen)).forward(ROD)
    assert distance(found, whole[chosen]) < 1e-5


def test_the_sensitivity_knows_that_steep_lines_leave_the_bins_sooner():
    layout, image = layout_of(LONG, tof=TOF | {"bins": 7}), cylinder(GRID, 85)
    summed = dense(layout, image).sum(axis=(2, 3))
    across = layout_of(LONG, tof=TOF | {"bins": 7, "along_line": False})
    assert distance(make_projector(across, GRID).forward(image).sum(axis=2), summed) > 0.05
    assert distance(make_projector(layout, GRID).forward(image).sum(axis=2), summed) < 0.015


def test_simulated_events_have_those_time_differences():
    layout, random = layout_of(LONG), np.random.default_rng(0)
    trues = np.maximum(make_projector(layout, GRID).forward(ROD), 0)
    source = EventSource(layout, GRID, ROD, np.ones((layout.views, layout.bins, 21)))
    for view, lines in enumerate(trues):
        source.draw(view, lines * 1e5 / lines.sum(), 0 * lines, 0, random)
    tof, values = source.collected(), np.zeros((*layout.shape, 21))
    paths = np.repeat(np.arange(layout.views * layout.bins), np.diff(tof.bins.starts))
    values[*np.divmod(paths, layout.bins), tof.bins.plane, tof.bins.tof_bin] = tof.counts
    assert_rods_profiles(layout, values, 0.04)


@pytest.mark.parametrize(("along_line", "tof_bin"), [(True, 15), (False, 14), (None, 14)])
def test_a_time_difference_is_binned_as_the_layout_measures(tmp_path, along_line, tof_bin):
    # The line's cosine is 300 / hypot(300, 252) = 0.77.
    np.save(tmp_path / "e.npy", [[0, 0, 7, 32, 550]])
    columns = ["ring1", "detector1", "ring2", "detector2", "tof_ps"]
    input = MeasuredInput(events={"file": tmp_path / "e.npy", "columns": columns})
    scanner = ScannerSection(**LONG | {"tof": TOF | {"along_line": along_line}})
    assert dataset_from(scanner, input).measurement.tof.bins.tof_bin.tolist() == [tof_bin]


def test_the_fit_expects_the_stretched_profile():
    layout, image = layout_of(LONG), cylinder(GRID, 14, X, Y)
    values = np.moveaxis(np.maximum(dense(layout, image), 0), 3, 0)
    counts = np.random.default_rng(0).poisson(values * 1e6 / values.sum())
    none, grid = np.zeros((1, *layout.shape)), {"shape": [32, 32, 15], "voxel_mm": [6, 6, 18]}
    (fit,) = Scan(LONG, grid, counts, none + 1, none, none).fits([6])
    assert fit["ok"] and fit["checks"]["tof_profile"]["size"] < 0.07


def test_project_follows_an_interfile_template(tmp_path):
    layout = layout_of(LONG)
    write_sinogram(tmp_path / "like.hs", layout, Placement(), np.zeros((21, *layout.shape)))
    assert "TOF distance" not in (tmp_path / "like.hs").read_text()
    write_image(tmp_path / "rod.nii", Image(ROD, Placement().affine(GRID)))
    project(tmp_path / "rod.nii", like=tmp_path / "like.hs", out=tmp_path / "rod.npy")
    assert_rods_profiles(layout, np.moveaxis(np.load(tmp_path / "rod.npy"), 0, 3), 0.008)
    across = ScannerSection(tof={"along_line": False})
    data = dataset_from(across, MeasuredInput(counts=tmp_path / "like.hs"))
    assert not data.measurement.layout.tof.along_line


@pytest.mark.parametrize(
    ("scanner", "version"),
    [({}, 4), ({"max_ring_difference": 5}, 1), ({"tof": {"along_line": False}}, 1)],
)
def test_a_siemens_file_measures_along_the_line_and_is_stored_so(tmp_path, scanner, version):
    keys = {"%axial compression": 11, "%maximum ring difference": 16, "%number of views": 6}
    keys["%number of TOF time bins"] = 13
    path = siemens_files.write_list(tmp_path, siemens_files.timed([[7]]), 1104, **keys)
    dataset = dataset_from(ScannerSection(**scanner), MeasuredInput(events=path))
    (folder := tmp_path / "stored").mkdir()
    write_dataset(folder, dataset)
    stored = yaml.safe_load((folder / "dataset.yaml").read_text())
    assert stored["format_version"] == version
    assert ("along_line" in stored["scanner"]["tof"]) == (version == 4)
    assert read_dataset(folder).measurement.layout.has_oblique_tof == (version == 4)
