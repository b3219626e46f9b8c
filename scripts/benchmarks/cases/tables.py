"""Tables of crystals: their images beside those of rings, and their sampled sensitivity."""

import math

import numpy as np
from scipy.ndimage import binary_erosion, gaussian_filter

import sdprecon
from benchmarks import internals
from benchmarks.bench import THREADS, Bench, Row, Rows, Settings
from benchmarks.commands import describe
from benchmarks.figures import difference
from benchmarks.monte_carlo import MonteCarlo
from benchmarks.scans import labelled


def _ripples(bench: Bench, scan: MonteCarlo, image: sdprecon.Image) -> Row:
    """The spread of the uniform region's means, by slice and by ring around the axis."""
    truth = scan.truth().resampled(image.data.shape, image.affine).data
    flat = np.isclose(truth, scan.background_level(), rtol=0.02)
    if not bench.quick:
        flat = binary_erosion(flat, iterations=3)
    x, y, z = np.nonzero(flat)
    radii = np.hypot(x - (flat.shape[0] - 1) / 2, y - (flat.shape[1] - 1) / 2).astype(int)
    row = {}
    for name, labels in (("slice", z), ("radius", radii)):
        sizes = np.bincount(labels)
        large = sizes > bench.size(300, 0)
        means = np.bincount(labels, image.data[flat])[large] / sizes[large]
        row[f"Spread by {name}, %"] = 100 * means.std() / means.mean()
    return row


def _scanners(bench: Bench, scan: MonteCarlo, tof: bool) -> dict[str, tuple[Settings, np.ndarray]]:
    """Each scanner, with the unscattered photons that it caught."""
    with np.load(scan.folder / "panels.npz") as stored:
        np.save(bench.folder / "panels.npy", stored["crystals"])
        caught = stored["events"][:: bench.size(1, 10)]
    panels = {"crystals": "panels.npy", "crystal_mm": [4.2, 5.3]}
    panels |= {"tof": {"fwhm_ps": 400}} if tof else {}
    panels |= bench.size({}, {"max_axial_difference_mm": 12})
    table = scan.table(bench.folder / "table.npy", tof)
    return {
        "The rings": (scan.scanner(tof), scan.events[~scan.scattered]),
        "The rings as a table": (table, scan.pairs()[~scan.scattered]),
        "The panels": (panels, caught),
    }


def images(bench: Bench) -> Rows:
    scan, out = MonteCarlo(bench, "cylinder"), bench.folder / "run"
    for tof in bench.size((False, True), (True,)):
        found = []
        for name, (scanner, events) in _scanners(bench, scan, tof).items():
            terms = scan.terms(bench.folder / "events.npy", events)
            file = describe(bench.folder / "s.yaml", scanner=scanner, image=scan.image, input=terms)
            run = sdprecon.reconstruct(file, out=out, force=True, threads=THREADS)
            found.append(image := run.image())
            row = {"Scanner": labelled(name, tof)}
            row |= {region.capitalize(): mean for region, mean in scan.region_means(image).items()}
            row |= _ripples(bench, scan, image) | {"Fit ok": run.record["fit"]["ok"]}
            if name == "The rings as a table":
                for heading, fwhm_mm in (("From the rings, %", 0), ("After a blur of 8 mm, %", 8)):
                    sigmas = fwhm_mm / internals.FWHM_PER_SIGMA / image.voxel_mm
                    rings, table = (gaussian_filter(each.data, sigmas) for each in found)
                    row[heading] = 100 * difference(table, rings)
            yield row


def sampled_sensitivity(bench: Bench) -> Rows:
    """A helmet, whose crystals lie on a spiral and so share no column."""
    count, radius_mm, views = bench.size(12_000, 1000), 140.0, np.arange(48)
    height, turn = (np.arange(count) + 0.5) / count, np.arange(count) * math.pi * (3 - 5**0.5)
    around = np.sqrt(1 - height**2)
    normals = np.stack([around * np.cos(turn), around * np.sin(turn), height], axis=1)
    crystals = internals.crystals_from(np.hstack([radius_mm * normals, normals]), (3.2, 3.2))
    grid = internals.Grid((40, 40, 22), (5.0, 5.0, 5.0), (0, 0, 57.0))
    head = np.hypot(grid.radius_mm()[..., None], grid.axis_mm(2)) < 100
    detection = internals.Detection(crystals, np.ones(count, np.float32), (grid, 0.0096 * head))
    projector = internals.RayProjector(grid, crystals.centres, THREADS)
    stride = detection.stride_for(internals.lines_needed(grid, 100), 100)
    stride = bench.size(stride, 2.0)
    sample, whole = (
        internals.backproject_factors(detection, projector, [views], len(views), 100, each)[0][head]
        for each in (stride, 1.0)
    )
    errors = sample / whole - 1
    yield {
        "Crystals": count,
        "Pairs for each one in the sample": stride,
        "Error in the head, root mean square, %": 100 * np.sqrt(np.mean(errors**2)),
        "In the worst voxel, %": 100 * np.abs(errors).max(),
    }
