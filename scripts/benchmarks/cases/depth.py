"""Deep crystals: the images of GATE's points, and what they add to a reconstruction's time."""

from pathlib import Path

import numpy as np

import sdprecon
from benchmarks import commands, internals
from benchmarks.bench import THREADS, Bench, Rows
from benchmarks.commands import describe
from benchmarks.scans import TINY, clinical_config, clinical_scan, labelled


def points(bench: Bench) -> Rows:
    assert bench.data is not None
    truth = internals.from_tests("penetration.py")
    image = {"shape": bench.size([151, 151, 53], [31, 31, 15]), "fov_mm": [226.5, 226.5, 132.5]}
    runs = [(tof, name) for tof in (False, True) for name in ("auto", "osem")]
    for tof, name in bench.size(runs, runs[-1:]):
        sections, places_mm = truth.gate_points(bench.data / "gate10", bench.folder, tof)
        sections["scanner"] |= bench.size({}, {"max_axial_difference_mm": 8})
        for deep in bench.size((False, True), (True,)):
            scanner = sections["scanner"] | {"crystal_depth_mm": 20 if deep else None}
            file = describe(bench.folder / "s.yaml", **sections | {"scanner": scanner}, image=image)
            run = sdprecon.reconstruct(
                file, out=bench.folder / "run", force=True, threads=THREADS,
                settings={"algorithm.name": name, "algorithm.iterations": bench.size(6, 1)},
            )  # fmt: skip
            found = [truth.point_image(run.image(), place_mm) for place_mm in places_mm]
            error_mm, _, radial_mm, tangential_mm = np.array(found).T
            ratio, label = (radial_mm / tangential_mm).max(), labelled(f"`{name}`", tof)
            if deep:
                bench.goal(error_mm.max() <= 0.5, f"{label}: every point is within 0.5 mm")
                bench.goal(ratio <= 1.5, f"{label}: no point is over 1.5 times as long as wide")
            yield {
                "Run": label + (", deep" if deep else ""),
                "Largest error, mm": error_mm.max(),
                "Largest radial FWHM, mm": radial_mm.max(),
                "Largest tangential FWHM, mm": tangential_mm.max(),
                "Largest ratio": ratio,
            }


def _gate_scan(bench: Bench, tof: bool, deep: bool) -> Path:
    """GATE's phantom, with its delayeds, its attenuation map and a scatter estimate."""
    assert bench.data is not None
    folder = bench.data / "gate10"
    scanner = internals.from_tests("penetration.py").gate_scanner(folder, tof)
    scanner |= {"crystal_depth_mm": 20 if deep else None}
    scanner |= {"energy": {"low_kev": 425, "high_kev": 650, "resolution": 0.12}}
    terms = {"attenuation_map": folder / "mu.nii.gz", "scatter": "estimate"}
    with np.load(folder / "phantom.npz") as stored:
        for name in ("events", "delayeds"):
            terms[name] = bench.folder / f"{name}.npy"
            np.save(terms[name], stored[name][:, : 3 if tof else 2])
    image = {"voxel_mm": [2, 2, 2], "shape": [115, 115, 101]}
    return describe(bench.folder / f"gate-{deep}.yaml", scanner=scanner, image=image, input=terms)


def _ring_scan(bench: Bench, tof: bool, deep: bool) -> Path:
    """The ACR phantom on the D710, simulated as it is modelled."""
    if not deep:
        return clinical_scan(bench, "acr", tof)
    settings, out = bench.size({}, TINY) | {"scanner.crystal_depth_mm": True}, bench.folder / "deep"
    sdprecon.simulate(
        config=clinical_config(tof), settings=settings, out=out, force=True, threads=THREADS
    )
    return out


def cost(bench: Bench) -> Rows:
    scans = [("The D710", _ring_scan, tof) for tof in (False, True)]
    scans += [("GATE's polygon", _gate_scan, tof) for tof in (False, True)]
    for name, scan, tof in bench.size(scans, scans[:1]):
        both = [
            ("reconstruct", scan(bench, tof, deep), *commands.into("run")) for deep in (False, True)
        ]
        for words in bench.size(both, []):  # compiles the kernels, and hashes the data
            commands.ours(bench, *words, "--iterations", "2")
        turns = [
            [commands.ours(bench, *words).seconds for words in both]
            for _ in range(bench.size(2, 1))
        ]
        thin, deep = np.min(turns, axis=0)
        bench.goal(deep <= 1.5 * thin, f"{labelled(name, tof)}: deep crystals add at most half")
        yield {
            "Scan": labelled(name, tof),
            "Seconds": thin,
            "With deep crystals": deep,
            "Ratio": deep / thin,
        }
