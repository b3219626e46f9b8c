"""Forward plus back projection on the full D710, beside libparallelproj."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

import sdprecon
from benchmarks import internals
from benchmarks.bench import THREADS, Bench, Row, Rows
from benchmarks.figures import difference
from benchmarks.parallelproj import Parallelproj
from benchmarks.timing import median_seconds, timed

Lines = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The view, the bin and the plane of each line."""

Pair = tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]
"""A forward projection and its transpose."""

_SUBSETS, _RANDOM_FRACTION = 24, 0.25


class _Scan:
    """An elliptic body off the centre, with 300 single voxels that are 50 times as hot."""

    def __init__(self, bench: Bench) -> None:
        small = {"detectors": 96, "bins": 63, "views": 48, "rings": 4}
        self.bench, self.scanner = bench, {"preset": "d710"} | bench.size({}, small)
        self.section = {"shape": bench.size(256, 32), "fov_mm": 700}
        self.layout = internals.layout_of(self.scanner | {"tof": True})
        self.grid = grid = internals.grid_of(self.scanner, self.section)
        self.random = np.random.default_rng(0)
        body = np.hypot((grid.axis_mm(0)[:, None] - 15) / 190, (grid.axis_mm(1) + 20) / 130) < 1
        self.image = np.repeat(body[..., None], grid.shape[2], axis=2).astype(np.float32)
        self.image.ravel()[self.random.choice(np.flatnonzero(self.image), 300)] = 50

    def end_points(self, lines: Lines) -> list[np.ndarray]:
        layout, (view, radial, plane), ends = self.layout, lines, []
        phi, s = layout.angles()[view], layout.radial_mm()[radial]
        slope = layout.slopes()[radial, layout.segment_of_plane()[plane]]
        for side in (-1, 1):
            t = side * layout.half_chord_mm()[radial]
            x, y = s * np.cos(phi) + t * np.sin(phi), s * np.sin(phi) - t * np.cos(phi)
            ends.append(np.stack([x, y, layout.axial_mm()[plane] - t * slope], 1, dtype=np.float32))
        return ends

    def draw(self, views: np.ndarray, total: float) -> tuple[Lines, np.ndarray]:
        """The sorted lines and TOF bins that so many trues and randoms fall in."""
        layout, tof, random = self.layout, self.layout.tof, self.random
        projector = sdprecon.Projector(self.scanner, self.section, threads=THREADS)
        mean = np.maximum(projector.forward(self.image, views), 0)
        counts = random.poisson(mean * (total * (1 - _RANDOM_FRACTION) / mean.sum()))
        sampler = internals.PositionSampler(layout, self.grid, self.image)
        size, found = mean[0].size * tof.bins, []
        for view, trues in zip(views, counts, strict=True):
            offset_mm = random.normal(sampler.draw(view, trues, random), tof.sigma_mm)
            bins = np.clip(offset_mm / tof.bin_mm + tof.bins / 2, 0, tof.bins - 1).astype(int)
            events = np.repeat(np.arange(trues.size), trues.ravel()) * tof.bins + bins
            randoms = random.integers(size, size=int(total * _RANDOM_FRACTION / len(views)))
            found.append(view * size + np.union1d(events, randoms))
        *lines, tof_bin = np.unravel_index(np.concatenate(found), (*layout.shape, tof.bins))
        return tuple(lines), tof_bin

    def compare(
        self,
        pairs: Sequence[Pair],
        lines: Lines,
        tof_bins: np.ndarray | None,
        rounds: int,
        scale: float = 1,
    ) -> Row:
        """Ours is timed before and after the rival. A second pair is ours on one thread."""
        image, (forward, back) = self.image, pairs[0]
        values = forward(image) * np.float32(scale)
        # The rival skips lines whose value is zero; in a reconstruction with a background none is.
        weights = np.maximum(values, 0) + np.float32(0.1 * values.mean())
        turns = [lambda pair=pair: (pair[0](image), pair[1](weights)) for pair in pairs]
        before = median_seconds(turns, rounds)
        if library := self.bench.parallelproj:
            rival = Parallelproj(library, self.layout, self.grid, self.end_points(lines), tof_bins)
            theirs, their_seconds = timed(lambda: (rival.forward(image), rival.back(weights)))
        seconds, *alone = np.mean([before, median_seconds(turns, rounds)], axis=0)
        row = {"Data": "Non-TOF" if tof_bins is None else "TOF", "Lines": values.size}
        row["Ours, ms"] = 1000 * seconds
        if library:
            row["libparallelproj, ms"] = 1000 * their_seconds
            row["Times as fast"] = their_seconds / seconds
            row["Difference, forward"] = difference(values, theirs[0])
            row["Difference, back"] = difference(back(weights) * scale, theirs[1])
        if alone:
            row["Two threads over one"] = alone[0] / seconds
        return row


def of_a_cylinder(bench: Bench) -> Rows:
    """One of 24 subsets: every line, and the TOF bins that a scan of 4e7 counts fills."""
    scan, rounds = _Scan(bench), bench.size(5, 1)
    layout, views = scan.layout, np.arange(5, scan.layout.views, _SUBSETS)

    def pairs(make: Callable) -> list[Pair]:
        projectors = [make(threads=threads) for threads in (THREADS, 1)]
        return [(partial(p.forward, views=views), partial(p.back, views=views)) for p in projectors]

    view, radial, plane = np.indices((len(views), *layout.shape[1:])).reshape(3, -1)
    plain = pairs(partial(sdprecon.Projector, scan.scanner, scan.section))
    yield scan.compare(plain, (views[view], radial, plane), None, rounds)

    lines, tof_bin = scan.draw(views, bench.size(4e7, 2e5) / _SUBSETS)
    paths = np.arange(layout.views * layout.bins + 1)
    starts = np.searchsorted(lines[0] * layout.bins + lines[1], paths)
    bins = internals.TofBins(starts, lines[2].astype(np.uint16), tof_bin.astype(np.uint16))
    sparse = pairs(partial(internals.TofProjector, layout, scan.grid, bins))
    yield scan.compare(sparse, lines, tof_bin, rounds)


def of_any_lines(bench: Bench) -> Rows:
    """A million events in random order, given only by their end points."""
    scan = _Scan(bench)
    tof, grid = scan.layout.tof, {"shape": scan.grid.shape, "voxel_mm": scan.grid.voxel_mm}
    lines, tof_bin = scan.draw(np.arange(scan.layout.views), bench.size(1e6, 1e4))
    order = scan.random.permutation(len(tof_bin))
    lines, tof_bin = tuple(part[order] for part in lines), tof_bin[order]
    # Rounding the times to bins widens the response. The rival's bins count towards the second end.
    times = {
        "tof_ps": -internals.bin_centres_mm(tof)[tof_bin] / internals.MM_PER_PS,
        "fwhm_ps": np.hypot(tof.fwhm_ps, tof.bin_ps * internals.FWHM_PER_SIGMA / np.sqrt(12)),
    }
    make = partial(sdprecon.Projector.from_lines, *scan.end_points(lines), grid, threads=THREADS)
    for options, bins, scale in (({}, None, 1), (times, tof_bin, tof.bin_mm)):
        ours = make(**options)
        row = scan.compare([(ours.forward, ours.back)], lines, bins, 1, scale)
        yield row | {"Our sorting, done once, ms": 1000 * timed(partial(make, **options))[1]}
