"""The estimate of scatter, against Monte Carlo scans whose true scatter is known."""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import sdprecon
from benchmarks import stir
from benchmarks.bench import THREADS, Bench, Rows, Settings
from benchmarks.commands import describe
from benchmarks.figures import difference
from benchmarks.internals import read_image
from benchmarks.monte_carlo import MonteCarlo
from benchmarks.scans import labelled
from benchmarks.timing import timed

_STIR_SHAPE = {"cylinder": 0.023, "torso": 0.026}  # the errors of STIR 6.4, as goals
_STRESSES: dict[str, tuple[float, float, Settings]] = {  # the share, the randoms and the binning
    "All events": (1, 0, {}),
    "2 % of the events": (0.02, 0, {}),
    "2 % of the events, and twice as many randoms": (0.02, 2, {}),
    "0.2 % of the events, and as many randoms": (0.002, 1, {}),
    "153 radial bins, which is about the torso's width": (1, 0, {"bins": 153}),
    "115 radial bins, which is less than its width": (1, 0, {"bins": 115}),
    "Span 11 and 36 views": (1, 0, {"span": 11, "view_mashing": 8}),
}


class _Scan(MonteCarlo):
    """A scan in one layout, which can be read and reconstructed with any events and terms."""

    def __init__(self, bench: Bench, name: str, tof: bool = False, **binning: int) -> None:
        super().__init__(bench, name)
        self.work, self.section = bench.folder, self.scanner(tof) | binning
        self._iterations = bench.size(12, 2)

    def file(self, chosen: np.ndarray | slice = slice(None), **changes: Any) -> Path:
        """Describe the chosen events. A change may be an array, or None to leave a term out."""
        terms = self.terms(self.work / "events.npy", self.events[chosen])
        for key, value in changes.items():
            if isinstance(value, np.ndarray):
                np.save(self.work / f"{key}.npy", value)
                terms |= {key: f"{key}.npy", "axes": ["view", "bin", "plane"]}
            else:
                terms[key] = value
        terms = {key: value for key, value in terms.items() if value is not None}
        path = self.work / "scan.yaml"
        return describe(path, scanner=self.section, image=self.image, input=terms)

    def read(self, chosen: np.ndarray | slice = slice(None), **changes: Any) -> Any:
        return sdprecon.open_dataset(self.file(chosen, **changes), threads=THREADS)

    def reconstruct(self, file: Path) -> sdprecon.Run:
        settings, out = {"algorithm.iterations": self._iterations}, self.work / "run"
        return sdprecon.reconstruct(file, settings=settings, out=out, force=True, threads=THREADS)

    def cells(self, sinogram: np.ndarray) -> np.ndarray:
        """The sums over all planes, 15 degrees and 19 bins of the D710."""
        (views, bins, _), width = sinogram.shape, 19 // self.merged
        summed = sinogram.sum(axis=2, dtype=float)[:, : bins // width * width]
        return summed.reshape(12, views // 12, -1, width).sum(axis=(1, 3))

    def true_cells(self) -> np.ndarray:
        return self.cells(self.read(self.scattered, attenuation_map=None).counts)

    def errors(self, scatter: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
        """The errors of the total and of the shape."""
        ours = self.cells(scatter)
        return ours.sum() / truth.sum() - 1, difference(ours, truth)


def errors(bench: Bench) -> Rows:
    for name, tof in product(_STIR_SHAPE, (False, True)):
        scan = _Scan(bench, name, tof)
        truth = scan.true_cells()
        total, shape = scan.errors(scan.read(scatter="estimate").background, truth)
        claim = f"{labelled(name, tof)}: the total within 3 %, and the shape as near as STIR's"
        bench.goal(abs(total) <= 0.03 and shape <= _STIR_SHAPE[name], claim)
        yield {
            "Scan": labelled(name, tof),
            "Scattered events, %": 100 * scan.scattered.mean(),
            "Error of the total, %": 100 * total,
            "Error of the shape, %": 100 * shape,
            "The events' noise, %": 100 * np.sqrt(truth.sum()) / np.linalg.norm(truth),
        }


def _region_means(scan: _Scan, tof: bool) -> dict[str, dict[str, float]]:
    """Without TOF there is also the best case, in which the scatter is drawn from the estimate."""

    def means(file: Path) -> dict[str, float]:
        return scan.region_means(scan.reconstruct(file).image())

    kinds = {
        "Unscattered": means(scan.file(~scan.scattered)),
        "Corrected": means(scan.file(scatter="estimate")),
    }
    if not tof:
        scatter, counts = (
            scan.read(scatter="estimate").background,
            scan.read(~scan.scattered).counts,
        )
        counts = counts + np.random.default_rng(0).poisson(scatter).astype(np.float32)
        kinds["Exact"] = means(scan.file(events=None, counts=counts, scatter=scatter))
    return kinds


def images(bench: Bench) -> Rows:
    for name in bench.size(("cylinder", "torso"), ("torso",)):
        scan = _Scan(bench, name)
        columns = {"True": scan.region_means(scan.truth())}
        for tof in (False, True):
            kinds = _region_means(_Scan(bench, name, tof), tof)
            columns |= {labelled(kind, tof): means for kind, means in kinds.items()}
            for region, ours in kinds["Corrected"].items():
                best, where = kinds["Unscattered"][region], labelled(f"{name}, {region}", tof)
                near = abs(ours - best) <= 0.05 * max(best, 1)
                bench.goal(near, f"{where}: within 5 % of the background or the unscattered mean")
                if region == "background":
                    bench.goal(abs(ours - 1) <= 0.03, f"{where}: within 3 % of the truth")
        for region in columns["True"]:
            yield {"Region": f"{name}, {region}"} | {k: v[region] for k, v in columns.items()}


def under_stress(bench: Bench) -> Rows:
    """The torso with fewer events, with randoms, and in smaller sinograms."""
    for name, (share, randoms, binning) in list(_STRESSES.items())[:: bench.size(1, 2)]:
        if bench.quick:
            binning = {"bins": binning["bins"] // 3} if "bins" in binning else {}
        scan = _Scan(bench, "torso", **{"view_mashing": 4} | binning)
        truth, found = share * scan.true_cells(), []
        for seed in range(bench.size(3, 1) if share < 1 else 1):
            random = np.random.default_rng(seed)
            data = scan.read(random.random(len(scan.events)) < share, attenuation_map=None)
            mean = data.factors * np.float32(randoms * data.counts.sum() / data.factors.sum())
            counts = data.counts + random.poisson(mean).astype(np.float32)
            data = scan.read(events=None, counts=counts, randoms=mean, scatter="estimate")
            found.append(scan.errors(data.background - mean, truth))
        total, shape = 100 * np.sqrt(np.mean(np.square(found), axis=0))
        yield {"Data": name, "Error of the total, %": total, "Error of the shape, %": shape}


def _stir_estimate(bench: Bench, scan: _Scan) -> tuple[np.ndarray, float]:
    data, efficiencies = scan.read(), scan.read(attenuation_map=None).factors
    stir.write_sinograms(
        bench.folder,
        scan.section,
        counts=data.counts,
        acf=efficiencies / data.factors,
        norm=efficiencies.min() / efficiencies,
        randoms=data.background,
    )
    grid = sdprecon.Projector(scan.section)
    mu = read_image(scan.map).resampled(grid.image_shape, grid.affine)
    stir.write_image(bench.folder / "mu.hv", sdprecon.Image(mu.data, mu.affine))
    seconds = stir.run(bench, "estimate_scatter", "scatter.par").seconds
    return stir.read_sinogram(bench.folder / "scatter_5.hs"), seconds


def _estimate_seconds(scan: _Scan) -> float:
    """The time to read the scan with the estimate, less that without it."""
    reads = (partial(scan.read, scatter=scatter) for scatter in ("estimate", None))
    with_estimate, without = (timed(read)[1] for read in reads)
    return with_estimate - without


def speed(bench: Bench) -> Rows:
    """The estimate for the torso, beside the reconstruction that follows, and beside STIR's."""
    for tof in bench.size((True, False), (False,)):
        scan, name = _Scan(bench, "torso", tof), labelled("sdprecon", tof)
        truth, run = scan.true_cells(), scan.reconstruct(scan.file(scatter="estimate"))
        total, shape = scan.errors(scan.read(scatter="estimate").background, truth)
        seconds = np.median([_estimate_seconds(scan) for _ in range(bench.size(3, 1))])
        solving = run.record["final"]["seconds"]
        bench.goal(seconds <= solving, f"{name}: the estimate takes less time than the solver")
        yield {
            "Program": name,
            "Seconds": seconds,
            "The solver that follows, s": solving,
            "Error of the total, %": 100 * total,
            "Error of the shape, %": 100 * shape,
        }
    if bench.stir:
        scatter, theirs = _stir_estimate(bench, scan)
        total, shape = scan.errors(scatter, truth)
        bench.goal(theirs >= 20 * seconds, "the estimate is 20 times as fast as STIR's")
        yield {
            "Program": "STIR's `estimate_scatter`",
            "Seconds": theirs,
            "Error of the total, %": 100 * total,
            "Error of the shape, %": 100 * shape,
            "Times as long": theirs / seconds,
        }
