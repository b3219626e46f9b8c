"""Writes ROOT files with GATE's names and units, and reads them with a small scanner."""

import numpy as np
import uproot
from scan_reading import dataset_from

from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import ScannerSection

# A position, a time, and the ticks in a second.
GATE_9 = "globalPos{axis}{photon}", "time", 1
ACTOR = "PostPosition{photon}_{axis}", "GlobalTime", 1e9
OFFLINE = "PostPosition_{axis}{photon}", "GlobalTime", 1e9

RING = {"detectors": 192, "radius_mm": 200, "rings": 8, "ring_pitch_mm": 20, "bins": 121}
SOURCE = np.array([50.0, -30.0, 25.0])


def photon_pairs(count=4000, seed=0):
    """The (2, count, 3) places and (2, count) times at which `RING` sees `SOURCE` over 10 s."""
    random = np.random.default_rng(seed)
    angle, slope = random.uniform(0, 2 * np.pi, count), random.uniform(-0.2, 0.2, count)
    towards = np.stack([np.cos(angle), np.sin(angle), slope], axis=1)
    along = towards[:, :2] @ SOURCE[:2]
    reach = np.outer([1, -1], np.sqrt(along**2 + 200**2 - SOURCE[:2] @ SOURCE[:2])) - along
    flight_s = np.abs(reach) * np.hypot(1, slope) / 299_792_458e3
    places = (SOURCE + reach[..., None] * towards).astype(np.float32)
    return places, np.linspace(0, 10, count, False) + flight_s


def as_singles(spelling, places, times_s, photon=""):
    position, time, ticks = spelling
    names = [position.format(axis=axis, photon=photon) for axis in "XYZ"]
    columns = dict(zip(names, places.T, strict=True))
    return columns if times_s is None else columns | {time + photon: times_s * ticks}


def as_pairs(spelling, places, times_s):
    """The second photon's times may be left out."""
    first, second = [*times_s, None][:2]
    return as_singles(spelling, places[0], first, "1") | as_singles(
        spelling, places[1], second, "2"
    )


def write_root(path, **trees):
    with uproot.recreate(path) as file:
        for name, columns in trees.items():
            file.mktree(name, {key: values.dtype for key, values in columns.items()})
            file[name].extend(columns)
    return path


def ring_centres():
    ring, detector = np.divmod(np.arange(8 * 192), 192)
    angle = 2 * np.pi * detector / 192
    return np.stack([200 * np.sin(angle), -200 * np.cos(angle), 20 * (ring - 3.5)], axis=1)


def ring_table(folder, size=1, first_ring=0):
    """The keys of `RING` as a table of crystals."""
    centres = size * ring_centres()[192 * first_ring :]
    np.save(folder / "table.npy", np.hstack([centres, centres * [1, 1, 0]]))
    return {"crystals": str(folder / "table.npy"), "crystal_mm": [6.5 * size, 20 * size]}


def read(events, scanner=None, **input):
    """The scanner's keys change `RING`, unless they are those of a table."""
    keys = scanner if "crystals" in (scanner or {}) else RING | (scanner or {})
    return dataset_from(ScannerSection(**keys), MeasuredInput(events=events, **input))
