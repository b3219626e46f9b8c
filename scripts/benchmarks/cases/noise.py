"""The noise of images: how near `prior.noise` comes to it, and how kappa spreads it."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_erosion

import sdprecon
from benchmarks import internals
from benchmarks.bench import THREADS, Bench, Rows, Settings
from benchmarks.figures import span
from benchmarks.scans import clinical_scan

_WANTED, _LIMIT = (0.05, 0.1, 0.2), 0.2
_RINGS = {
    "detectors": 256,
    "radius_mm": 400,
    "bins": 97,
    "rings": 8,
    "ring_pitch_mm": 10,
    "span": 2,
}
_VOLUME = {"scanner": _RINGS, "image": {"shape": 72, "fov_mm": 360}}
_NEMA = _VOLUME | {"input.phantom": "nema"}
_SCANS: dict[str, tuple[Settings, tuple[float, ...], int]] = {  # with counts and realisations
    "2D, uniform": ({"image.shape": 128}, (1e5, 1e6, 1e7), 8),
    "3D, uniform": (_VOLUME, (5e5, 5e6, 5e7), 2),
    "3D, NEMA, PSF and kappa": (
        _NEMA | {"model.psf_fwhm_mm": 6, "prior.kappa": "computed"}, (5e5, 5e6, 5e7), 2
    ),
    "TOF, NEMA": (
        _NEMA | {"scanner.tof": {"bins": 13, "bin_ps": 280, "fwhm_ps": 500}}, (2.5e5, 2.5e6), 2
    ),
}  # fmt: skip


class _Search(NamedTuple):
    scan: str
    counts: float
    wanted: float


def _uniform_region(truth: np.ndarray, margin: int) -> np.ndarray:
    """The voxels of the commonest activity, `margin` voxels clear of any other and of the ends."""
    values, numbers = np.unique(truth[truth > 0], return_counts=True)
    region = np.isclose(truth, values[numbers.argmax()], rtol=1e-3)
    return binary_erosion(region, np.ones((3, 3, min(3, truth.shape[2]))), iterations=margin)


def _solved(settings: Settings, seed: int) -> tuple[internals.Problem, np.ndarray, int]:
    """The problem, the image of a default run, and the views that it projected."""
    defaults = {"algorithm": {}, "model": {}, "prior": {}, "output": {}}
    settings = defaults | settings | {"input.simulation.seed": seed}
    problem = internals.load_problem("uniform_high.yaml", settings)
    image = internals.solve_problem(problem)
    return problem, image, problem.likelihood.system.views_projected


def _measured(search: _Search) -> tuple[float, float, float] | None:
    """The noise over the wanted one in the uniform region and the ROI, and the search's cost.

    It is None if no beta gives that noise.
    """
    settings, _, count = _SCANS[search.scan]
    settings = settings | {"input.simulation.counts": search.counts}
    try:
        problem, _, cost = _solved(settings | {"prior.noise": search.wanted}, 0)
    except sdprecon.InputError:
        return None
    settings["prior.beta"] = problem.objective.beta
    _, images, costs = zip(*(_solved(settings, seed + 1) for seed in range(count)), strict=True)
    mean, variance = np.mean(images, axis=0), np.var(images, axis=0, ddof=1)
    regions = _uniform_region(problem.images.truth, 3), problem.images.rois["background"]
    whole, roi = (np.sqrt(variance[r].mean()) / mean[r].mean() / search.wanted for r in regions)
    return whole, roi, cost / np.median(costs)


def wanted_noise(bench: Bench) -> Rows:
    searches = [
        _Search(name, counts, wanted)
        for name, (_, levels, _) in _SCANS.items()
        for counts in levels
        for wanted in _WANTED
    ]
    searches = bench.size(searches, [_Search("3D, uniform", 5e5, 0.1)])
    results = dict(zip(searches, bench.map(_measured, searches), strict=True))
    for search, result in results.items():
        claim = "{}, {:g} counts: a noise of {:g} within 20 %".format(*search)
        bench.check(result is not None and abs(result[0] - 1) <= _LIMIT, claim)
    for name in dict.fromkeys(search.scan for search in searches):
        found = {s: result for s, result in results.items() if result and s.scan == name}
        row = {"Measured noise over the wanted one": name}
        for wanted in _WANTED:
            row[f"At {wanted}"] = span([r[0] for s, r in found.items() if s.wanted == wanted])
        row["In the ROI"] = span([result[1] for result in found.values()])
        row["Data passes, over those with beta given"] = span([r[2] for r in found.values()])
        yield row


def with_kappa(bench: Bench) -> Rows:
    """The standard deviation over the mean, in parts of the ACR phantom's uniform activity."""
    data, out = clinical_scan(bench, "acr"), bench.folder / "run"
    for kappa in ("none", "computed"):
        settings = {"prior.beta": 4, "prior.kappa": kappa}
        run = sdprecon.reconstruct(data, settings=settings, out=out, force=True, threads=THREADS)
        image = run.image()
        uniform = _uniform_region(run.truth().data, bench.size(2, 1))
        x, y, z = np.nonzero(uniform) - (np.array(uniform.shape)[:, None] - 1) / 2
        radius, values = np.hypot(x, y), image.data[uniform]
        regions = {
            "All, %": values,
            "Nearest the axis, %": values[radius <= np.quantile(radius, 0.1)],
            "Furthest from it, %": values[radius >= np.quantile(radius, 0.9)],
            "Nearest the ends, %": values[abs(z) >= np.quantile(abs(z), 0.9)],
        }
        noise = {name: 100 * part.std() / part.mean() for name, part in regions.items()}
        yield {"`prior.kappa`": f"`{kappa}`"} | noise
