"""`input.scatter: estimate` and `delayeds`, through every way in which data is read."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from raw_scans import COUNTS, ENERGY, IMAGE, RANDOM_FRACTION, RING, SCATTER_FRACTION, write_scan
from scan_reading import read_dataset

import sdprecon
from sdprecon.corrections.randoms import smooth_delayeds
from sdprecon.datasets import scan
from sdprecon.formats.interfile.sinogram import write_sinogram
from sdprecon.geometry.grid import Placement

pytestmark = pytest.mark.usefixtures("remembered_scatter")

RANDOMS = COUNTS * RANDOM_FRACTION


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def distance(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("timed", [False, True])
def test_the_estimates_give_back_the_background_that_was_simulated(timed):
    true, _ = write_scan(timed=timed)
    dataset = read_dataset("scan.yaml")
    assert distance(dataset.measurement.background, true.background) < 0.08
    assert dataset.scatter_facts["fraction"] == pytest.approx(SCATTER_FRACTION, abs=0.04)
    assert dataset.terms == {}
    if timed:
        assert distance(dataset.measurement.tof.background, true.tof.background) < 0.15


def test_the_image_is_quantitative_and_its_record_tells_of_the_scatter(command):
    _, truth = write_scan()
    record = command.json("reconstruct", "scan.yaml", "--out", "run")
    total = sdprecon.open_run("run").image().data.sum()
    assert total == pytest.approx(truth.data.sum(), rel=0.06)
    assert record["fit"]["ok"]
    assert record["scatter"]["settled"]
    for path in ("scan.yaml", "run"):
        assert command.json("info", path)["scatter"] == record["scatter"]


@pytest.mark.slow
def test_every_source_gives_the_same_estimate():
    data, _ = write_scan()
    expected = read_dataset("scan.yaml").measurement.background
    np.testing.assert_array_equal(sdprecon.open_dataset("scan.yaml").background, expected)
    values = yaml.safe_load(Path("scan.yaml").read_text())
    Path("config.yaml").write_text(yaml.safe_dump(values | {"prior": {"beta": 1}}))
    np.testing.assert_array_equal(sdprecon.open_dataset("config.yaml").background, expected)
    settings = {f"input.{key}": value for key, value in values["input"].items() if key != "events"}
    solved = sdprecon.solve(data.counts, RING, IMAGE, settings=settings | {"prior.beta": 1})
    run = sdprecon.reconstruct("config.yaml")
    np.testing.assert_array_equal(solved.image, run.image().data)
    assert solved.record["scatter"] == run.record["scatter"]


@pytest.mark.parametrize(
    "keys", [{"calibration": 1e7}, {"factors": 1e4}, {"events": None, "counts": "counts.hs"}]
)
@pytest.mark.slow
def test_the_scale_of_the_factors_does_not_change_the_scatter(keys):
    data, _ = write_scan()
    expected = read_dataset("scan.yaml").measurement.background
    write_sinogram(Path("counts.hs"), data.layout, Placement(), [data.counts])
    write_scan(**keys)
    assert distance(read_dataset("scan.yaml").measurement.background, expected) < 1e-3


@pytest.mark.slow
def test_other_background_is_kept_and_is_not_taken_for_scatter():
    data, _ = write_scan()
    each = RANDOMS / data.counts.size
    write_scan(delayeds=None, randoms=each)
    expected = read_dataset("scan.yaml").measurement
    np.save("additive.npy", each / 2 / expected.factors)
    write_scan(delayeds=None, background=each / 2, additive="additive.npy")
    dataset = read_dataset("scan.yaml", keep_terms=True)
    assert distance(dataset.measurement.background, expected.background) < 1e-3
    np.testing.assert_allclose(dataset.terms["background"].block(), each, rtol=1e-5)
    assert sum("taken to hold no scatter" in doubt for doubt in dataset.doubts) == 2


@pytest.mark.slow
def test_a_tof_bins_scatter_follows_its_own_factor():
    data, _ = write_scan(timed=True, delayeds=None)
    plain = read_dataset("scan.yaml").measurement
    by_bin = np.float32([1, 0.5, 1, 1.5, 1])
    np.save("timed.npy", by_bin[:, None, None] * np.ones(data.counts.shape[:2]))
    write_scan(timed=True, delayeds=None, factors="timed.npy")
    uneven = read_dataset("scan.yaml").measurement
    np.testing.assert_allclose(uneven.background, plain.background, rtol=1e-3)
    for tof_bin, factor in enumerate(by_bin):
        own = plain.tof.bins.tof_bin == tof_bin
        ratios = uneven.tof.background[own] / plain.tof.background[own]
        assert np.median(ratios) == pytest.approx(factor, rel=0.05)


PARALLEL = {"geometry": "parallel", "views": 32, "bins": 39, "bin_size_mm": 9, "energy": ENERGY}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"attenuation_map": None}, "needs input.attenuation_map"),
        ({"attenuation_map": None, "attenuation_factors": 0.5}, "in place of the sinogram"),
        ({"scanner": RING | {"energy": None}}, "scanner.energy: {low_kev"),
        ({"scanner": PARALLEL, "events": None, "counts": "delayeds.npy"}, "not a parallel beam"),
    ],
)
def test_what_an_estimate_lacks_is_said_before_any_long_step(command, monkeypatch, keys, words):
    write_scan(**keys)
    for name in ("count_events", "SinogramTerms", "maps"):
        monkeypatch.delattr(scan, name)
    for verb in ("reconstruct", "prepare", "info"):
        message = command.refusal(verb, "scan.yaml")
        assert words in message
        assert "scan.yaml: input.scatter" in message


def test_delayeds_of_a_layout_without_detectors_are_smoothed():
    write_scan(scanner=PARALLEL, events=None, counts="delayeds.npy", scatter=None)
    delayeds = np.load("delayeds.npy").astype(np.float32)
    expected = smooth_delayeds(delayeds, np.ones(delayeds.shape, bool))
    np.testing.assert_array_equal(read_dataset("scan.yaml").measurement.background, expected)
