"""`sdprecon normalise` and deep crystals, on photons that were followed into the crystals."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from real_crystals import DEAD, DEPTH_MM, cylinder_scan, gains, shells, table, write_pairs

import sdprecon
from sdprecon.config.scanner import ScannerSection
from sdprecon.corrections.detector.blocks import block_pattern
from sdprecon.corrections.detector.described import described_detection
from sdprecon.errors import InputError
from sdprecon.formats.images import write_image
from sdprecon.formats.normalisation import FILES, read_normalisation
from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.image import Image
from sdprecon.model.listmode.binning import Coincidences

DEEP = {"crystal_depth_mm": DEPTH_MM}
DECAYS, SECONDS = 6_000_000, 100
SOURCE = {"radius_mm": 62, "length_mm": 64, "bq": DECAYS / SECONDS, "material": "air"}
STORED = Path(__file__).parents[1] / "stored" / "normalisation-v1"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def known_scan(kind, water=False, **keys):
    pairs = cylinder_scan(kind, 62, DECAYS, water=water)[0]
    return write_pairs("known", kind, pairs, DEEP, **{"duration_s": SECONDS} | keys)


def deep_section():
    np.save("table.npy", table())
    return ScannerSection(crystals="table.npy", crystal_mm=(7.5, 7.5), **DEEP)


@pytest.fixture(scope="module", params=["table", pytest.param("rings", marks=pytest.mark.slow)])
def normalised(request, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("normalised"))
        sdprecon.normalise(known_scan(request.param), activity=SOURCE, out="factors", threads=1)
    return request.param, folder / "factors"


def reconstructed(kind, scanner=DEEP, even=False, **keys):
    """The run of a smaller cylinder, and its shells over the truth."""
    pairs, truth = cylinder_scan(kind, 52, 4_000_000, even)
    scan = write_pairs("scan", kind, pairs, scanner, **keys)
    run = sdprecon.reconstruct(scan, out="run", force=True, threads=1)
    return run, shells(run) / truth


def test_the_efficiencies_follow_the_gains_and_the_dead_crystal_is_named(normalised):
    found = read_normalisation(normalised[1])
    assert found.record["dead_crystals"] == [DEAD]
    assert any(f"dead: {DEAD} (counted" in doubt for doubt in found.record["doubts"])
    assert found.efficiencies[DEAD] == 0
    assert np.corrcoef(found.efficiencies, gains())[0, 1] > 0.85


def test_another_scan_reads_its_true_decays_per_ml_and_fits(normalised):
    run, ratios = reconstructed(normalised[0], normalisation=str(normalised[1]))
    np.testing.assert_allclose(ratios, 1, atol=0.04)
    assert (run.record["unit"], run.record["fit"]["ok"]) == ("decays/ml", True)


def test_the_folder_serves_a_prepared_dataset_and_a_rate(normalised):
    keys = {"normalisation": str(normalised[1]), "duration_s": 10}
    run, ratios = reconstructed(normalised[0], **keys)
    np.testing.assert_allclose(ratios, 0.1, atol=0.004)
    sdprecon.prepare("scan.yaml", out="prepared", threads=1)
    again = sdprecon.reconstruct("prepared", out="again", threads=1)
    np.testing.assert_allclose(again.image().data, run.image().data, rtol=1e-3, atol=1e-3)
    assert again.record["unit"] == "decays/ml/s"


def test_it_is_refused_for_another_scanner(normalised):
    kind, folder = normalised
    pairs = cylinder_scan(kind, 52, 4_000_000, False)[0][:1000]
    moved = {"radius_mm": 90} if kind == "rings" else {}
    for other, scanner in ((kind, moved), ({"table": "rings", "rings": "table"}[kind], DEEP)):
        scan = write_pairs("scan", other, pairs, scanner, normalisation=str(folder))
        with pytest.raises(InputError, match=r"normalisation: .*factors: is of another scanner"):
            sdprecon.open_dataset(scan)
    scan = write_pairs("scan", kind, pairs, DEEP | {"reverse_z": True}, normalisation=str(folder))
    with pytest.raises(InputError, match=r"was made with scanner\.reverse_z: false"):
        sdprecon.open_dataset(scan)


def test_a_damaged_folder_is_refused_or_harmless(normalised):
    kind, random = normalised[0], np.random.default_rng(0)
    folder = Path(shutil.copytree(normalised[1], "factors"))
    scan = write_pairs(
        "scan",
        kind,
        cylinder_scan(kind, 52, 4_000_000, False)[0][:1000],
        DEEP,
        normalisation="factors",
    )
    refusals = 0
    for name in FILES * 4:
        whole = (folder / name).read_bytes()
        damaged = bytearray(whole[: random.choice([len(whole), random.integers(len(whole))])])
        for at in random.integers(min(len(damaged), 200) + 1, size=3):
            damaged[at : at + 1] = random.bytes(1)
        (folder / name).write_bytes(damaged)
        try:
            sdprecon.open_dataset(scan)
        except InputError as error:
            refusals += 1
            assert "factors" in str(error)
        (folder / name).write_bytes(whole)
    assert refusals > 10


def test_a_later_format_is_refused():
    folder = Path(shutil.copytree(STORED, "factors"))
    record = json.loads((folder / FILES[-1]).read_text())
    (folder / FILES[-1]).write_text(json.dumps(record | {"format_version": 2}))
    with pytest.raises(InputError, match="format version 2 is newer"):
        read_normalisation(folder)


def test_the_stored_folder_still_gives_true_decays_per_ml():
    """It was fitted to `known_scan("table")`, and is never written anew."""
    np.testing.assert_allclose(reconstructed("table", normalisation=str(STORED))[1], 1, atol=0.04)


@pytest.mark.slow
def test_water_and_randoms_and_an_image_give_the_same_scale(command):
    pairs, per_ml = cylinder_scan("table", 62, DECAYS, water=True)
    random = np.random.default_rng(0)
    delayeds, randoms = random.choice(len(gains()), (2, 150_000, 2), p=gains() / gains().sum())
    np.save("delayeds.npy", delayeds)
    grid = Grid((130, 130, 8), (1.0, 1.0, 8.0))
    inside = np.clip(62.5 - grid.radius_mm(), 0, 1)[..., None] * np.ones(8, np.float32)
    for name, value, unit in (("decays", per_ml, ""), ("mu", 0.0096, "1/mm")):
        write_image(Path(f"{name}.nii.gz"), Image(inside * value, Placement().affine(grid), unit))
    keys = {"delayeds": "delayeds.npy", "attenuation_map": "mu.nii.gz"}
    scan = write_pairs("known", "table", np.vstack([pairs, randoms]), DEEP, **keys)
    made = command.json("normalise", scan, "--activity", "decays.nii.gz", "--threads", 1)
    assert any("its scatter is not modelled" in doubt for doubt in made["doubts"])
    assert (Path(made["folder"]) / "preview.png").exists()
    np.testing.assert_allclose(
        reconstructed("table", normalisation=made["folder"])[1], 1, atol=0.04
    )
    assert command.json("info", made["folder"])["crystals"] == 512
    assert "--force" in command.refusal("normalise", scan, "--activity", "decays.nii.gz")


def test_the_pattern_of_blocks_is_found_in_a_scan_of_any_object():
    pairs, edge = cylinder_scan("table", 25, 300_000, even=True)[0], np.tile([0.7, 1, 1, 0.7], 128)
    layout = deep_section().layout()
    for truth in (edge, np.ones(512)):
        kept = pairs[np.random.default_rng(0).random(len(pairs)) < truth[pairs].prod(axis=1)]
        events = Coincidences(*np.ascontiguousarray(kept.T, np.int32))
        found = block_pattern(described_detection(layout), layout, events)
        np.testing.assert_allclose(found, truth / truth.mean(), atol=0.07)


def test_a_small_source_is_said_to_leave_the_edge_unmeasured():
    scan = write_pairs("known", "table", cylinder_scan("table", 25, 300_000)[0], duration_s=1)
    folder = sdprecon.normalise(scan, activity=SOURCE | {"radius_mm": 25, "bq": 3e5}, threads=1)
    assert (
        "no information on lines further than 2" in read_normalisation(folder).record["doubts"][-1]
    )


@pytest.mark.parametrize(
    ("activity", "keys", "words"),
    [
        ("{radius_mm: 50, length_mm: 64}", {}, "bq"),
        ("{radius_mm: 50, inner_radius_mm: 50, length_mm: 64, bq: 1}", {}, "inner_radius_mm"),
        ("{radius_mm: 5, length_mm: 5, bq: 1, centre_mm: [0, 0, 900]}", {}, "--activity"),
        ("{radius_mm: 50, length_mm: 64, bq: 1}", {"duration_s": None}, "duration_s"),
        ("{radius_mm: 50, length_mm: 64, bq: 1}", {"calibration": 2}, "input.calibration"),
        ("missing.nii.gz", {}, "missing.nii.gz"),
    ],
)
def test_a_source_that_cannot_be_used_is_refused(command, activity, keys, words):
    pairs = cylinder_scan("table", 25, 300_000)[0]
    scan = write_pairs("known", "table", pairs, **{"duration_s": 1} | keys)
    assert words in command.refusal("normalise", scan, "--activity", activity, "--out", "factors")
    assert not list(Path("factors").glob("*.npy"))


def test_events_given_as_the_normalisation_point_to_the_command(command):
    scan = write_pairs("scan", "table", np.array([[0, 260]] * 9), normalisation="scan.npy")
    assert "sdprecon normalise" in command.refusal("reconstruct", scan)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["table", "rings"])
def test_the_depth_alone_flattens_a_cylinder_but_claims_no_unit(kind):
    """These photons are all counted at their first interaction, so even the scale is right."""
    run, ratios = reconstructed(kind, even=True)
    np.testing.assert_allclose(ratios, 1, atol=0.04)
    assert (run.record["unit"], run.record["fit"]["ok"]) == ("counts/mm", True)


def test_an_ideal_detector_that_was_not_asked_for_is_said_to_be_assumed():
    pairs, name = cylinder_scan("table", 25, 300_000)[0], "assumes an ideal detector"
    for keys, said in (({}, True), ({"normalisation": "geometric"}, False)):
        scan = write_pairs("scan", "table", pairs, **keys)
        run = sdprecon.reconstruct(scan, out="run", force=True, threads=1)
        assert run.record["unit"] == "decays/ml"
        assert any(name in doubt for doubt in run.record["doubts"]) == said


def test_a_table_is_moved_to_the_mean_depth_of_interaction():
    depths = np.linspace(0, DEPTH_MM, 2001)
    mean_mm = np.average(depths, weights=np.exp(-0.083 * depths))
    moved = deep_section().layout().crystals.centres - table()[:, :3]
    np.testing.assert_allclose(moved, (mean_mm - DEPTH_MM / 2) * table()[:, 3:], atol=0.01)
