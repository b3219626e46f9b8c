"""Scans by GATE 10 of real crystals: what a normalisation or the depth gives, and what it costs."""

from pathlib import Path

import numpy as np

import sdprecon
from benchmarks import commands
from benchmarks.bench import THREADS, Bench, Row, Rows, Settings
from benchmarks.internals import read_image
from benchmarks.scans import labelled

_SCANNER = {
    "crystal_mm": [3.9, 3.9],
    "crystal_depth_mm": 20,
    "energy": {"low_kev": 425, "high_kev": 650, "resolution": 0.12},
}
_MAPS = {"phantom": "mu", "water": "water_mu"}


def _folder(bench: Bench) -> Path:
    assert bench.data
    return bench.data / "gate10"


def described(bench: Bench, name: str, scanner: Settings, **terms: object) -> Path:
    folder, columns = _folder(bench), ["crystal1", "crystal2"]
    columns += ["tof_ps", "time_us"] * (name == "phantom")
    for key in ("events", "delayeds"):
        terms[key] = {"file": folder / f"{name}.npz", "variable": key, "columns": columns}
    if name in _MAPS:
        terms["attenuation_map"] = {"file": folder / f"{_MAPS[name]}.nii.gz", "unit": "1/cm"}
        terms["scatter"] = "estimate"
    scanner = _SCANNER | {"crystals": folder / "crystals.npy"} | scanner
    scanner |= bench.size({}, {"max_axial_difference_mm": 20})
    shape, voxel_mm = bench.size(([56, 56, 50], 4), ([24, 24, 20], 10))
    image = {"shape": shape, "voxel_mm": [voxel_mm] * 3}
    file = bench.folder / f"{name}.yaml"
    return commands.describe(file, scanner=scanner, input=terms, image=image)


def _flatness(bench: Bench, image: sdprecon.Image) -> Row:
    """The background over the truth, and its four shells and slabs over its own mean."""
    truth = read_image(_folder(bench) / "truth.nii.gz")
    inside = read_image(_folder(bench) / "roi_background.nii.gz").data > 0
    values = image.resampled(truth.data.shape, truth.affine).data[inside]
    x, y, z = truth.affine[:3, :3] @ np.argwhere(inside).T + truth.affine[:3, 3:]
    row: Row = {"Background over the truth": float(values.mean() / truth.data[inside].mean())}
    for name, place in (("shell", np.hypot(x, y)), ("slab", z)):
        part = np.minimum(4 * (place - place.min()) // np.ptp(place), 3).astype(int)
        means = np.bincount(part, values) / np.bincount(part)
        row[f"Worst {name}, %"] = float(100 * np.abs(means / values.mean() - 1).max())
    return row


def images(bench: Bench) -> Rows:
    models: dict[str, tuple[Settings, Settings]] = {}
    for name in bench.size(("norm", "water"), ("water",)):
        activity = _folder(bench) / f"{name}_decays_per_ml.nii.gz"
        folder = sdprecon.normalise(
            described(bench, name, {}), activity=activity, out=bench.folder / name, threads=THREADS
        )
        models[f"Normalised by `{name}`"] = {}, {"normalisation": folder}
    if not bench.quick:
        models["The depth alone"] = {}, {}
        models["Taken as ideal"] = {"crystal_depth_mm": None}, {}
    for name, (scanner, terms) in models.items():
        for tof in bench.size((False, True), (False,)):
            scan = described(bench, "phantom", scanner | {"tof": tof and {"fwhm_ps": 300}}, **terms)
            run = sdprecon.reconstruct(scan, out=bench.folder / "run", force=True, threads=THREADS)
            row = {"Crystals": labelled(name, tof)} | _flatness(bench, run.image())
            row["Scatter, %"] = 100 * run.record["scatter"]["fraction"]
            yield row | {"Fit ok": run.record["fit"]["ok"]}
            if not scanner:
                level, *worst = (float(value) for value in list(row.values())[1:4])
                met = max(worst) < (4 if terms else 6) and (abs(level - 1) < 0.05 or not terms)
                bench.goal(met and run.record["fit"]["ok"], f"{row['Crystals']}: is flat and fits")


def cost(bench: Bench) -> Rows:
    """The last row splits each crystal in four, which gives 16 times the pairs."""
    table = np.load(_folder(bench) / "crystals.npy")
    across, along = np.cross(table[:, 3:], [0, 0, 1]), np.array([0, 0, 1])
    shifts = [np.pad(a * across + b * along, ((0, 0), (0, 3))) for a in (-1, 1) for b in (-1, 1)]
    np.save(bench.folder / "split.npy", np.vstack([table + shift for shift in shifts]))
    scans = [("norm", False), ("water", False), ("water", True)]
    for name, split in bench.size(scans, scans[:1]):
        yield _cost(bench, name, split)


def _cost(bench: Bench, name: str, split: bool) -> Row:
    scan, changes, crystals = (
        described(bench, name, {}),
        {},
        len(np.load(bench.folder / "split.npy")),
    )
    if split:
        changes = {"scanner.crystals": "split.npy", "scanner.crystal_mm": [1.95, 1.95]}
        with np.load(_folder(bench) / f"{name}.npz") as stored:
            for key in ("events", "delayeds"):
                quarter = np.random.default_rng(0).integers(4, size=stored[key].shape)
                np.save(bench.folder / f"{key}.npy", stored[key] + quarter * (crystals // 4))
                changes[f"input.{key}"] = f"{key}.npy"
    activity = "--activity", _folder(bench) / f"{name}_decays_per_ml.nii.gz"
    rivals = {"normalise": activity} | ({} if split or bench.quick else {"reconstruct": ()})
    costs: dict[str, list[commands.Cost]] = {command: [] for command in rivals}
    for _ in range(bench.size(1 if split else 2, 1)):
        for command, words in rivals.items():
            words = (command, scan, *words, *commands.sets(changes), *commands.into(command))
            costs[command].append(commands.ours(bench, *words))
    # The first turn may have compiled kernels.
    seconds = {command: min(each.seconds for each in turns) for command, turns in costs.items()}
    row: Row = {"Scan": f"`{name}`", "Crystals": crystals if split else crystals // 4}
    row |= {"Seconds": seconds["normalise"], "Peak GB": costs["normalise"][-1].gigabytes}
    if "reconstruct" in seconds:
        row["Time over a reconstruction's"] = ratio = seconds["normalise"] / seconds["reconstruct"]
        bench.goal(ratio <= 2, f"normalising `{name}` costs at most two reconstructions")
    return row
