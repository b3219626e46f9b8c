"""Dynamic studies: how true their curves are, and what they cost beside a batch of frames."""

import json
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import uproot

import sdprecon
from benchmarks import commands
from benchmarks.bench import THREADS, Bench, Row, Rows
from benchmarks.internals import from_tests
from benchmarks.siemens_list import write_list

_ENOUGH = 30_000  # events in a frame
_BOLUS, _LATE = slice(2, 5), slice(-6, None)  # from 10 to 25 s, and the last three minutes
_BASKET = 2**16


def _gate(name: str, rings: Any, prompts: Any, delayeds: Any, spans_s: Any) -> dict[str, str]:
    """A file with the types and the small baskets of GATE's own, which both releases read."""
    with uproot.recreate(f"{name}.root", compression=uproot.ZLIB(1)) as file:
        for tree, events in (("Coincidences", prompts), ("delay", delayeds)):
            for start in range(0, len(events.time_s), _BASKET):
                ends, tof_ps, time_s = events.chosen(slice(start, start + _BASKET))
                places = rings.centres(ends).astype(np.float32)
                branches = {"time1": time_s, "time2": time_s + 1e-12 * tof_ps} | {
                    f"globalPos{'XYZ'[axis]}{photon + 1}": places[photon, :, axis]
                    for photon, axis in np.ndindex(2, 3)
                }
                if not start:
                    file.mktree(tree, {key: values.dtype for key, values in branches.items()})
                file[tree].extend(branches)
    return {"events": f"{name}.root"}


def _head(quick: bool, events: float, **options: Any) -> Any:
    """Write the study of tests/bolus.py into the working folder, and give its shapes."""
    bolus = from_tests("bolus.py")
    rings = bolus.decays.Rings(*((64, 6, 200.0, 25.0) if quick else (320, 32, 200.0, 5.0)), 125.0)
    tof = {"fwhm_ps": rings.fwhm_ps, "bins": 25, "bin_ps": 120}
    image = {"shape": [64, 64, 40], "voxel_mm": [3.5, 3.5, 4]}
    image = {"shape": [16, 16, 7], "voxel_mm": [12, 12, 20]} if quick else image
    return bolus.write_study(
        rings, events, rings.keys() | {"span": 3, "tof": tof}, image, **options
    )


def _curves(quick: bool, folder: Path, study: tuple[float, float]) -> Row:
    (events, randoms), bolus = study, from_tests("bolus.py")
    (folder := folder / f"{events:g}_{randoms:g}").mkdir()
    with chdir(folder):
        made = _head(quick, events, randoms=randoms)
        settings = {"input.frame_s": bolus.FRAMES}
        run = sdprecon.reconstruct("scan.yaml", settings=settings, out="run", threads=1)
        totals, pools = bolus.readings(run.image(), made, bolus.FRAMES_S)
    counts = np.array([frame["counts"] for frame in run.record["frames"]])
    errors = 100 * (totals / totals[_LATE].mean() - 1)
    row: Row = {"Study": f"{events:,.0f} events, {randoms:.0%} randoms"}
    row["Late totals over the truth"] = totals[_LATE].mean()
    for label, low, high in (("over 30,000", _ENOUGH, np.inf), ("3,000 to 30,000", 3000, _ENOUGH)):
        if len(found := errors[(low <= counts) & (counts < high) & np.isfinite(errors)]):
            row[f"Worst frame of {label} events, %"] = found[np.abs(found).argmax()]
    return row | {
        "Pool in the bolus": pools[_BOLUS].mean(),
        "Pool late": pools[_LATE].mean(),
        "Fit ok": run.record["fit"]["ok"],
    }


def curves(bench: Bench) -> Rows:
    studies = bench.size(
        [(1e7, 0.15), (1e7, 0.8), (2e6, 0.15), (2e6, 0.4), (3e5, 0.15)], [(1e5, 0.15)]
    )
    rows = bench.map(partial(_curves, bench.quick, bench.folder), studies)
    for row, (events, randoms) in zip(rows, studies, strict=True):
        worst = row.get("Worst frame of over 30,000 events, %")
        # With fewer, the frames of the bolus have too few events for these goals.
        if worst is not None and randoms < 0.5 and events >= 2e6:
            bench.goal(
                abs(float(worst)) <= 5, f"{row['Study']}: totals within 5 % of the late ones"
            )
            apart = float(row["Pool in the bolus"]) / float(row["Pool late"]) - 1
            bench.goal(abs(apart) <= 0.06, f"{row['Study']}: the pool within 6 % of late")
        yield row


def cost(bench: Bench) -> Rows:
    """A first run of each release compiles its kernels, and hashes the file."""
    frames = bench.size(from_tests("bolus.py").FRAMES_S, [(10, 20), (20, 300)])
    with chdir(bench.folder):
        _head(bench.quick, bench.size(1e7, 3e4), write=_gate, today=False)

    def listed(times_s: Any) -> str:
        return f"--set=input.frame_s={json.dumps(times_s)}"

    words = "reconstruct", "scan.yaml"
    if not bench.quick:
        commands.ours(bench, *words, listed(frames[2:4] + frames[-1:]), *commands.into("first"))
        commands.earlier(bench, *words, listed(frames[2]), *commands.into("first_before"))
    costs = {
        "The study": commands.ours(bench, *words, listed(frames), *commands.into("study")),
        "The static scan": commands.ours(bench, *words, *commands.into("static")),
    }
    if not bench.quick:
        tenths = [np.linspace(*frame, 11).tolist() for frame in frames]
        many = [each[n : n + 2] for each in tenths for n in range(10)]
        costs["Ten times the frames"] = commands.ours(
            bench, *words, listed(many), *commands.into("many")
        )
        spread = listed(frames), f"--workers={THREADS}", "--out=spread"
        costs["The study on two workers"] = commands.ours(bench, *words, *spread)
    # The earlier release cannot take the frames that come before the tracer.
    batch = "batch", "scan.yaml", listed(frames[-22:]), f"--workers={THREADS}", "--out=batch"
    costs["The earlier release's batch"] = before = commands.earlier(bench, *batch)
    study, static = costs["The study"], costs["The static scan"]
    bench.goal(before.seconds >= 6 * study.seconds, "the study is 6 times as fast as the batch")
    bench.goal(study.gigabytes <= 1.3 * static.gigabytes, "at most 1.3 times the static memory")
    if many_frames := costs.get("Ten times the frames"):
        images_gb = 9 * sdprecon.open_run(bench.folder / "study").image().data.nbytes / 1e9
        added_gb = many_frames.gigabytes - study.gigabytes
        bench.goal(added_gb <= 1.1 * images_gb, "ten times the frames add only their images")
    for name, each in costs.items():
        yield {
            "Run": name,
            "Seconds": each.seconds,
            "Times as fast as the batch": before.seconds / each.seconds,
            "Peak GB": each.gigabytes,
            "Memory over the static scan's": each.gigabytes / static.gigabytes,
        }


def of_an_mmr(bench: Bench) -> Rows:
    decays, seconds = from_tests("decays.py"), bench.size(3600, 3)
    water = decays.Shape(90, 400)

    def profile(radial_mm: np.ndarray) -> np.ndarray:
        """The trues of a long cylinder of water, with a third as much scatter."""
        chords_mm = 2 * np.sqrt(np.maximum(water.radius**2 - radial_mm**2, 0))
        trues, scatter = chords_mm * np.exp(-0.0096 * chords_mm), np.exp(-((radial_mm / 130) ** 2))
        return trues + scatter * trues.sum() / scatter.sum() / 3

    events = 100_000 * seconds
    scan = commands.describe(
        bench.folder / "mmr.yaml",
        scanner=bench.size({}, {"view_mashing": 21, "max_ring_difference": 5}),
        image=bench.size({}, {"shape": 24, "fov_mm": 300}),
        input={
            "events": write_list(bench.folder, events, 100, profile),
            "attenuation_map": decays.write_image(bench.folder / "mu.nii", [water], [0.096]),
            "scatter": "estimate",
            "frame_s": bench.size("6x10, 6x30, 8x120, 10x240", "1, 2"),
        },
    )
    found = commands.ours(bench, "reconstruct", scan, *commands.into("run"))
    record = sdprecon.open_run(bench.folder / "run").record
    yield {
        "Study": f"{len(record['frames'])} frames, {events:,} events",
        "Voxels": " x ".join(map(str, record["grid"]["shape"])),
        "Seconds": found.seconds,
        "Of those, in the solver": record["final"]["seconds"],
        "Peak GB": found.gigabytes,
    }
