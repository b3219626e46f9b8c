"""An unfinished run of another release goes on with the data as it is read today."""

from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from raw_scans import write_scan

import sdprecon
from sdprecon.datasets import scan
from sdprecon.datasets.readers.base import Reader
from sdprecon.datasets.terms import sinograms
from sdprecon.runs import bed

SAID = "began with another release"


@pytest.fixture(autouse=True)
def _scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_scan(scatter=None)


def run(out, iterations, algorithm="auto", **settings):
    settings |= {"algorithm.name": algorithm, "algorithm.iterations": iterations}
    return sdprecon.reconstruct("scan.yaml", settings=settings, out=out, resume=True, threads=1)


@contextmanager
def another_release(differing=None):
    randoms, geometry = sinograms.randoms_from_singles, Reader.geometry

    def smaller_ring(*arguments):
        found = geometry(*arguments)
        scanner = replace(found.layout.scanner, radius_mm=280)
        return found._replace(layout=replace(found.layout, scanner=scanner))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bed, "__version__", "0.0.1")
        if differing == "randoms":
            patch.setattr(sinograms, "randoms_from_singles", lambda *a: 2 * randoms(*a))
        elif differing == "geometry":
            patch.setattr(Reader, "geometry", smaller_ring)
        yield


@pytest.mark.parametrize(
    ("differing", "algorithm"), [("randoms", "auto"), ("geometry", "auto"), ("randoms", "bsrem")]
)
def test_it_keeps_its_beta_and_ends_at_the_minimiser_of_todays_data(differing, algorithm):
    with another_release(differing):
        old = run("run", 15, algorithm)
    first, prior = old.image().data, old.record["prior"]
    resumed = run("run", 16, algorithm)
    assert any(SAID in doubt for doubt in resumed.record["doubts"])
    resumed = run("run", 70, algorithm)
    assert resumed.record["prior"] == prior
    assert resumed.log()["seconds"][15] == old.record["final"]["seconds"]
    fresh = run("fresh", 60, **{f"prior.{key}": prior[key] for key in ("beta", "epsilon")})
    expected, limit = fresh.image().data, 0.005 if algorithm == "auto" else 0.02
    assert np.abs(resumed.image().data - expected).max() < limit * expected.max()
    assert np.abs(first - expected).max() > 0.02 * expected.max()


def test_nothing_is_said_if_the_data_is_the_same():
    with another_release():
        run("run", 2)
    resumed = run("run", 4)
    assert not any(SAID in doubt for doubt in resumed.record["doubts"])
    np.testing.assert_array_equal(resumed.image().data, run("fresh", 4).image().data)


def test_a_run_whose_grid_has_changed_begins_again():
    grid = {"image.voxel_mm": 15, "algorithm.subsets": 4}
    write_scan(scatter=None, attenuation_map=None)
    path = Path("scan.yaml")
    path.write_text(path.read_text().replace("image:\n  fov_mm: 360\n  shape: 24\n", ""))
    with another_release("geometry"):
        shape = run("run", 2, "osem", **grid).image().data.shape
    resumed = run("run", 3, "osem", **grid)
    assert resumed.image().data.shape != shape
    assert any("iterations begin again" in doubt for doubt in resumed.record["doubts"])


def test_a_run_whose_scale_has_changed_begins_again_with_todays_beta():
    planned = scan.planned_scale
    with another_release(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(scan, "planned_scale", lambda *a: replace(planned(*a), calibration=2.0))
        run("run", 2)
    resumed = run("run", 3)
    assert any("changes its scale" in doubt for doubt in resumed.record["doubts"])
    np.testing.assert_array_equal(resumed.image().data, run("fresh", 3).image().data)


def test_other_data_is_still_refused_within_a_release(monkeypatch):
    run("run", 2)
    monkeypatch.setattr(sinograms, "randoms_from_singles", lambda counts, *_: counts)
    with pytest.raises(sdprecon.InputError, match="the counts or their terms have changed"):
        run("run", 3)
