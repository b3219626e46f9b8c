"""Whole reconstructions of the events of a table of crystals."""

from pathlib import Path

import numpy as np
import pytest
from raw_scans import ENERGY
from scan_reading import read_dataset
from support import write_config
from table_scans import HOT, IMAGE, POLYGON, TOF, regions, scan, table, values_of, write_scan

import sdprecon
from sdprecon.formats.images import read_image
from sdprecon.runs.fingerprint import measurement_digest


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(data, out="run", threads=1, resume=False, **settings):
    return sdprecon.reconstruct(
        data, settings=settings, out=out, threads=threads, resume=resume, force=not resume
    )


@pytest.mark.parametrize("scanner", [POLYGON, POLYGON | TOF])
def test_followed_photons_give_the_true_decays_per_ml(scanner):
    found = run(write_scan(scanner=scanner), threads=2)
    image, (warm, hot) = values_of(found) / scan()[1], regions()
    assert image[warm].mean() == pytest.approx(1, abs=0.04)
    assert image[hot].mean() == pytest.approx(HOT, rel=0.08)
    assert (found.record["fit"]["ok"], found.record["unit"]) == (True, "decays/ml")


@pytest.mark.parametrize("offset", [0, 0.5])
def test_rounded_times_pass_the_fit(offset):
    rows = scan()[0][::2].astype(float)
    rows[:, 2] = (np.round(rows[:, 2] / 70 - offset) + offset) * 70
    assert run(write_scan(scanner=POLYGON | TOF, rows=rows)).record["fit"]["ok"]


def test_times_of_the_wrong_sign_fail_the_fit():
    fit = run(write_scan(scanner=POLYGON | TOF, rows=scan()[0][::3] * [1, 1, -1])).record["fit"]
    assert not fit["checks"]["tof_direction"]["ok"]


@pytest.mark.slow
def test_every_solver_nears_one_image_with_a_psf_and_kappa():
    name = write_scan(rows=scan()[0][::3], randoms=0.02)
    model = {"model.psf_fwhm_mm": 10, "prior.kappa": "computed", "algorithm.subsets": 6}
    best = values_of(run(name, **model, **{"algorithm.iterations": 12}))
    for solver, limit in (("bsrem", 0.05), ("sdp-p2", 0.05), ("svrg", 0.05), ("osem", 0.4)):
        # SVRG swings until its step falls to 1, after 200 updates.
        own = {"algorithm.name": solver} | (
            {"algorithm.iterations": 50} if solver == "svrg" else {}
        )
        image = values_of(run(name, **model, **own))
        assert np.linalg.norm(image - best) < limit * np.linalg.norm(best), solver


def test_a_run_resumes_to_the_same_bits_and_not_with_another_table():
    np.save("table.npy", table())
    name = write_scan(scanner={"crystals": "table.npy"} | TOF, rows=scan()[0][::20])
    whole = values_of(run(name, "whole", **{"algorithm.iterations": 3}))
    run(name, **{"algorithm.iterations": 1, "output.checkpoint_seconds": 0})
    np.testing.assert_array_equal(
        values_of(run(name, resume=True, **{"algorithm.iterations": 3})), whole
    )
    np.save("table.npy", table() * [1, 1, 1.01, 1, 1, 1])
    with pytest.raises(sdprecon.InputError, match=r"table.npy has other content"):
        run(name, resume=True, **{"algorithm.iterations": 4})


def simulation(scanner, **keys):
    keys = {"counts": 4e5, "efficiency_spread": 0.1, "scatter_fraction": 0.2} | keys
    values = {"scanner": scanner, "image": IMAGE, "input": {"phantom": "acr", "simulation": keys}}
    return write_config(Path(), values | {"image": IMAGE | {"fov_mm": [240, 240, 99]}})


@pytest.mark.parametrize("scanner", [POLYGON, POLYGON | TOF])
def test_a_simulation_is_stored_whole_and_gives_its_truth_back(scanner):
    config = simulation(scanner)
    folder = sdprecon.simulate(config=config, threads=2)
    data = read_dataset(folder).measurement
    assert data.events.counts.sum() == pytest.approx(4e5, rel=0.01)
    alone = sdprecon.simulate(config=config, out="alone", threads=1)
    assert measurement_digest(read_dataset(alone).measurement) == measurement_digest(data)
    found = run(folder)
    truth, body = read_image(folder / "truth.nii.gz").data, np.s_[8:16, 8:16, 2:7]
    assert found.image().data[body].mean() == pytest.approx(truth[body].mean(), rel=0.04)
    assert found.record["fit"]["ok"]


@pytest.mark.slow
def test_a_batch_sweeps_the_seed_and_the_noise():
    sweep = {"input.simulation.seed": [0, 1], "prior.noise": [0.1]}
    folder = sdprecon.batch(config=simulation(POLYGON), sweep=sweep, workers=1, strict=True)
    (group,) = sdprecon.evaluate(folder)["groups"]
    assert group["rois"]["whole_object"]["noise"] == pytest.approx(0.1, rel=0.5)


@pytest.mark.slow
def test_scatter_is_estimated_for_a_monte_carlo_scan(shared_data):
    """The scan's scattered photons were not followed to the panels, so its rings are the table."""
    source = shared_data / "monte-carlo" / "cylinder"
    with np.load(source / "events.npz") as stored:
        rows, scattered = stored["events"].astype(int), stored["scatters"] > 0
    # Merging four by two detectors keeps the pairs few.
    ring, detector = np.indices((12, 144)).reshape(2, -1)
    angle = 2 * np.pi * (4 * detector + 1.5) / 576
    np.save(
        "table.npy",
        np.stack([414.5 * np.sin(angle), -414.5 * np.cos(angle), (ring - 5.5) * 13.08], 1),
    )
    pairs = rows[:, [0, 2]] // 2 * 144 + rows[:, [1, 3]] // 4
    scanner = {"crystals": "table.npy", "energy": ENERGY, "tof": {"fwhm_ps": 550, "bin_ps": 89}}
    keys = {"attenuation_map": str(source / "mu_per_cm.nii.gz"), "scatter": "estimate"}
    name = write_scan(scanner=scanner, rows=np.column_stack([pairs, 89 * rows[:, 4]]), **keys)
    found = run(name, threads=2, image={"shape": [40, 40, 23], "fov_mm": [320, 320, 150.42]})
    assert found.record["scatter"]["fraction"] == pytest.approx(scattered.mean(), abs=0.02)
    assert background_of(found, source) == pytest.approx(1, abs=0.05)
    assert found.record["fit"]["ok"]


def background_of(found, source):
    truth, mask = (read_image(source / f"{n}.nii.gz") for n in ("decays_per_ml", "roi_background"))
    values = found.image().resampled(truth.data.shape, truth.affine).data
    return values[mask.data > 0].mean() / truth.data[mask.data > 0].mean()


@pytest.mark.slow
def test_the_monte_carlo_panels_give_the_true_activity(shared_data):
    source = shared_data / "monte-carlo" / "cylinder"
    crystals, events = (
        {"file": str(source / "panels.npz"), "variable": n} for n in ("crystals", "events")
    )
    scanner = {"crystals": crystals, "tof": {"fwhm_ps": 400}, "field_radius_mm": 160}
    name = write_scan(
        scanner=scanner, rows=[], events=events, attenuation_map=str(source / "mu_per_cm.nii.gz")
    )
    found = run(name, threads=2, image={"shape": [40, 40, 20], "fov_mm": [280, 280, 150]})
    assert background_of(found, source) == pytest.approx(1, abs=0.04)
    assert found.record["fit"]["ok"]
