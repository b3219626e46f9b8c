"""Writes one set of events in every format, for a scanner that all of them can describe.

It is an mMR that keeps only its 16 central bins and ring differences up to 2.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import siemens_files
from gate_files import ACTOR, GATE_9, OFFLINE, as_pairs, as_singles, write_root
from petsird_files import Polygon, write_petsird
from siemens_files import BINS, PLANES, VIEWS

DETECTORS, RINGS, RADIUS_MM, PITCH_MM = 504, 64, 335.0, 4.0625
AS_RINGS = {"preset": "mmr", "bins": BINS, "span": 1, "max_ring_difference": 2}
LIMITS = {"crystal_mm": [4, 4], "field_radius_mm": 20, "max_axial_difference_mm": 10}
# The two rings of each plane of a Siemens list: ring differences 0, -1, +1, -2, +2.
_PLANE_RINGS = np.array(
    [(a + max(-k, 0), a + max(k, 0)) for k in (0, -1, 1, -2, 2) for a in range(RINGS - abs(k))]
)


class Events(NamedTuple):
    view: np.ndarray
    radial: np.ndarray
    plane: np.ndarray
    time_ms: np.ndarray

    def within(self, start_ms, end_ms):
        return Events(*np.array(self)[:, (self.time_ms >= start_ms) & (self.time_ms < end_ms)])

    @property
    def rings(self):
        return _PLANE_RINGS[self.plane].T

    @property
    def detectors(self):
        signed = self.radial - BINS // 2
        return np.array([self.view + signed // 2, self.view - (signed + 1) // 2 + 252]) % DETECTORS

    @property
    def crystals(self):
        return self.rings * DETECTORS + self.detectors

    def sinogram(self):
        """The counts, with the segments in ascending order."""
        ascending = np.argsort(np.argsort(np.diff(_PLANE_RINGS)[:, 0], kind="stable"))
        counts = np.zeros((VIEWS, BINS, PLANES))
        np.add.at(counts, (self.view, self.radial, ascending[self.plane]), 1)
        return counts


def drawn(each_ms, seed, start_ms=0, end_ms=200):
    """So many events in every ms."""
    count, random = each_ms * (end_ms - start_ms), np.random.default_rng(seed)
    lines = random.integers((VIEWS, BINS, PLANES), size=(count, 3)).T
    return Events(*lines, np.repeat(np.arange(start_ms, end_ms), each_ms))


def centres(crystals=None):
    ring, detector = np.divmod(np.arange(RINGS * DETECTORS) if crystals is None else crystals, 504)
    angle = 2 * np.pi * detector / DETECTORS
    x, y = RADIUS_MM * np.sin(angle), -RADIUS_MM * np.cos(angle)
    return np.stack([x, y, (ring - 31.5) * PITCH_MM], axis=-1)


def _seconds(events):
    """Times that are spread evenly, and stay within their ms."""
    each_ms = np.count_nonzero(events.time_ms == events.time_ms[0])
    return (events.time_ms + (np.arange(len(events.view)) % each_ms + 0.5) / each_ms) / 1000


def crystal_numbers(name, prompts, delayeds):
    events = prompts or delayeds
    first, second = events.crystals
    np.save(f"{name}.npy", np.stack([second, 1e3 * _seconds(events), first * 0 - 7, first], 1))
    return {"file": f"{name}.npy", "columns": ["crystal2", "time_ms", "skip", "crystal1"]}


def raw_binary(name, prompts, delayeds):
    events = prompts or delayeds
    np.stack([1e6 * _seconds(events), *events.crystals], 1).astype("<u4").tofile(f"{name}.bin")
    return {"file": f"{name}.bin", "dtype": "<u4", "columns": "time_us crystal1 crystal2"}


def coordinates(name, prompts, delayeds):
    events = prompts or delayeds
    rows = np.column_stack([*centres(events.crystals), _seconds(events)])
    np.savetxt(f"{name}.csv", rows, "%.6f", ",", header="X1,Y1,Z1,X2,Y2,Z2,Time (s)")
    return f"{name}.csv"


def _gate_pairs(name, spelling, **trees):
    columns = {
        tree: as_pairs(spelling, centres(events.crystals), [_seconds(events)])
        for tree, events in trees.items()
        if events
    }
    return write_root(f"{name}.root", **columns)


def gate(name, prompts, delayeds):
    return _gate_pairs(name, GATE_9, Coincidences=prompts, delay=delayeds)


def gate_10(name, prompts, delayeds):
    return _gate_pairs(name, ACTOR, Coincidences=prompts, Delayeds=delayeds)


def gate_10_offline(name, prompts, delayeds):
    return _gate_pairs(name, OFFLINE, Coincidences=prompts, Delayeds=delayeds)


def gate_singles(name, prompts, delayeds):
    """All the first photons come before all the second ones, as if from two threads."""
    places, times = [], []
    for events, later_s in ((prompts, 1e-9), (delayeds, 501e-9)):
        if events:
            places += [*centres(events.crystals)]
            times += [_seconds(events), _seconds(events) + later_s]
    singles = as_singles(ACTOR, np.vstack(places), np.hstack(times))
    return write_root(f"{name}.root", Singles=singles)


_POLYGON = Polygon(DETECTORS, 1, RINGS, RADIUS_MM, (4.0, PITCH_MM, 20.0))


def petsird_numbers(crystals):
    """Its first panel is on +x, where detector 126 is."""
    ring, detector = np.divmod(crystals, DETECTORS)
    return (detector - 126) % DETECTORS * RINGS + ring


def petsird(name, prompts, delayeds):
    def columns(events):
        events = events or delayeds.within(0, 0)
        return *petsird_numbers(events.crystals), 0 * events.view, (events.time_ms + 0.5) / 1000

    time_ms = (prompts or delayeds).time_ms
    edges = np.arange(time_ms[0], time_ms[-1] + 2, 10) / 1000
    late = delayeds and columns(delayeds)
    write_petsird(Path(f"{name}.petsird"), _POLYGON, columns(prompts), late, block_edges_s=edges)
    return f"{name}.petsird"


def siemens(name, prompts, delayeds):
    time_ms = np.unique((prompts or delayeds).time_ms)
    words, order = [0x80000000 + time_ms], [time_ms - 0.5]
    for events, mark in ((prompts, 0x40000000), (delayeds, 0)):
        if events:
            words.append(mark + (events.plane * VIEWS + events.view) * BINS + events.radial)
            order.append(events.time_ms)
    Path(name).mkdir()
    words = np.concatenate(words)[np.argsort(np.concatenate(order), kind="stable")]
    return str(siemens_files.write_list(Path(name), words))


# Each writes prompts, delayeds or both, and gives what `input` then names. An array takes one kind.
GATE = gate, gate_10, gate_10_offline, gate_singles
HOLD_BOTH = *GATE, petsird, siemens
WRITERS = crystal_numbers, raw_binary, coordinates, *HOLD_BOTH
