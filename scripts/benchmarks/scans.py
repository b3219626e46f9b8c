"""The simulated scans of a D710 that several cases use."""

from benchmarks.bench import Settings

TINY: Settings = {
    "scanner.detectors": 96,
    "scanner.bins": 63,
    "scanner.views": None,
    "scanner.rings": 4,
    "image.shape": 32,
    "input.simulation.counts": 2e5,
}
"""What makes a bundled clinical config small enough for the quick size."""
