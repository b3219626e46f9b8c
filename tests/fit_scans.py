"""Scans of several objects on several scanners, as files, and the same with one mistake each.

The counts of sinograms come from a grid finer than the one reconstructed, through a blur that the
model lacks. Those of tables are drawn decay by decay. Each object has three builds, so that
limits can be set on the first two and tried on the third.
"""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import decays
import nibabel
import numpy as np
import yaml
from scipy import ndimage

from sdprecon import Projector

LONG, HELD_OUT = 1e4, 240
_RINGS = {"detectors": 192, "radius_mm": 350, "bins": 91, "rings": 10, "ring_pitch_mm": 14}
SINOGRAMS = {
    "2d": {"geometry": "parallel", "views": 120, "bins": 120, "bin_size_mm": 4},
    "rings": _RINGS | {"span": 3, "max_ring_difference": 7},
}
SINOGRAMS["rings, TOF"] = SINOGRAMS["rings"] | {"tof": {"bins": 11, "bin_ps": 280, "fwhm_ps": 450}}
TABLES = "table", "table, TOF", "panels", "panels, TOF"
_TABLE = decays.Rings(detectors=160, rings=12, radius=180, pitch=10, field=135)


class Part(NamedTuple):
    """An ellipsoid that adds to the activity and to the density."""

    centre: tuple
    radii: tuple
    activity: float
    density: float = 0.0

    def holds(self, points):
        terms = zip(points, self.centre, self.radii, strict=True)
        return sum(((axis - middle) / radius) ** 2 for axis, middle, radius in terms) < 1

    def chords(self, points, directions):
        radii = np.array(self.radii)[:, None]
        offsets = (points - np.array(self.centre)[:, None]) / radii
        near, far = decays._crossings(offsets, directions / radii, 1)
        return far - near


def _head(build, scalp):
    x, y, z = [(3, -12, 22), (-6, 9, 30), (8, 15, 16)][build]
    a, b, c = [(76, 96, 78), (72, 92, 80), (74, 99, 74)][build]
    return [
        Part((x, y, z), (a, b, c), scalp, 1),
        Part((x, y, z), (a - 5, b - 5, c - 5), -scalp, 0.4),
        Part((x, y, z), (a - 10, b - 10, c - 10), 1, -0.4),
        Part((x, y + 3, z), (a - 26, b - 28, c - 26), -0.6),
        Part((x + 20, y - 15, z - 10), (11, 18, 12), 0.7),
        Part((x - 18, y - 15, z - 10), (11, 18, 12), 0.5),
        Part((x, y - b + 22, z + 45), (24, 30, 26), scalp / 2, 0.5),
    ]


def _torso(build):
    y, z = [(12, 0), (-8, 15), (18, -12)][build]
    arms = [Part((x, y + 20, 0), (32, 38, LONG), 0.7, 1) for x in (-182, 182)]
    return [
        Part((0, y, 0), (148, [100, 108, 94][build], LONG), 1, 1),
        *(Part((x, y - 5, z - 90), (48, 64, 105), -0.7, -0.7) for x in (-72, 76)),
        Part((-55, y, z + 70), (75, 65, 60), 1.8),
        Part((18, y - 32, z - 25), (34, 32, 36), 3),
        Part((0, y + 65, 0), (16, 16, LONG), 0.5, 0.5),
        *arms[: 2 * (build % 2)],
    ]


def parts_of(name, build):
    water = Part((0, 0, 0), ([100, 85, 92][build],) * 2 + (LONG,), 1, 1)
    places = [
        [(0, 10, 0), (90, 0, 20), (0, -100, -30)],
        [(0, 0, 0), (-60, 45, 10)],
        [(10, -5, 0), (70, 60, -15)],
    ][build]
    return {
        "head": _head(build, 0.25),
        "brain phantom": _head(build, 0),
        "torso": _torso(build),
        "cylinder": [water],
        "points": [Part(place, (3, 3, 8), 1) for place in places],
        "line": [water._replace(activity=0), Part((45, [0, 10, -25][build], 0), (3, 3, LONG), 1)],
    }[name]


OBJECTS = "head", "brain phantom", "torso", "cylinder", "points", "line"


def drawn(parts, points):
    """The activity and the density at some (3, ...) points."""
    inside = [part.holds(points) for part in parts]
    return np.maximum(np.tensordot([part[2:] for part in parts], inside, (0, 0)), 0)


@cache
def _map(name, build, flat):
    """In 1/mm, on voxels of 4 mm that lie head first and supine."""
    shape = np.array([120, 120, 1 if flat else 50])
    affine = np.diag([-4.0, -4, -4, 1])
    affine[:3, 3] = 2 * (shape - 1)
    points, parts = decays.scanner_points(shape, affine), parts_of(name, build)
    shifts = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])[..., None, None, None]
    density = np.mean(
        [drawn(parts, points + shift * [[[[1]]], [[[1]]], [[[not flat]]]])[1] for shift in shifts],
        0,
    )
    return (decays.WATER_PER_MM * density).astype(np.float32), affine


@cache
def _means(scanner, name, build, angular_range_deg=None):
    """The shapes of the trues and of the scatter, with a TOF axis first."""
    keys = SINOGRAMS[scanner] | (
        {"angular_range_deg": angular_range_deg} if angular_range_deg else {}
    )
    slices, length = (1, 4) if scanner == "2d" else (42, 147)
    fine = {"shape": [180, 180, slices], "voxel_mm": [2.5, 2.5, length / slices]}
    axes = [(np.arange(n) - (n - 1) / 2) * mm for n, mm in zip(*fine.values(), strict=True)]
    activity, density = drawn(parts_of(name, build), np.meshgrid(*axes, indexing="ij"))
    lines = Projector({**keys, "tof": False}, fine, threads=1)
    survival = np.exp(-np.maximum(lines.forward(decays.WATER_PER_MM * density), 0))
    blurred = Projector(keys, fine, threads=1, psf_fwhm_mm=5).forward(activity)
    trues = np.maximum(blurred, 0).reshape(-1, *survival.shape) * survival
    scatter = ndimage.gaussian_filter1d(trues.mean(axis=3, keepdims=True), 13, 2, mode="constant")
    scatter = ndimage.gaussian_filter1d(scatter, 1.5, 0, mode="constant") * np.ones_like(trues)
    return trues / trues.sum(), scatter / scatter.sum()


class _Source(NamedTuple):
    """What `decays` needs of a source and of the water."""

    parts: list
    bq: float
    ml: float = 1.0

    def activity(self, times_s):
        return np.full_like(times_s, self.bq)

    def points(self, count, random):
        active = [part for part in self.parts if part.activity > 0]
        if len(active) < 4 and active[0].radii[0] < 10:  # points and lines
            chosen = np.array([part[:2] for part in active])[
                random.integers(len(active), size=count)
            ]
            return (
                chosen[:, 0] + np.minimum(chosen[:, 1], 70) * random.uniform(-1, 1, (count, 3))
            ).T
        axes = np.meshgrid(*(np.arange(-n, n + 1) * 2.0 for n in (58, 58, 33)), indexing="ij")
        weights = drawn(self.parts, axes)[0].ravel()
        voxels = np.repeat(
            np.arange(len(weights)), random.multinomial(count, weights / weights.sum())
        )
        return np.reshape(axes, (3, -1))[:, voxels] + random.uniform(-1, 1, (3, count))

    def chords(self, points, directions):
        return (
            sum(p.density * p.chords(points, directions) for p in self.parts if p.density)
            + 0 * points[0]
        )


@cache
def _trues(panels, name, build, count):
    """At least so many events, in no order."""
    source, rings = _Source(parts_of(name, build), 1e5), _table(panels)
    yield_ = len(decays.scan([source], rings, [(0, 1)], water=source)[0].time_s) / source.bq
    source = source._replace(bq=1.15 * count / yield_)
    return decays.scan([source], rings, [(0, 1)], water=source, seed=build)[0].rows()[:, :3]


def _table(panels):
    across = np.abs(_TABLE.centres()[:, 0]) > 0.5 * _TABLE.radius
    return decays.replace(_TABLE, efficiencies=1.0 * across) if panels else _TABLE


class Case(NamedTuple):
    scanner: str
    object: str
    counts: float
    randoms: float = 0.25
    """Their share of the counts."""
    build: int = 0
    seed: int = 0
    fov_mm: float | None = None


class Files:
    """A scan as it is about to be written. A mistake changes its fields."""

    def __init__(self, case):
        self.case, self.random = case, np.random.default_rng(case.seed)
        flat, wide = case.scanner == "2d", case.object == "torso"
        fov_mm = case.fov_mm or (450 if wide else 260)
        self.image = {"shape": round(fov_mm / (7 if wide else 6)), "fov_mm": fov_mm}
        self.mu, self.affine = (each.copy() for each in _map(case.object, case.build, flat))
        self.keys = {}
        self.arrays = self._events() if case.scanner in TABLES else self._sinograms()

    def _sinograms(self, **truth):
        case = self.case
        self.scanner, share = dict(SINOGRAMS[case.scanner]), 0.3 * (case.object != "points")
        trues, scatter = _means(case.scanner, case.object, case.build, **truth)
        randoms = np.full(trues.shape, case.randoms * case.counts / trues.size)
        rest = (1 - case.randoms) * case.counts
        scatter = share * rest * scatter
        counts = self.random.poisson((1 - share) * rest * trues + scatter + randoms)
        self.keys["axes"] = ["tof"] * (len(trues) > 1) + ["view", "bin", "plane"]
        arrays = {"counts": counts, "randoms": randoms, "scatter": scatter}
        return {key: values if len(trues) > 1 else values[0] for key, values in arrays.items()}

    def _events(self):
        case, panels = self.case, "panels" in self.case.scanner
        rings, count = _table(panels), round(case.counts * (1 - case.randoms))
        pool = _trues(panels, case.object, case.build, 10 ** math.ceil(math.log10(count)))
        trues = pool[self.random.permutation(len(pool))[:count]]
        times = np.zeros(round(case.counts * case.randoms))
        randoms, delayeds = (
            decays._by_chance(rings, times, self.random).rows()[:, :3] for _ in "ab"
        )
        present = np.ones(len(rings.centres()), bool) if not panels else rings.efficiencies > 0
        centres = rings.centres()[present]
        arrays = {"events": np.vstack([trues, randoms]), "delayeds": delayeds}
        for rows in arrays.values():
            rows[:, :2] = (np.cumsum(present) - 1)[rows[:, :2].astype(int)]
        self.crystals = np.hstack([centres, centres * [1, 1, 0] / rings.radius])
        self.scanner = {"crystal_mm": [2 * math.pi * rings.radius / rings.detectors, rings.pitch]}
        self.scanner |= {
            "field_radius_mm": rings.field - 2,
            "tof": "TOF" in case.scanner and {"fwhm_ps": rings.fwhm_ps},
        }
        self.keys["normalisation"] = "geometric"
        return {key: rows for key, rows in arrays.items() if len(rows)}

    def write(self, folder):
        """Write the scan, and give its YAML."""
        folder, given = Path(folder), dict(self.keys)
        folder.mkdir(parents=True, exist_ok=True)
        for key, values in self.arrays.items():
            np.save(folder / f"{key}.npy", values.astype(np.float32))
            given[key] = f"{key}.npy"
        if self.case.scanner in TABLES:
            np.save(folder / "crystals.npy", self.crystals)
            self.scanner["crystals"] = "crystals.npy"
        if self.mu is not None and self.mu.any():
            image = nibabel.Nifti1Image(self.mu.astype(np.float32), self.affine)
            image.header.set_xyzt_units("mm")
            nibabel.save(image, folder / "mu.nii")
            given["attenuation_map"] = {"file": "mu.nii", "unit": "1/mm"}
            given["origin_ras_mm"] = [0, 0, 0]
        values = {"scanner": self.scanner, "image": self.image, "input": given}
        (folder / "scan.yaml").write_text(yaml.safe_dump(values))
        return folder / "scan.yaml"


def _shift(length_mm, axial=False):
    def change(files):
        turn = files.random.uniform(0, 2 * math.pi)
        way = [0, 0, np.sign(math.cos(turn))] if axial else [math.cos(turn), math.sin(turn), 0]
        files.affine[:3, 3] += length_mm * np.array(way)

    return change


def _mirror(*axes):
    def change(files):
        files.affine[list(axes)] *= -1

    return change


def _cut_sides(files):
    x = decays.scanner_points(files.mu.shape, files.affine)[0]
    files.mu *= np.abs(x) < 0.75 * np.abs(x[files.mu > 0]).max()


def _cut_short(files):
    heights = decays.scanner_points(files.mu.shape, files.affine)[2, 0, 0]
    first, last = np.flatnonzero(heights < 40)[[0, -1]]
    files.mu = files.mu[..., first : last + 1]
    files.affine[:3, 3] += first * files.affine[:3, 2]


def _scale(key, factor):
    def change(files):
        files.arrays[key] = factor * files.arrays[key]

    return change


def _without(*keys):
    return lambda files: [files.arrays.pop(key, None) for key in keys]


def _reverse_tof(files):
    for key, values in files.arrays.items():
        files.arrays[key] = values * [1, 1, -1] if values.ndim == 2 else values[::-1]


def _stretch_tof(files):
    if "events" in files.arrays:
        files.arrays = {key: values * [1, 1, 0.6] for key, values in files.arrays.items()}
    else:
        files.scanner["tof"] = files.scanner["tof"] | {"bin_ps": 170}


def _gaps(files):
    view, radial = np.indices(files.arrays["counts"].shape[-3:-1])
    live = ((view + radial // 2) % 8 > 0) & ((view - (radial + 1) // 2) % 8 > 0)
    files.arrays["counts"] = files.arrays["counts"] * live[..., None]


def _scale_counts(files):
    files.arrays = {key: 10 * values for key, values in files.arrays.items()}


def _small_grid(files):
    fov_mm = 250 if files.case.object == "torso" else 140
    files.image = {"shape": round(fov_mm / 6), "fov_mm": fov_mm}


def _set(field, value):
    return lambda files: setattr(files, field, value(files))


class Mistake(NamedTuple):
    cause: str
    """The one that the verdict should name first."""
    change: object
    needs: tuple = ()

    def suits(self, case):
        has = {
            "map": case.object != "points",
            "sinogram": case.scanner in SINOGRAMS,
            "slices": case.scanner != "2d",
            "2d": case.scanner == "2d",
            "rings": case.scanner.startswith("rings"),
            "TOF": "TOF" in case.scanner,
            "randoms": case.randoms > 0,
        }
        return all(has[need] for need in self.needs)


SHIFTED, MIRRORED, TRUNCATED = (
    f"an attenuation map that is {word}" for word in ("shifted", "mirrored", "truncated")
)
MISSING, TOO_HIGH = "missing scatter or randoms", "a background that is too high"
_SCATTER = "map", "sinogram"
MISTAKES = {
    "a map that is 10 mm aside": Mistake(SHIFTED, _shift(10), ("map",)),
    "a map that is 25 mm aside": Mistake(SHIFTED, _shift(25), ("map",)),
    "a map that is 15 mm along the axis": Mistake(SHIFTED, _shift(15, True), ("map", "slices")),
    "a map that lies feet first": Mistake(MIRRORED, _mirror(0, 2), ("map", "slices")),
    "a map that lies prone": Mistake(MIRRORED, _mirror(0, 1), ("map",)),
    "a map that is cut at the sides": Mistake(TRUNCATED, _cut_sides, ("map",)),
    "a map that is too short": Mistake(TRUNCATED, _cut_short, ("map", "slices")),
    "no map": Mistake("missing attenuation", _set("mu", lambda _: None), ("map",)),
    "half the scatter": Mistake(MISSING, _scale("scatter", 0.5), _SCATTER),
    "1.6 times the scatter": Mistake(TOO_HIGH, _scale("scatter", 1.6), _SCATTER),
    "no scatter": Mistake(MISSING, _without("scatter"), _SCATTER),
    "no randoms": Mistake(MISSING, _without("randoms", "delayeds"), ("randoms",)),
    "1.5 times the randoms": Mistake(TOO_HIGH, _scale("randoms", 1.5), ("randoms", "sinogram")),
    "a reversed TOF axis": Mistake("a reversed TOF axis", _reverse_tof, ("TOF",)),
    "TOF bins that are too narrow": Mistake("wrong TOF bins", _stretch_tof, ("TOF",)),
    "an offset of two bins": Mistake(
        "an off-centre sinogram",
        _set("scanner", lambda f: f.scanner | {"radial_offset_bins": 2}),
        ("sinogram",),
    ),
    "segments in another order": Mistake(
        "planes in another order",
        _set("scanner", lambda f: f.scanner | {"segment_order": "positive-first"}),
        ("rings",),
    ),
    "swapped axes": Mistake(
        "swapped axes", _set("keys", lambda f: f.keys | {"axes": ["bin", "view", "plane"]}), ("2d",)
    ),
    "views over 360 degrees": Mistake(
        "views over 360 degrees",
        _set("arrays", lambda f: f._sinograms(angular_range_deg=360)),
        ("2d",),
    ),
    "gaps": Mistake("unmasked gaps", _gaps, ("sinogram",)),
    "ten times the counts": Mistake("counts that are not Poisson", _scale_counts, ("sinogram",)),
    "a grid that is too small": Mistake("activity outside the grid", _small_grid),
}


def write_scan(folder, case, mistake=None):
    files = Files(case)
    if mistake:
        MISTAKES[mistake].change(files)
    return files.write(folder)


def random_case(seed):
    """Seeds from `HELD_OUT` on have the third build of their object."""
    random = np.random.default_rng(seed)
    scanner = random.choice([*SINOGRAMS, *TABLES], p=[0.2, 0.25, 0.25, 0.1, 0.1, 0.05, 0.05])
    name = random.choice([o for o in OBJECTS if o != "torso" or scanner in SINOGRAMS])
    counts = random.choice([3e3, 3e4, 2e5, 1e6, 1e6, 1e6, 1e7 if scanner in SINOGRAMS else 1e6])
    randoms = random.choice([0, 0.1, 0.25, 0.4, 0.7])
    fov_mm = 480 if scanner in SINOGRAMS and random.random() < 0.3 else None
    build = 2 if seed >= HELD_OUT else seed % 2
    return Case(str(scanner), str(name), float(counts), float(randoms), build, seed, fov_mm)
