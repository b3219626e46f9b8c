"""Right scans that once failed, and mistakes whose cause and value must be found."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from fit_scans import MISTAKES, Case, Files, write_scan
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sdprecon

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
HEAD = Case("2d", "head", 1e6)
slow = pytest.mark.slow


def fit_of(scan, **changes):
    changes = {"algorithm.iterations": 3} | changes
    return sdprecon.reconstruct(scan, settings=changes, force=True, threads=1).record["fit"]


def first_cause(case, mistake):
    fit = fit_of(write_scan("scan", case, mistake))
    assert not fit["ok"]
    assert fit["causes"][0]["cause"] == MISTAKES[mistake].cause
    return fit["causes"][0]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("case", "beta"),
    [
        (Case("2d", "points", 1e7, randoms=0), None),
        (Case("2d", "line", 1e7), None),
        (Case("2d", "head", 3e3, randoms=0.7), None),
        (Case("2d", "head", 1e5, randoms=0.7, fov_mm=480), 0),
        pytest.param(Case("panels, TOF", "cylinder", 1e4), None, marks=slow),
        pytest.param(Case("rings, TOF", "cylinder", 1e7), None, marks=slow),
    ],
    ids=str,
)
def test_a_right_scan_passes_and_says_if_its_counts_are_few(case, beta):
    fit = fit_of(write_scan("scan", case), **{"prior.beta": beta})
    assert (fit["ok"], fit["few_counts"]) == (True, case.counts < 1e6)


@pytest.mark.parametrize("shift_mm", [(10, 0), (-6, 8), (0, -30)])
def test_the_advised_origin_undoes_a_shift_of_the_map(shift_mm):
    files = Files(HEAD)
    files.affine[:2, 3] += shift_mm
    cause = fit_of(scan := files.write("scan"))["causes"][0]
    origin = json.loads(cause["advice"].partition("input.origin_ras_mm: ")[2])
    np.testing.assert_allclose(origin[:2], shift_mm, atol=2.5)
    assert fit_of(scan, **{cause["key"]: origin})["ok"]


@pytest.mark.parametrize(
    ("mistake", "factor"),
    [
        ("half the scatter", 2),
        ("1.6 times the scatter", 1 / 1.6),
        ("1.5 times the randoms", 1 / 1.5),
    ],
)
def test_the_factor_of_a_term_is_found(mistake, factor):
    cause = first_cause(HEAD, mistake)
    assert cause["key"] == f"input.{mistake.split()[-1]}"
    assert float(re.search(r"with (\S+) times", cause["advice"])[1]) == pytest.approx(factor, 0.1)


@pytest.mark.parametrize(
    ("case", "mistake", "words"),
    [
        (HEAD, "a map that lies prone", "input.position: HFP"),
        (HEAD, "a map that is cut at the sides", "covers the whole body"),
        (HEAD, "no map", "give input.attenuation_map"),
        (HEAD, "no randoms", "give input.delayeds"),
        (HEAD._replace(scanner="rings"), "a map that is too short", "covers the whole body"),
        (HEAD._replace(scanner="rings"), "segments in another order", "segment_order: ascending"),
    ],
    ids=str,
)
def test_the_advice_is_the_remedy(case, mistake, words):
    assert words in first_cause(case, mistake)["advice"]


def test_a_larger_grid_is_tried_on_the_cells_of_large_voxels():
    fit = fit_of(write_scan("scan", HEAD), image={"shape": 9, "fov_mm": 140})
    assert fit["causes"][0]["cause"] == "activity outside the grid"


def test_efficiencies_that_are_given_are_not_asked_for():
    files = Files(HEAD)
    MISTAKES["gaps"].change(files)
    files.arrays["normalisation"] = np.ones(files.arrays["counts"].shape)
    (cause,) = fit_of(files.write("scan"))["causes"]
    assert cause["advice"].endswith("are not 0 in input.normalisation")


def test_a_prior_that_eats_the_trues_is_named_beside_a_pass(command):
    scan = write_scan("scan", Case("2d", "line", 3e4, randoms=0.8))
    outcome = command.ok("reconstruct", scan, "--beta", 15, "--strict")
    assert outcome.out.endswith("too few counts to see small faults, but fit ok\n")
    assert "of the object's trues, so it reads low" in outcome.err


def test_a_prepared_dataset_gets_the_same_advice_and_its_damaged_note_is_refused(command):
    scan = write_scan("scan", HEAD, "a map that is 25 mm aside")
    assert "input.origin_ras_mm" in command.ok("prepare", scan, "--out", "made").err
    assert fit_of("made") == fit_of(scan)
    np.save("made/sampled_scatter.npy", np.load("made/sampled_scatter.npy") * np.nan)
    assert "sampled_scatter.npy: its values must be" in command.refusal("info", "made")
    values = yaml.safe_load((path := scan.parent.parent / "made/dataset.yaml").read_text())
    values["provenance"]["modelled"]["samples"] = ["../other"]
    path.write_text(yaml.safe_dump(values))
    assert "provenance.modelled" in command.refusal("info", "made")


@given(st.floats(-12, 12), st.integers(0, 99))
@settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_the_verdict_does_not_depend_on_the_images_unit(exponent, seed):
    scan = write_scan("scan", HEAD._replace(seed=seed), "half the scatter")
    first, second = (fit_of(scan, **{"input.factors": 10**n}) for n in (0, exponent))
    assert second["causes"][0]["key"] == first["causes"][0]["key"]
    sizes = (fit["checks"]["background"]["size"] for fit in (first, second))
    assert next(sizes) == pytest.approx(next(sizes), rel=0.05)


def _mmr(shared_data, drawn, mashing):
    given = {
        "events": "mmr-listmode/PET_ACQ_small.l.hdr.STIR",
        "normalisation": "mmr-norm/norm.n.hdr",
        "attenuation_map": f"mmr-drawn-map/mu_{drawn}.nii.gz",
    }
    given = {key: str(shared_data / name) for key, name in given.items()} | {"scatter": "estimate"}
    values = {"scanner": {"view_mashing": mashing}, "input": given}
    values["image"] = {"shape": [44, 44, 43], "fov_mm": 260}
    Path("mmr.yaml").write_text(yaml.safe_dump(values))
    return "mmr.yaml"


@slow
@pytest.mark.parametrize(("drawn", "mashing"), [("outline", 1), ("cylinder_bed", 6)])
def test_a_measured_list_passes_only_with_the_better_map(shared_data, drawn, mashing):
    fit = fit_of(_mmr(shared_data, drawn, mashing))
    assert (fit["ok"], fit["views"]) == (drawn == "cylinder_bed", 252 // mashing)
    assert fit["ok"] or fit["causes"][0]["key"] == "input.attenuation_map"
