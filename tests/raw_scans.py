"""Small scans as a scanner would leave them: events, delayeds and an attenuation map."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import yaml

from sdprecon.config.request import as_changes
from sdprecon.datasets.description import load_request
from sdprecon.datasets.simulated import Simulated
from sdprecon.datasets.terms import scatter
from sdprecon.formats.images import write_image
from sdprecon.geometry.image import Image
from sdprecon.runs.fingerprint import digest, measurement_digest
from sdprecon.simulation.phantoms import make_phantom

ENERGY = {"low_kev": 425, "high_kev": 650, "resolution": 0.11}
RING = {"detectors": 64, "radius_mm": 300, "bins": 39, "energy": ENERGY}
TOF = {"tof": {"bins": 5, "bin_ps": 900, "fwhm_ps": 700}}
IMAGE = {"shape": 24, "fov_mm": 360}
COUNTS, RANDOM_FRACTION, SCATTER_FRACTION = 300_000, 0.2, 0.25


_estimates = {}


@pytest.fixture
def remembered_scatter(monkeypatch):
    """Many tests estimate the scatter of the very same input, which is then done only once."""
    estimate = scatter.estimate_scatter

    def remembered(data, efficiencies, mu, placement, energy, *more):
        arrays = measurement_digest(data), efficiencies[:], mu.data, mu.affine
        if (key := digest(*arrays, data.layout, placement, energy)) not in _estimates:
            _estimates[key] = estimate(data, efficiencies, mu, placement, energy, *more)
        return _estimates[key]

    monkeypatch.setattr(scatter, "estimate_scatter", remembered)


def simulated(scanner, phantom="uniform", image=IMAGE, **simulation):
    simulation = {"counts": COUNTS, "scatter_model": "compton"} | simulation
    settings = {"scanner": scanner, "image": image, "input": {"phantom": phantom}}
    changes = as_changes(settings | {"input.simulation": simulation, "algorithm": {}})
    Path("empty.yaml").write_text("model: {}")
    return Simulated(load_request("empty.yaml", None, changes), 1)


@cache
def _scan(timed):
    source = simulated(RING | (TOF if timed else {}), random_fraction=RANDOM_FRACTION)
    dataset = source.load(0)
    mu = make_phantom("uniform", source.grid).attenuation_per_mm
    return dataset.measurement, Image(mu, dataset.truth.affine, "1/mm"), dataset.truth


def _events(data):
    """A row for each count of one ring, by the rule in the manual."""
    if tof := data.tof:
        path = np.repeat(np.arange(data.counts.size), np.diff(tof.bins.starts))
        counts, times = tof.counts, tof.bins.tof_bin.astype(int) - data.layout.tof.bins // 2
    else:
        path, counts = np.arange(data.counts.size), data.counts.ravel()
        times = 0 * path
    view, signed = np.divmod(path, RING["bins"])
    signed = signed - RING["bins"] // 2
    one, other = view + signed // 2, view - (signed + 1) // 2 + RING["detectors"] // 2
    rows = np.stack([0 * path, one % 64, 0 * path, other % 64, times], axis=1)
    return np.repeat(rows, counts.astype(int), axis=0).astype(np.int16)


def write_scan(name="scan.yaml", timed=False, scanner=None, **keys):
    """Write a scan into the working directory, and give its simulated measurement and truth.

    `keys` change its `input` section, and those that are None are removed.
    """
    data, mu, truth = _scan(timed)
    np.save("events.npy", _events(data))
    mean = COUNTS * RANDOM_FRACTION / data.counts.size
    np.save("delayeds.npy", np.random.default_rng(0).poisson(mean, data.counts.shape))
    if not Path("mu.nii.gz").exists():
        write_image(Path("mu.nii.gz"), mu)
    given = {
        "events": "events.npy",
        "delayeds": "delayeds.npy",
        "attenuation_map": "mu.nii.gz",
        "scatter": "estimate",
    } | keys
    scanner = scanner or RING | (TOF if timed else {})
    given = {key: value for key, value in given.items() if value is not None}
    Path(name).write_text(yaml.safe_dump({"scanner": scanner, "image": IMAGE, "input": given}))
    return data, truth
