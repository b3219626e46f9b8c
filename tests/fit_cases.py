"""Scans that are described rightly, and the same scans with one mistake each.

The counts come from a grid twice as fine as the one reconstructed, through a blur that the model
lacks, so even a right description is not the exact truth.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scan_reading import dataset_from
from scipy import ndimage

from sdprecon import Projector
from sdprecon.api.arguments import request_of
from sdprecon.formats.sinogram import Sinogram
from sdprecon.runs.checkpoint import Checkpoint
from sdprecon.runs.loop import Loop
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.verdict import judge

SCANNERS = {
    "2d": {"geometry": "parallel", "views": 96, "bins": 96, "bin_size_mm": 4},
    "3d": {
        "detectors": 128,
        "radius_mm": 260,
        "bins": 64,
        "rings": 6,
        "ring_pitch_mm": 10,
        "span": 2,
    },
}
SCANNERS["tof"] = SCANNERS["3d"] | {"tof": {"bins": 11, "bin_ps": 300, "fwhm_ps": 450}}
GRID = {"shape": 56, "fov_mm": 280}


@dataclass(frozen=True)
class Scan:
    """The arrays have a TOF axis first, of size 1 without TOF."""

    scanner: dict
    image: dict
    counts: np.ndarray
    survival: np.ndarray
    randoms: np.ndarray
    scatter: np.ndarray

    def problem(self, settings=None):
        request, _ = request_of("case", self.scanner, self.image, settings)
        arrays = {"counts": self.counts, "attenuation_factors": self.survival}
        arrays |= {"randoms": self.randoms, "scatter": self.scatter}
        terms = {
            key: Sinogram(key, lambda k, a=a: np.array(a[k], np.float32, order="C"), len(a))
            for key, a in arrays.items()
        }
        dataset = dataset_from(request.config.scanner, request.config.input, arrays=terms)
        return Problem(request, dataset, 1)

    def fits(self, iterations, beta=None):
        """The verdicts after each of these numbers of iterations of auto."""
        problem = self.problem({"prior.beta": beta, "algorithm.iterations": max(iterations)})
        found = []

        def test(image, row):
            if row["iteration"] in iterations:
                found.append(judge(problem, image).record)

        Loop(problem, Checkpoint({}, 1)).run(None, after=test)
        return found


@cache
def _means(kind, source_outside=False, angular_range_deg=None):
    scanner = SCANNERS[kind] | (
        {"angular_range_deg": angular_range_deg} if angular_range_deg else {}
    )
    fine = {"shape": 144, "fov_mm": 360}
    A = Projector(scanner, fine, threads=1, psf_fwhm_mm=5)
    x, y, z = (
        np.moveaxis(
            (np.moveaxis(np.indices(A.image_shape), 0, -1) + 0.5) / A.image_shape - 0.5, -1, 0
        )
        * 360
    )
    body = np.hypot((x - 8) / 110, (y + 5) / 80) < 1
    activity = body * (1 + z / 600) + 3.0 * (np.hypot(x - 55, y - 20) < 20)
    activity *= np.hypot(x + 40, y + 15) > 22
    activity += source_outside * 8.0 * (np.hypot(x + 115, y - 110) < 10)
    lines = Projector({**scanner, "tof": False}, fine, threads=1)
    survival = np.exp(-np.maximum(lines.forward(0.0096 * body), 0))[None]
    trues = np.maximum(A.forward(activity), 0).reshape(-1, *survival.shape[1:]) * survival
    scatter = ndimage.gaussian_filter1d(trues, scanner["bins"] / 6, axis=2, mode="constant")
    return survival, 0.5 * trues / trues.sum(), 0.2 * scatter / scatter.sum()


def scan(kind, counts, seed=0, **truth):
    """Half of the counts are trues, a fifth are scatter, and the rest are randoms."""
    survival, trues, scatter = _means(kind, **truth)
    randoms = np.full(trues.shape, 0.3 * counts / trues.size)
    drawn = np.random.default_rng(seed).poisson(counts * (trues + scatter) + randoms)
    return Scan(SCANNERS[kind], GRID, drawn, survival, randoms, counts * scatter)


def _swapped(right):
    names = "counts", "survival", "randoms", "scatter"
    return replace(right, **{name: getattr(right, name).swapaxes(1, 2) for name in names})


def _with_gaps(right):
    view, radial = np.indices(right.counts.shape[1:3])
    live = ((view + radial // 2) % 8 > 0) & ((view - (radial + 1) // 2) % 8 > 0)
    return replace(right, counts=right.counts * live[..., None])


def _scaled(right):
    return replace(
        right, counts=10 * right.counts, randoms=10 * right.randoms, scatter=10 * right.scatter
    )


def with_mistake(mistake, kind, counts, seed=0):
    """The scan with the mistake that the verdict should name; None where that cannot be made."""
    right = scan(kind, counts, seed)
    match mistake:
        case "swapped axes":
            return _swapped(right)
        case "a reversed TOF axis" if kind == "tof":
            return replace(right, counts=right.counts[::-1], scatter=right.scatter[::-1])
        case "an off-centre sinogram":
            return replace(right, scanner=right.scanner | {"radial_offset_bins": 2})
        case "views over 360 degrees" if kind == "2d":
            return scan(kind, counts, seed, angular_range_deg=360)
        case "unmasked gaps":
            return _with_gaps(right)
        case "missing scatter or randoms":
            return replace(right, scatter=0 * right.scatter)
        case "activity outside the grid":
            return scan(kind, counts, seed, source_outside=True)
        case "counts that are not Poisson":
            return _scaled(right)
        case "a background that is too high":
            return replace(right, randoms=1.5 * right.randoms)
    return None


MISTAKES = (
    "swapped axes",
    "a reversed TOF axis",
    "an off-centre sinogram",
    "views over 360 degrees",
    "unmasked gaps",
    "missing scatter or randoms",
    "activity outside the grid",
    "counts that are not Poisson",
    "a background that is too high",
)
