"""Writes the events of `decays.scan` in each format. A writer gives the keys of `input`."""

from pathlib import Path

import numpy as np
import siemens_files
from decays import Rings
from gate_files import ACTOR, GATE_9, as_pairs, write_root
from petsird_files import Polygon, write_petsird

# The middle of an mMR, in which every ninth detector is a gap.
MMR = Rings(504, 64, 335.0, 4.0625, 70.0, 2, efficiencies=1.0 * (np.arange(504 * 64) % 9 > 0))
COLUMNS = ["crystal1", "crystal2", "tof_ps", "time_s"]


def array(name, rings, prompts, delayeds, spans_s):
    for kind, events in (("events", prompts), ("delayeds", delayeds)):
        np.save(f"{name}_{kind}.npy", events.rows())
    return {
        key: {"file": f"{name}_{key}.npy", "columns": COLUMNS} for key in ("events", "delayeds")
    }


def rounded_array(name, rings, prompts, delayeds, spans_s):
    """Positions, with times in whole ms."""
    columns = "x1 y1 z1 x2 y2 z2 tof_ps time_ms"
    for kind, (ends, tof_ps, time_s) in (("events", prompts), ("delayeds", delayeds)):
        rows = np.column_stack([*rings.centres(ends), tof_ps, np.floor(1000 * time_s)])
        np.save(f"{name}_{kind}.npy", rows)
    return {
        key: {"file": f"{name}_{key}.npy", "columns": columns} for key in ("events", "delayeds")
    }


def _tree(spelling, rings, events):
    times_s = events.time_s, events.time_s + 1e-12 * events.tof_ps
    return as_pairs(spelling, rings.centres(events.ends), times_s)


def gate(name, rings, prompts, delayeds, spans_s):
    trees = {"Coincidences": prompts, "delay": delayeds}
    write_root(f"{name}.root", **{key: _tree(GATE_9, rings, each) for key, each in trees.items()})
    return {"events": f"{name}.root"}


def gate_jobs(name, rings, prompts, delayeds, spans_s):
    """GATE 10, with a file for each half of each period."""
    edges = [np.linspace(start, end, 3) for start, end in spans_s]
    for n, (start, end) in enumerate(each[k : k + 2] for each in edges for k in (0, 1)):
        trees = {
            key: _tree(ACTOR, rings, each.chosen((start <= each.time_s) & (each.time_s < end)))
            for key, each in {"Coincidences": prompts, "Delayeds": delayeds}.items()
        }
        write_root(f"{name}_job{n}.root", **trees)
    return {"events": f"{name}_job*.root"}


def petsird(name, rings, prompts, delayeds, spans_s):
    """Each detector is a panel, of which the first is on +x. Blocks last a second."""
    sizes = 2 * np.pi * rings.radius / rings.detectors, rings.pitch, 20.0
    polygon = Polygon(rings.detectors, 1, rings.rings, rings.radius, sizes)

    def columns(events):
        ring, detector = np.divmod(events.ends, rings.detectors)
        numbers = (detector - rings.detectors // 4) % rings.detectors * rings.rings + ring
        return *numbers, events.tof_ps, events.time_s

    starts = np.hstack([np.arange(start, end) for start, end in spans_s])
    write_petsird(
        Path(f"{name}.petsird"), polygon, columns(prompts), columns(delayeds),
        block_edges_s=np.arange(starts[0], starts[-1] + 2), kept_s=starts,
        fwhm_ps=rings.fwhm_ps, tof_bins=61, tof_bin_ps=50.0,
    )  # fmt: skip
    return {"events": f"{name}.petsird"}


def mmr_addresses(rings, ends):
    """PETLINK's bin addresses. The planes have the ring differences 0, -1, +1, -2 and so on."""
    half, (ring, detector) = rings.detectors // 2, np.divmod(ends, rings.detectors)
    view, signed = np.indices((half, rings.bins)) - np.array([0, rings.bins // 2])[:, None, None]
    first, second = (
        (view + signed // 2) % (2 * half),
        (view - (signed + 1) // 2 + half) % (2 * half),
    )
    table = np.full((2 * half, 2 * half), -1)
    table[first, second] = np.arange(first.size).reshape(first.shape)
    turned = table[*detector] < 0
    apart = np.where(turned, -1, 1) * (ring[1] - ring[0])
    segment = 2 * np.abs(apart) - (apart < 0)
    planes = rings.rings - (np.arange(2 * rings.rings) + 1) // 2
    plane = (np.cumsum(planes) - planes)[segment] + ring.min(axis=0)
    return plane * first.size + np.maximum(table[*detector], table[*detector[::-1]])


def siemens(name, rings, prompts, delayeds, spans_s, **header):
    """A list of the mMR, with a time tag for every ms."""
    tags = np.hstack([np.arange(round(1000 * a), round(1000 * b)) for a, b in spans_s])
    words = [0x80000000 + tags, 0x40000000 + mmr_addresses(rings, prompts.ends)]
    words.append(mmr_addresses(rings, delayeds.ends))
    order = np.argsort(np.hstack([tags / 1000, prompts.time_s, delayeds.time_s]), kind="stable")
    Path(name).mkdir()
    header |= {"%number of projections": rings.bins, "%maximum ring difference": rings.most_apart}
    return {"events": str(siemens_files.write_list(Path(name), np.hstack(words)[order], **header))}


WRITERS = array, rounded_array, gate, gate_jobs, petsird, siemens
