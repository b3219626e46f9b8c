"""The simulated scans of a D710 that several cases use."""

from pathlib import Path

import sdprecon
from benchmarks.bench import THREADS, Bench, Settings

TINY: Settings = {
    "scanner.detectors": 96,
    "scanner.bins": 63,
    "scanner.views": None,
    "scanner.rings": 4,
    "image": {"shape": 32, "fov_mm": 320},
    "input.simulation.counts": 2e5,
}
"""What makes a bundled clinical config small enough for the quick size."""


def clinical_config(tof: bool) -> str:
    return "acr_tof.yaml" if tof else "acr.yaml"


def clinical_scan(bench: Bench, phantom: str, tof: bool = False) -> Path:
    """The folder of a scan at 4e7 counts on the full D710. A run simulates each once."""
    out = bench.shared / (f"{phantom}-tof" if tof else phantom)
    if not (out / "dataset.yaml").exists():
        settings = bench.size({}, TINY) | {"input.phantom": phantom}
        sdprecon.simulate(config=clinical_config(tof), settings=settings, out=out, threads=THREADS)
    return out


def labelled(name: str, tof: bool) -> str:
    return f"{name}, TOF" if tof else name
