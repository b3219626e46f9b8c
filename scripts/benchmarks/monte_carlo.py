"""The Monte Carlo scans of a D710, whose events are labelled by how often they scattered."""

from functools import cache
from pathlib import Path

import numpy as np

import sdprecon
from benchmarks.bench import Bench, Settings
from benchmarks.internals import read_image

RADIUS_MM, BIN_PS = 414.5, 89
TOF = {"bins": 55, "bin_ps": BIN_PS, "fwhm_ps": 550}
ENERGY = {"low_kev": 425, "high_kev": 650, "resolution": 0.11}


@cache
def _labelled_events(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    with np.load(folder / "events.npz") as stored:
        return stored["events"], stored["scatters"]


class MonteCarlo:
    """One scan. The quick size takes a thirtieth of the events, and merges 3 x 3 crystals."""

    def __init__(self, bench: Bench, name: str) -> None:
        self.folder = bench.data / "monte-carlo" / name
        self.map = self.folder / "mu_per_cm.nii.gz"
        self.image = {"shape": bench.size(96, 24), "fov_mm": 384}
        self.merged, step = bench.size((1, 1), (3, 30))
        self.detectors, self.rings = 576 // self.merged, 24 // self.merged
        self.pitch_mm = 6.54 * self.merged
        events, scatters = _labelled_events(self.folder)
        self.events, self.scattered = events[::step].astype(np.int32), scatters[::step] > 0
        self.events[:, :4] //= self.merged

    def scanner(self, tof: bool) -> Settings:
        return {
            "detectors": self.detectors,
            "radius_mm": RADIUS_MM,
            "rings": self.rings,
            "ring_pitch_mm": self.pitch_mm,
            "bins": 381 // self.merged,
            "span": 2,
            "energy": ENERGY,
            "tof": TOF if tof else False,
        }

    def terms(self, path: Path, rows: np.ndarray) -> Settings:
        """Save the rows of events, and give the `input` of an ideal detector that counted them."""
        np.save(path, rows)
        return {"events": str(path), "normalisation": "geometric", "attenuation_map": str(self.map)}

    def crystals(self) -> np.ndarray:
        """The centre and the normal of every crystal, ring after ring."""
        ring, detector = np.indices((self.rings, self.detectors)).reshape(2, -1)
        angle = 2 * np.pi * detector / self.detectors
        normals = np.stack([np.sin(angle), -np.cos(angle), 0 * angle], axis=1)
        centres = RADIUS_MM * normals
        centres[:, 2] = (ring - (self.rings - 1) / 2) * self.pitch_mm
        return np.hstack([centres, normals])

    def table(self, path: Path, tof: bool) -> Settings:
        """Save the crystals, and give the `scanner` that has the rings as a table."""
        np.save(path, self.crystals())
        return {
            "crystals": str(path),
            "crystal_mm": [2 * np.pi * RADIUS_MM / self.detectors, self.pitch_mm],
            "energy": ENERGY,
            "tof": {"fwhm_ps": TOF["fwhm_ps"], "bin_ps": BIN_PS} if tof else False,
        }

    def pairs(self) -> np.ndarray:
        """The events as a table takes them: two crystals, and the difference of times in ps."""
        numbers = self.events[:, [0, 2]] * self.detectors + self.events[:, [1, 3]]
        return np.column_stack([numbers, self.events[:, 4] * BIN_PS])

    def truth(self) -> sdprecon.Image:
        return read_image(self.folder / "decays_per_ml.nii.gz")

    def background_level(self) -> float:
        mask = read_image(self.folder / "roi_background.nii.gz").data > 0
        return float(self.truth().data[mask].mean())

    def region_means(self, image: sdprecon.Image) -> dict[str, float]:
        """The mean of each region, over the true activity of the background."""
        truth = self.truth()
        values = image.resampled(truth.data.shape, truth.affine).data
        masks = {
            path.name[4:-7].replace("_", " "): read_image(path).data > 0
            for path in sorted(self.folder.glob("roi_*.nii.gz"))
        }
        level = self.background_level()
        return {name: float(values[mask].mean() / level) for name, mask in masks.items()}
