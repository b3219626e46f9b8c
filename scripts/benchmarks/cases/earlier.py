"""The whole `reconstruct` command beside that of an earlier release, on five kinds of data."""

from pathlib import Path

import numpy as np
import uproot

import sdprecon
from benchmarks import commands
from benchmarks.bench import Bench, Rows, Settings
from benchmarks.figures import difference
from benchmarks.monte_carlo import MonteCarlo
from benchmarks.scans import TINY
from benchmarks.siemens_list import write_list

_SAME = 1e-4  # in L2; rounding alone can change which lines `auto` takes as heavy


def _simulated(bench: Bench, out: str, settings: Settings, *flags: str) -> Path:
    """The earlier release writes the files, so that both can read them."""
    size = bench.size({"image.shape": 128, "input.simulation.counts": 1e7}, TINY)
    words = "--config", "acr.yaml", *commands.sets(size | settings), *flags
    commands.earlier(bench, "simulate", *words, *commands.into(out))
    return bench.folder / out


def _sinogram(bench: Bench) -> Path:
    return _simulated(bench, "sinogram", {"scanner.view_mashing": 2})


def _siemens(bench: Bench) -> Path:
    header = write_list(bench.folder, bench.size(2e7, 2e5))
    return commands.describe(
        bench.folder / "siemens.yaml",
        scanner=bench.size({"view_mashing": 4}, {"view_mashing": 21, "max_ring_difference": 5}),
        image={"shape": bench.size(96, 24), "fov_mm": 600},
        input={"events": header, "normalisation": bench.data / "mmr-norm" / "norm.n.hdr"},
    )


def _with_randoms(scan: MonteCarlo) -> tuple[np.ndarray, np.ndarray]:
    """The prompts, shuffled and with a tenth more as randoms, and the delayeds, as pairs."""
    random, pairs = np.random.default_rng(0), scan.pairs()
    shape = 2, len(pairs) // 10
    first = random.integers(scan.detectors, size=shape)
    second = first + random.integers(scan.detectors, size=shape) // 2 + scan.detectors // 4
    rings = random.integers(scan.rings, size=(2, *shape))
    crystals = rings * scan.detectors + np.array([first, second % scan.detectors])
    randoms, delayeds = np.stack([*crystals, random.integers(-2400, 2400, shape)], axis=-1)
    return random.permutation(np.vstack([pairs, randoms])), delayeds


def _gate(bench: Bench) -> Path:
    scan, path = MonteCarlo(bench, "torso"), bench.folder / "gate.root"
    centres = scan.crystals()[:, :3].astype(np.float32)
    with uproot.recreate(path, compression=uproot.ZLIB(1)) as file:
        for name, pairs in zip(("Coincidences", "delay"), _with_randoms(scan), strict=True):
            times = np.linspace(0, 60, len(pairs))
            branches = {"time1": times, "time2": times + pairs[:, 2] * 1e-12}
            for photon, axis in np.ndindex(2, 3):
                branches[f"globalPos{'XYZ'[axis]}{photon + 1}"] = centres[pairs[:, photon], axis]
            tree = file.mktree(name, {key: values.dtype for key, values in branches.items()})
            for start in range(0, len(pairs), 2**16):
                tree.extend({key: v[start : start + 2**16] for key, v in branches.items()})
    terms = {"normalisation": "geometric", "attenuation_map": scan.map, "scatter": "estimate"}
    return commands.describe(
        bench.folder / "gate.yaml",
        scanner=scan.scanner(tof=True) | {"view_mashing": 4},
        image=scan.image,
        input=terms | {"events": path, "frame_s": [5, 55], "half_life_s": 6586},
        prior={"beta": 1.6e-4},  # the releases derive a frame's by different rules
    )


def _table(bench: Bench) -> Path:
    scan = MonteCarlo(bench, "torso")
    prompts, delayeds = _with_randoms(scan)
    np.save(bench.folder / "delayeds.npy", delayeds)
    terms = scan.terms(bench.folder / "prompts.npy", prompts)
    return commands.describe(
        bench.folder / "table.yaml",
        scanner=scan.table(bench.folder / "crystals.npy", tof=False),
        image=scan.image | {"shape": bench.size(64, 24)},
        input=terms | {"delayeds": "delayeds.npy", "scatter": "estimate"},
    )


def _two_beds(bench: Bench) -> Path:
    settings = {
        "scanner.view_mashing": 4,
        "input.phantom": "torso",
        "input.simulation.beds": 2,
        "input.simulation.scatter_model": "compton",
    }
    return _simulated(bench, "beds", settings, "--raw")


_SCANS = {
    "A stored sinogram": _sinogram,
    "A Siemens list": _siemens,
    "A GATE file": _gate,
    "A table of crystals": _table,
    "Two beds": _two_beds,
}


def compare(bench: Bench) -> Rows:
    """A first turn compiles the kernels and hashes the data. The medians are of three more."""
    programs = {"now": commands.ours, "before": commands.earlier}
    if not bench.earlier:
        del programs["before"]  # the quick size then compares a run with itself
    for name, write in _SCANS.items():
        words = "reconstruct", write(bench)
        turns = [
            [program(bench, *words, *commands.into(out)) for out, program in programs.items()]
            for _ in range(bench.size(4, 1))
        ]
        now, before = (commands.Cost(*cost) for cost in np.median(turns[-3:], axis=0)[[0, -1]])
        images = [sdprecon.open_run(bench.folder / out).image() for out in programs]
        ours, theirs = images[0], images[-1]
        distance = difference(ours.data, theirs.data)
        alike = np.allclose(ours.affine, theirs.affine) and ours.unit == theirs.unit
        bench.check(alike and distance <= _SAME, f"{name}: the same image within {_SAME:g}")
        yield {
            "Data": name,
            "Difference": distance,
            "Largest over the maximum": np.abs(ours.data - theirs.data).max() / theirs.data.max(),
            "Seconds": now.seconds,
            "Time over the earlier": now.seconds / before.seconds,
            "Peak GB": now.gigabytes,
            "Memory over the earlier": now.gigabytes / before.gigabytes,
        }
