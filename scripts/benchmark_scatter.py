"""The scatter estimate against Monte Carlo scans with labelled events, and its time.

    python scripts/benchmark_scatter.py DATA [--shape] [--images] [--stress] [--speed] [--stir BIN]

DATA holds the folders `cylinder` and `torso` that docs/scatter.md describes. Each flag selects one
part, and with none, all but --stir run. --stir takes the folder of STIR's programs, and times them
beside --speed. The exit status is 1 if a target is missed.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from sdprecon.api.arguments import request_of
from sdprecon.config.scanner import ScannerSection
from sdprecon.corrections.attenuation import per_mm, survival
from sdprecon.corrections.normalisation import geometric_efficiencies
from sdprecon.corrections.scatter import estimate_scatter
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.events.crystals import bin_array
from sdprecon.formats.arrays import StoredArray
from sdprecon.formats.images import read_image, write_image
from sdprecon.formats.interfile.layout import read_sinogram_header
from sdprecon.formats.interfile.sinogram import open_sinogram, write_sinogram
from sdprecon.geometry.grid import Placement, default_grid
from sdprecon.geometry.image import Image
from sdprecon.geometry.scanner import Energy
from sdprecon.model.measurement import Measurement, TofCounts
from sdprecon.runs.checkpoint import Checkpoint
from sdprecon.runs.loop import Loop
from sdprecon.runs.problem.problem import Problem

SCANNER = {"preset": "d710", "view_offset_deg": 0}
ENERGY, PLACEMENT = Energy(425, 650, 0.11), Placement()
STIR_SHAPE = {"cylinder": 0.023, "torso": 0.026}
# STIR's sample settings for `estimate_scatter`, without their files for debugging.
STIR_FILES = {
    "scatter.par": """Scatter Estimation Parameters :=
input file := counts.hs
attenuation image filename := mu.hv
attenuation correction factors filename := acf.hs
background projdata filename := randoms.hs
Normalisation type := from ProjData
Bin Normalisation From ProjData :=
normalisation projdata filename := norm.hs
End Bin Normalisation From ProjData :=
recompute mask image := 1
mask image filename := mask.hv
mask attenuation image filter filename := mask.par
mask attenuation image min threshold := 0.003
recompute mask projdata := 1
mask projdata filename := tails.hs
tail fitting parameter filename := tails.par
reconstruction parameter filename := osem.par
Scatter Simulation type := PET Single Scatter Simulation
PET Single Scatter Simulation Parameters :=
End PET Single Scatter Simulation Parameters :=
use scanner downsampling in scatter simulation := 1
run in 2d projdata := 1
number of scatter iterations := {rounds}
do average at 2 := 1
minimum scatter scaling factor := 0.1
maximum scatter scaling factor := 2
upsampling half filter width := 3
remove interleaving before upsampling := 1
export scatter estimates of each iteration := 0
output scatter estimate name prefix := scatter
output additive estimate name prefix := additive
End Scatter Estimation Parameters :=
""",
    "mask.par": """PostFilteringParameters :=
Postfilter type := Separable Gaussian
{mask_filter}
End PostFiltering Parameters :=
""",
    "tails.par": """CreateTailMaskFromACFs :=
ACF-threshold := 1.1
safety-margin := 4
END CreateTailMaskFromACFs :=
""",
    "osem.par": """Reconstruction Parameters :=
reconstruction type := OSMAPOSL
OSMAPOSLParameters :=
objective function type := PoissonLogLikelihoodWithLinearModelForMeanAndProjData
PoissonLogLikelihoodWithLinearModelForMeanAndProjData Parameters :=
zoom := 0.2
projector pair type := Matrix
Projector Pair Using Matrix Parameters :=
Matrix type := Ray Tracing
Ray tracing matrix parameters :=
number of rays in tangential direction to trace for each bin := 5
End Ray tracing matrix parameters :=
End Projector Pair Using Matrix Parameters :=
End PoissonLogLikelihoodWithLinearModelForMeanAndProjData Parameters :=
number of subsets := 8
number of subiterations := 8
post-filter type := Separable Gaussian
{image_filter}
disable output := 1
End OSMAPOSLParameters :=
End Reconstruction Parameters :=
""",
}
STRESSES = {
    "as it is": {},
    "2 % of the events": {"share": 0.02},
    "2 %, and twice as many randoms": {"share": 0.02, "randoms": 2},
    "0.2 %, and as many randoms": {"share": 0.002, "randoms": 1},
    "153 bins (336 mm)": {"bins": 153},
    "115 bins (254 mm)": {"bins": 115},
    "span 11, 36 views": {"span": 11, "view_mashing": 8},
}


class Scan:
    """One Monte Carlo scan in one layout, perhaps thinned and with randoms added."""

    def __init__(self, folder: Path, share: float = 1, randoms: float = 0, **keys: object) -> None:
        self.folder, self.keys = folder, SCANNER | keys
        self.layout = layout = ScannerSection.model_validate(self.keys).layout()
        with np.load(folder / "events.npz") as stored:
            self.events, self.labels = stored["events"], stored["scatters"]
        self.mu = per_mm(read_image(folder / "mu_per_cm.nii.gz"), "1/cm", [])
        self.efficiencies = geometric_efficiencies(layout)
        self.attenuation = survival(self.mu, layout, PLACEMENT, [])
        self._share, self._randoms = share, randoms

    def data(self, chosen: np.ndarray | None = None, seed: int = 0) -> Measurement:
        """The measurement of the chosen events, by default a random share of all."""
        random, layout = np.random.default_rng(seed), self.layout
        if chosen is None:
            chosen = random.random(len(self.events)) < self._share
        counts, listed = self._binned(chosen)
        background, tof = np.zeros(layout.shape, np.float32), None
        if self._randoms:
            each = self.efficiencies / (self.efficiencies.sum() * layout.views)
            background += self._randoms * counts.sum() * each
            counts += random.poisson(background)
        if listed:
            tof = TofCounts(listed.bins(layout), listed.counts, np.zeros_like(listed.counts))
        return Measurement(layout, counts, self.attenuation * self.efficiencies, background, tof)

    def _binned(self, chosen: np.ndarray) -> tuple:
        rows = self.events[chosen]
        stored = StoredArray(self.folder, rows.shape, rows.__getitem__)
        return bin_array(stored, self.layout, 1, 1, [])[:2]

    def corrected(self, data: Measurement, threads: int, **options: bool) -> tuple:
        """All that a reconstruction needs: the estimate, its sinogram, and its listed TOF bins."""
        scatter = estimate_scatter(
            data, self.efficiencies, self.mu, PLACEMENT, ENERGY, threads, **options
        )
        sinogram = scatter.sinogram(self.layout, self.efficiencies, threads)
        listed = scatter.at(data.tof.bins, self.layout, sinogram, threads) if data.tof else None
        return scatter, sinogram, listed

    def errors(self, sinogram: np.ndarray) -> tuple[float, float]:
        """The error of the total, and the L2 error in cells of 15 degrees x 19 bins."""
        ours, labelled = _cells(sinogram), self._share * _cells(self._binned(self.labels > 0)[0])
        shape = np.linalg.norm(ours - labelled) / np.linalg.norm(labelled)
        return ours.sum() / labelled.sum() - 1, shape


def _cells(sinogram: np.ndarray) -> np.ndarray:
    views, bins, _ = sinogram.shape
    summed = sinogram.sum(axis=2, dtype=float)[:, : bins // 19 * 19]
    return summed.reshape(12, views // 12, -1, 19).sum(axis=(1, 3))


def with_scatter(data: Measurement, sinogram: np.ndarray, listed: np.ndarray | None) -> Measurement:
    tof = replace(data.tof, background=listed) if data.tof else None
    return replace(data, background=sinogram, tof=tof)


def report(text: str, passed: bool) -> bool:
    print(text + ("" if passed else "   MISSED"), flush=True)
    return passed


def shape(scan: Scan, threads: int) -> list[bool]:
    scatter, sinogram, _ = scan.corrected(scan.data(), threads)
    total, error = scan.errors(sinogram)
    text = (
        f"  total {total:+.1%}, shape {error:.2%}, scale {scatter.scale:.3f}, "
        f"fraction {scatter.fraction:.3f}, {scatter.rounds} rounds"
    )
    return [report(text, abs(total) <= 0.03 and error <= STIR_SHAPE[scan.folder.name])]


def images(scan: Scan, threads: int) -> list[bool]:
    """Region means over the true background, from unscattered events and from corrected ones.

    Without TOF there is also the best that any estimate could do: scatter is drawn from the
    estimate, which is then exact. Any background makes cold regions read higher.
    """
    data, unscattered = scan.data(), scan.data(scan.labels == 0)
    _, sinogram, listed = scan.corrected(data, threads)
    kinds = {"unscattered": unscattered, "corrected": with_scatter(data, sinogram, listed)}
    if not data.tof:
        counts = unscattered.counts + np.random.default_rng(0).poisson(sinogram).astype(np.float32)
        kinds["with exact scatter"] = replace(data, counts=counts, background=sinogram)
    truth = read_image(scan.folder / "decays_per_ml.nii.gz")
    pictures = {"true": truth.data} | {
        kind: reconstruct(own, threads).resampled(truth.data.shape, truth.affine).data
        for kind, own in kinds.items()
    }
    regions = {
        path.name[4:-7]: read_image(path).data > 0 for path in sorted(scan.folder.glob("roi_*"))
    }
    unit, passed = truth.data[regions["background"]].mean(), []
    for name, region in regions.items():
        means = {kind: values[region].mean() / unit for kind, values in pictures.items()}
        best, ours = means["unscattered"], means["corrected"]
        good = abs(ours - best) <= 0.05 * max(best, 1)
        good &= name != "background" or abs(ours - 1) <= 0.03
        text = f"  {name:<11} " + ", ".join(f"{kind} {mean:.3f}" for kind, mean in means.items())
        passed.append(report(text, good))
    return passed


def reconstruct(data: Measurement, threads: int) -> Image:
    """Twelve iterations of `auto`, on 96 x 96 voxels over 384 mm."""
    image = {"shape": [96, 96], "fov_mm": 384}
    keys = SCANNER | {"tof": data.tof is not None}
    request, _ = request_of("benchmark", keys, image, {"algorithm.iterations": 12})
    problem = Problem(request, Dataset(data), threads)
    state, _ = Loop(problem, Checkpoint({}, threads)).run(None)
    return problem.space.image(state.image)


def stress(folder: Path, threads: int, seeds: int) -> None:
    """Root mean squares over several draws, with the size fitted in the tails and in all bins."""
    for name, changes in STRESSES.items():
        scan = Scan(folder, **{"view_mashing": 4} | changes)
        draws = [scan.data(seed=seed) for seed in range(seeds if "share" in changes else 1)]
        text = f"  {name:<32}"
        for label, tails_only in (("tails", True), ("all bins", False)):
            found = [
                scan.errors(scan.corrected(d, threads, tails_only=tails_only)[1]) for d in draws
            ]
            total, error = np.sqrt(np.mean(np.square(found), axis=0))
            text += f"  {label}: total {total:5.1%}, shape {error:5.1%}"
        print(text, flush=True)


def timed(work) -> tuple[float, float]:
    """Seconds on the clock and of CPU, those of child processes included."""

    def now() -> np.ndarray:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu = time.process_time() + children.ru_utime + children.ru_stime
        return np.array([time.perf_counter(), cpu])

    began = now()
    work()
    return tuple(now() - began)


def speed(scan: Scan, threads: int) -> tuple[tuple[float, float], list[bool]]:
    """The whole estimate with compiled kernels, and whether it costs less than reconstruction."""
    data = scan.data()
    corrected = with_scatter(data, *scan.corrected(data, threads)[1:])
    ours = timed(lambda: scan.corrected(data, threads))
    after = timed(lambda: reconstruct(corrected, threads))
    text = "  estimate {:.2f} s ({:.2f} s of CPU), reconstruction {:.1f} s ({:.1f} s)"
    return ours, [report(text.format(*ours, *after), ours[0] <= after[0])]


def stir(scan: Scan, programs: Path, threads: int, rounds: int) -> tuple[float, float]:
    """Time STIR's `estimate_scatter` on the same scan, and print how near it comes."""
    layout, grid = scan.layout, default_grid(scan.layout)
    env = os.environ | {"OMP_NUM_THREADS": str(threads)}
    for config in programs.parent.glob("share/STIR-*/config"):
        env.setdefault("STIR_CONFIG_DIR", str(config))
    sinograms = {
        "counts": scan.data().counts,
        "acf": 1 / scan.attenuation,
        "norm": np.broadcast_to(scan.efficiencies.min() / scan.efficiencies, layout.shape),
        "randoms": np.zeros(layout.shape, np.float32),
    }
    filters = {"mask_filter": _gaussian(20, 20, 15), "image_filter": _gaussian(15, 15, 15)}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, values in sinograms.items():
            write_sinogram(folder / f"{stem}.hs", layout, PLACEMENT, [values])
            _add_energy(folder / f"{stem}.hs")
        mu = scan.mu.resampled(grid.shape, PLACEMENT.affine(grid))
        write_image(folder / "mu.hv", Image(10 * mu.data, mu.affine), PLACEMENT)
        for file, text in STIR_FILES.items():
            (folder / file).write_text(text.format(rounds=rounds, **filters))

        def run() -> None:
            command = [programs.resolve() / "estimate_scatter", "scatter.par"]
            done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
            if done.returncode:
                sys.exit(done.stdout[-2000:] + done.stderr[-2000:])

        seconds = timed(run)
        stored = read_sinogram_header(folder / f"scatter_{rounds}.hs")
        total, error = scan.errors(open_sinogram(stored, stored.layout, "scatter").block())
    print(f"  STIR, {rounds} rounds: total {total:+.1%}, shape {error:.2%}")
    return seconds


def _gaussian(*fwhm_mm: float) -> str:
    widths = [
        f"{axis}-dir filter FWHM (in mm) := {w}" for axis, w in zip("xyz", fwhm_mm, strict=True)
    ]
    name = "Separable Gaussian Filter Parameters :="
    return "\n".join([name, *widths, f"END {name}"])


def _add_energy(header: Path) -> None:
    end = "End scanner parameters :="
    before, found, after = header.read_text().partition(end)
    assert found
    header.write_text(
        f"{before}Energy resolution := {ENERGY.resolution}\nReference energy (in keV) := 511\n"
        f"{end}\nnumber of energy windows := 1\n"
        f"energy window lower level[1] := {ENERGY.low_kev}\n"
        f"energy window upper level[1] := {ENERGY.high_kev}{after}"
    )


def main() -> None:
    parts = "shape", "images", "stress", "speed"
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    for part in parts:
        parser.add_argument(f"--{part}", action="store_true")
    parser.add_argument("--stir", type=Path, metavar="BIN")
    parser.add_argument("--stir-rounds", type=int, default=5)
    parser.add_argument("--scans", nargs="+", choices=STIR_SHAPE, default=[*STIR_SHAPE])
    parser.add_argument("--tof", nargs="+", choices=["no", "yes"], default=["no", "yes"])
    parser.add_argument("--seeds", type=int, default=3, help="draws of each thinned scan")
    parser.add_argument("--threads", type=int, default=2)
    given = parser.parse_args()
    chosen = {part for part in parts if getattr(given, part)} | ({"speed"} if given.stir else set())
    chosen, threads, passed = chosen or set(parts), given.threads, []
    for name in given.scans:
        for tof in given.tof if chosen - {"stress"} else ():
            print(f"{name}, TOF: {tof}", flush=True)
            scan = Scan(given.data / name, tof=tof == "yes")
            passed += shape(scan, threads) if "shape" in chosen else []
            passed += images(scan, threads) if "images" in chosen else []
            if "speed" in chosen:
                ours, cheaper = speed(scan, threads)
                passed += cheaper
                if given.stir and tof == "no":
                    clock, cpu = stir(scan, given.stir, threads, given.stir_rounds)
                    text = f"  STIR {clock:.0f} s ({cpu:.0f} s of CPU): {clock / ours[0]:.0f} times"
                    text += f" as long ({cpu / ours[1]:.0f} times the CPU)"
                    passed.append(report(text, clock >= 20 * ours[0]))
        if "stress" in chosen:
            print(f"{name}, under stress", flush=True)
            stress(given.data / name, threads, given.seeds)
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
