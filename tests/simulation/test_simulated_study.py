"""A simulated dynamic study: its events' times follow the curves, and its truth reads back."""

from pathlib import Path

import numpy as np
import pytest
from support import write_config

import sdprecon
from sdprecon.formats.curves import read_curves

HALF_LIFE_S = 100
CURVES = {
    "times_s": [0, 10, 20, 40, 200],
    "bq_ml": {"blood": [0, 0, 9e4, 1e4, 1e4], "rest": [0, 0, 1e3, 4e3, 4e3]},
}
SCANNER = {"detectors": 96, "radius_mm": 180, "bins": 45, "rings": 6, "ring_pitch_mm": 24}


def study(folder, scanner=SCANNER, **simulation):
    simulation = {"counts": 3e5, "scatter_fraction": 0, "curves": CURVES} | simulation
    given = {"phantom": "head", "half_life_s": HALF_LIFE_S, "simulation": simulation}
    given["frame_s"] = [[0, 10], [10, 40], [40, 200]]
    values = {"scanner": scanner, "image": {"shape": 18, "fov_mm": 216}, "input": given}
    return write_config(folder, values)


def test_events_follow_their_curve_and_decay_and_randoms_decay_twice_as_fast(command, tmp_path):
    flat = {"times_s": [0, 200], "bq_ml": {"rest": [5e3, 5e3]}}
    made = command.json("simulate", "--config", study(tmp_path, curves=flat), "--out", "data")
    prompts, delayeds = (np.load(f"data/{name}.npy")[:, -1] for name in ("events", "delayeds"))
    assert made["counts"] == [len(prompts)] == [pytest.approx(3e5, rel=0.01)]
    assert len(delayeds) == pytest.approx(0.25 * 3e5, rel=0.02)
    assert (np.diff(prompts) >= 0).all()
    all_events, randoms = (np.bincount(times // 100_000) for times in (prompts, delayeds))
    trues = all_events - randoms
    assert trues[1] / trues[0] == pytest.approx(1 / 2, rel=0.02)
    assert randoms[1] / randoms[0] == pytest.approx(1 / 4, rel=0.03)


@pytest.mark.parametrize("tof", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_frame_reads_as_the_true_curves_say(command, tmp_path, tof):
    scanner = SCANNER | ({"tof": {"bins": 9, "bin_ps": 260, "fwhm_ps": 450}} if tof else {})
    command.ok("simulate", "--config", study(tmp_path, scanner), "--out", "data")
    assert np.load("data/events.npy")[0, -1] >= 10_000, "nothing is counted before the bolus"
    truth = read_curves(Path("data/true_curves.csv"))
    times_s = np.arange(10.005, 40, 0.01)
    blood = np.interp(times_s, CURVES["times_s"], CURVES["bq_ml"]["blood"])
    in_bolus = np.average(blood, weights=0.5 ** (times_s / HALF_LIFE_S))
    assert truth.averaged([(10, 40)], HALF_LIFE_S).means["blood"] == [pytest.approx(in_bolus, 1e-3)]
    solver = {"algorithm.name": "osem", "algorithm.subsets": 8, "algorithm.iterations": 40}
    for frame, region in (((10, 40), "blood"), ((40, 200), "white_matter")):
        settings = solver | {"input.frame_s": frame}
        run = sdprecon.reconstruct("data", settings=settings, force=True, threads=1)
        found = run.image().data[run.rois()[region].data > 0].mean()
        (expected,) = truth.averaged([frame], HALF_LIFE_S).means[region]
        assert (found, run.image().unit) == (pytest.approx(expected, rel=0.1), "Bq/ml")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"curves": CURVES | {"bq_ml": {"blod": [1] * 5}}}, "did you mean blood"),
        ({"curves": CURVES | {"bq_ml": {"rest": [1, 1]}}}, "2 values for 5 times"),
        ({"curves": CURVES | {"times_s": [0, 5, 5, 6, 7]}}, "must begin with 0 and rise"),
        ({"beds": 2}, "one bed position"),
        ({"scatter_fraction": 0.2}, "must be compton"),
        ({"curves": None}, "simulation.curves makes it change with time"),
    ],
)
def test_mistakes_are_refused(command, tmp_path, change, message):
    assert message in command.refusal("simulate", "--config", study(tmp_path, **change))
    assert not Path("datasets").exists()


def test_reconstruct_simulates_the_study_once_and_sets_it_against_the_truth(command, tmp_path):
    solver = "--algorithm", "osem", "--subsets", 8, "--iterations", 40, "--out", "run"
    config = study(tmp_path, counts=1e5)
    assert "Simulating" in command.ok("reconstruct", "--config", config, *solver).err
    assert not command.ok("reconstruct", "--config", config, *solver, "--resume").err
    white = command.json("evaluate", "run")["runs"][0]["rois"]["white_matter"]
    assert white["means"][0] == white["true_means"][0] == 0
    assert abs(white["area_bias"]) < 0.1
    other = command("reconstruct", "--config", study(tmp_path, counts=2e4), *solver, "--resume")
    assert other.status == 2
    assert "simulate` writes them" in command.refusal("batch", "--config", config)
