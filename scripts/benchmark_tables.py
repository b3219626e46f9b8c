"""Tables of crystals on the Monte Carlo cylinder scan, beside the cylinder's own path.

    SDPRECON_TEST_DATA=DIR python scripts/benchmark_tables.py [panels] [cylinder] [sampling]

`panels` compares the 16 flat panels with the cylinder's image of the same photons, and times the
sensitivity against the solve. `cylinder` gives that cylinder as a table. `sampling` measures the
error of a sensitivity that is made from a sample of the pairs of a hemispherical helmet.
"""

import argparse
import json
import math
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion, gaussian_filter

from sdprecon.compute.jit import working_clock
from sdprecon.config.request import as_changes
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import open_source
from sdprecon.formats.images import read_image
from sdprecon.geometry.crystals import crystals_from
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.image import Image
from sdprecon.model.listmode.detection import Detection
from sdprecon.model.listmode.sensitivity import lines_needed, spread_factors
from sdprecon.projection.listmode.ray_projector import RayProjector
from sdprecon.runs.checkpoint import Checkpoint
from sdprecon.runs.loop import Loop
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.verdict import judge
from sdprecon.solvers.distance import relative_change
from sdprecon.system.notices import collected_warnings

SCAN = Path(os.environ.get("SDPRECON_TEST_DATA", ""), "monte-carlo", "cylinder").resolve()
THREADS = 2
DETECTORS, RADIUS_MM, RINGS, PITCH_MM, BIN_PS = 576, 414.5, 24, 6.54, 89


def solved(scanner: dict, events: Any, work: Path, **settings: Any) -> tuple[Image, dict]:
    """The image, and the beta, the verdict and the seconds of its run."""
    terms = {"normalisation": "geometric", "attenuation_map": str(SCAN / "mu_per_cm.nii.gz")}
    values = {"scanner": scanner, "image": {"shape": 96, "fov_mm": 384}}
    (work / "scan.yaml").write_text(json.dumps(values | {"input": terms | {"events": events}}))
    request = load_request(None, work / "scan.yaml", as_changes(settings))
    with collected_warnings():
        times = [working_clock()]
        problem = Problem(request, open_source(request, THREADS).load(0), THREADS)
        times.append(working_clock())
        assert problem.likelihood
        times.append(working_clock())
        image = Loop(problem, Checkpoint({}, THREADS)).run(None)[0].image
        seconds = np.diff([*times, working_clock()])
        facts = {"beta": problem.objective.beta, "ok": judge(problem, image).record["ok"]}
    return problem.space.image(image), facts | {"seconds": seconds}


def unscattered() -> np.ndarray:
    with np.load(SCAN / "events.npz") as stored:
        return stored["events"][stored["scatters"] == 0]


def of_cylinder(tof: bool, work: Path, **changes: Any) -> tuple[Image, dict]:
    np.save(work / "rings.npy", unscattered())
    return solved({"preset": "d710", "view_offset_deg": 0, "tof": tof} | changes, "rings.npy", work)


def roi_means(image: Image) -> dict[str, float]:
    """Over the true background."""
    truth = read_image(SCAN / "decays_per_ml.nii.gz")
    values = image.resampled(truth.data.shape, truth.affine).data
    rois = {path.name[4:-7]: read_image(path).data > 0 for path in sorted(SCAN.glob("roi_*"))}
    level = truth.data[rois["background"]].mean()
    return {name: float(values[mask].mean() / level) for name, mask in rois.items()}


def ripples(image: Image) -> str:
    """The spread of the uniform region's means, by slice and by ring around the axis."""
    truth = read_image(SCAN / "decays_per_ml.nii.gz").resampled(image.data.shape, image.affine).data
    flat = np.isclose(truth, np.median(truth[truth > 0]), rtol=0.02)
    flat = binary_erosion(flat, iterations=3)
    x, y, z = np.nonzero(flat)
    rings = np.hypot(x - (flat.shape[0] - 1) / 2, y - (flat.shape[1] - 1) / 2).astype(int)
    spreads = []
    for labels in (z, rings):
        sizes = np.bincount(labels)
        means = np.bincount(labels, image.data[flat])[sizes > 300] / sizes[sizes > 300]
        spreads.append(means.std() / means.mean())
    return "{:.1%} by slice, {:.1%} by ring".format(*spreads)


def _side_by_side(ours: Image, theirs: Image) -> str:
    means = roi_means(ours), roi_means(theirs)
    return ", ".join(f"{name} {means[0][name]:.3f} ({means[1][name]:.3f})" for name in means[0])


def panels(work: Path) -> Iterator[str]:
    file = str(SCAN / "panels.npz")
    scanner = {"crystals": {"file": file, "variable": "crystals"}, "crystal_mm": [4.2, 5.3]}
    for tof in (False, True):
        own = scanner | ({"tof": {"fwhm_ps": 400}} if tof else {})
        image, facts = solved(own, {"file": file, "variable": "events"}, work)
        other, _ = of_cylinder(tof, work)
        yield (
            f"panels{', TOF' * tof} (the cylinder): {_side_by_side(image, other)}; fit ok "
            f"{facts['ok']}; ripples {ripples(image)} ({ripples(other)}); seconds to read, for "
            f"the sensitivity and to solve {facts['seconds'].round(1).tolist()}"
        )


def cylinder(work: Path) -> Iterator[str]:
    ring, detector = np.indices((RINGS, DETECTORS)).reshape(2, -1)
    angle, rows = 2 * np.pi * detector / DETECTORS, unscattered().astype(int)
    normals = np.stack([np.sin(angle), -np.cos(angle), 0 * angle], axis=1)
    centres = RADIUS_MM * normals + np.outer(ring - (RINGS - 1) / 2, [0, 0, PITCH_MM])
    np.save(work / "table.npy", np.hstack([centres, normals]))
    pairs = rows[:, [0, 2]] * DETECTORS + rows[:, [1, 3]]
    np.save(work / "pairs.npy", np.column_stack([pairs, rows[:, 4] * BIN_PS]))
    size = [2 * np.pi * RADIUS_MM / DETECTORS, PITCH_MM]
    for tof in (False, True):
        scanner = {"crystals": "table.npy", "crystal_mm": size}
        scanner |= {"tof": {"fwhm_ps": 550, "bin_ps": BIN_PS}} if tof else {}
        other, facts = of_cylinder(tof, work)
        image, own = solved(scanner, "pairs.npy", work)
        sigmas = [fwhm_mm / 2.355 / image.voxel_mm for fwhm_mm in (0, 8)]
        apart = [
            relative_change(*(gaussian_filter(i.data, s) for i in (other, image))) for s in sigmas
        ]
        yield (
            f"table{', TOF' * tof} (rings): {_side_by_side(image, other)}; derived beta "
            f"{own['beta']:g} ({facts['beta']:g}); the voxels differ by {apart[0]:.1%}, and after "
            f"a blur of 8 mm by {apart[1]:.1%}"
        )


def sampling(_: Path) -> Iterator[str]:
    """Crystals on a spiral share no column, so every pair is a line of its own."""
    count, radius_mm = 12_000, 140.0
    height, turn = (np.arange(count) + 0.5) / count, np.arange(count) * math.pi * (3 - 5**0.5)
    around = np.sqrt(1 - height**2)
    normals = np.stack([around * np.cos(turn), around * np.sin(turn), height], axis=1)
    crystals = crystals_from(np.hstack([radius_mm * normals, normals]), (3.2, 3.2))
    grid = Grid((40, 40, 22), (5.0, 5.0, 5.0), (0, 0, 57.0))
    head = np.hypot(grid.radius_mm()[..., None], grid.axis_mm(2)) < 100
    detection = Detection(crystals, np.ones(count, np.float32), (grid, 0.0096 * head))
    tracer, stride = (
        RayProjector(grid, crystals.centres, THREADS),
        detection.stride_for(lines_needed(grid, 100), 100),
    )
    sample, whole = (
        spread_factors(detection, tracer, [np.arange(48)], 48, 100, each)[0][head]
        for each in (stride, 1.0)
    )
    errors = sample / whole - 1
    yield (
        f"helmet: one pair in {stride:.1f} errs by {np.sqrt(np.mean(errors**2)):.2%} in the head, "
        f"and by {np.abs(errors).max():.1%} at most"
    )


def main() -> None:
    parts = {part.__name__: part for part in (panels, cylinder, sampling)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    for part in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as work:
            for line in parts[part](Path(work)):
                print(line, flush=True)


if __name__ == "__main__":
    main()
