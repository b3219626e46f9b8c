import numpy as np
import pytest
import yaml
from analytic import disc_sinogram, distance, load_nifti, mean_near, write_discs
from support import SMALL_2D, write_config

import sdprecon

FLAT_RAS, HOT_RAS = (25, 25, 0), (-45, -20, 0)


@pytest.mark.parametrize("algorithm", ["osem", "sdp-p2", "auto"])
@pytest.mark.parametrize("term", ["calibration", "factors"])
def test_the_scale_of_the_data_only_scales_the_image(command, tmp_path, algorithm, term):
    counts = np.random.default_rng(0).poisson(0.2 * disc_sinogram() + 5)
    images, iterations = [], set()
    for n, scale in enumerate((1, 1e-6, 1e6)):
        value = scale if term == "calibration" else 1 / scale
        data = write_discs(tmp_path, counts, f"data{n}.yaml", background=5, **{term: value})
        run = command.json("reconstruct", data, "--algorithm", algorithm, "--out", n)
        images.append(load_nifti(f"{n}/image.nii.gz")[0] / scale)
        iterations.add(run["final"]["iteration"])
    assert mean_near("0/image.nii.gz", FLAT_RAS, 30) == pytest.approx(0.4, rel=0.05)
    assert max(distance(image, images[0]) for image in images) < 1e-3
    assert len(iterations) == 1


@pytest.mark.parametrize("grid", [(32, 256), (64, 256), (101, 230), ([40, 90], [220, 240])])
@pytest.mark.parametrize("algorithm", ["osem", "auto"])
def test_a_uniform_region_reads_the_same_on_any_grid(command, tmp_path, grid, algorithm):
    changes = "--set", f"image.shape={grid[0]}", "--set", f"image.fov_mm={grid[1]}"
    data = write_discs(tmp_path)
    command.ok("reconstruct", data, *changes, "--algorithm", algorithm, "--out", "run")
    assert mean_near("run/image.nii.gz", FLAT_RAS, 30) == pytest.approx(2, rel=0.02)
    assert mean_near("run/image.nii.gz", HOT_RAS, 10) == pytest.approx(8, rel=0.05)


@pytest.mark.parametrize(
    ("position", "hot"), [("HFP", (45, 20, 0)), ("FFS", (45, -20, 0)), ("FFP", (-45, 20, 0))]
)
def test_the_patients_position_turns_the_image(command, tmp_path, position, hot):
    data = write_discs(tmp_path, position=position)
    command.ok("reconstruct", data, "--algorithm", "osem", "--out", "run")
    assert mean_near("run/image.nii.gz", hot, 10) == pytest.approx(8, rel=0.05)


def test_both_conventions_for_the_background_give_the_activity(command, tmp_path):
    factors = np.random.default_rng(0).uniform(0.2, 0.6, (60, 65))
    np.save("factors.npy", factors)
    means = {
        "additive": factors * (disc_sinogram() + 100),
        "background": factors * disc_sinogram() + 100,
    }
    for term, counts in means.items():
        data = write_discs(tmp_path, counts, f"{term}.yaml", factors="factors.npy", **{term: 100})
        command.ok("reconstruct", data, "--out", term)
        assert mean_near(f"{term}/image.nii.gz", FLAT_RAS, 30) == pytest.approx(2, rel=0.02)


def point_events(point_mm, count):
    """Photon pairs from a point, followed to 8 rings of 96 detectors, with 100 ps TOF bins."""
    random, (x, y, z) = np.random.default_rng(0), point_mm
    angle, slope = random.uniform(0, 2 * np.pi, count), random.uniform(-0.25, 0.25, count)
    along = x * np.cos(angle) + y * np.sin(angle)
    half_chord = np.sqrt(along**2 + 200**2 - x**2 - y**2)
    columns = []
    for t in (half_chord - along, -half_chord - along):
        around = np.arctan2(x + t * np.cos(angle), -(y + t * np.sin(angle)))
        columns += [np.rint((z + t * slope) / 12 + 3.5), np.rint(around / (2 * np.pi) * 96) % 96]
    towards_first_mm = along * np.hypot(1, slope) + random.normal(0, 300 * 0.15 / 2.355, count)
    events = np.stack([*columns, np.rint(towards_first_mm / 14.99)], axis=1).astype(int)
    return events[((events[:, [0, 2]] >= 0) & (events[:, [0, 2]] < 8)).all(1)]


@pytest.mark.parametrize("tof", [False, True])
def test_an_event_list_puts_a_point_where_it_was(command, tmp_path, tof):
    events = point_events((60, -35, 14), 30_000)
    np.save("events.npy", events if tof else events[:, :4])
    scanner = {"detectors": 96, "radius_mm": 200, "rings": 8, "ring_pitch_mm": 12, "bins": 45}
    if tof:
        scanner["tof"] = {"bins": 21, "bin_ps": 100, "fwhm_ps": 300}
    dataset = {"scanner": scanner, "input": {"events": "events.npy"}}
    (tmp_path / "events.yaml").write_text(yaml.safe_dump(dataset))
    assert command.json("info", "events.yaml")["counts"]["sum"] == len(events)
    run = command.json("reconstruct", "events.yaml", "--out", "run")
    assert run["stages"][-1]["tof"] == tof
    values, ras_mm = load_nifti("run/image.nii.gz")
    near = np.linalg.norm(ras_mm - (-60, 35, -14), axis=-1) < 20
    assert values[near].sum() > 0.95 * values.sum()
    centre = np.average(ras_mm[near], axis=0, weights=values[near])
    assert centre == pytest.approx([-60, 35, -14], abs=2)


def test_divergence_fails_and_keeps_the_last_good_image(command, tmp_path):
    config = write_config(tmp_path, SMALL_2D)
    steps = "algorithm.parameters.sdp-p2.6.lambda0=500"
    outcome = command("reconstruct", config, "--set", steps, "--out", "run")
    assert (outcome.status, outcome.out) == (1, "")
    assert "diverged" in outcome.err and "last_good.nii.gz" in outcome.err
    assert not (tmp_path / "run" / "image.nii.gz").exists()

    start = sdprecon.reconstruct(config, settings={"algorithm.iterations": 0}, threads=1)
    np.testing.assert_array_equal(load_nifti("run/last_good.nii.gz")[0], start.image().data)
