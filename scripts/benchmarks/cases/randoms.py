"""Randoms from delayeds, against known singles rates and against measured delayeds."""

import numpy as np

from benchmarks import internals
from benchmarks.bench import THREADS, Bench, Rows
from benchmarks.figures import difference


def _simulated_error(layout_name: str, total: float) -> float:
    truths = internals.from_tests("corrections/test_randoms.py")
    layout = truths.layout_of(**truths.LAYOUTS[layout_name])
    mean = truths.true_randoms(layout, truths.singles_of(layout))
    mean *= total / mean.sum()
    delayeds = np.random.default_rng(0).poisson(mean).astype(np.float32)
    return difference(internals.randoms_from_singles(delayeds, mean > 0, layout, THREADS), mean)


def _measured_gain(bench: Bench) -> float:
    """The log-likelihood of half of an mMR's delayeds, over that if its crystals were equal."""
    axial = bench.size({"rings": 64, "span": 11, "max_ring_difference": 60}, {})
    scanner = {"detectors": 504, "radius_mm": 335, "bins": 344, "ring_pitch_mm": 4.0625}
    layout = internals.layout_of(scanner | axial)
    with np.load(bench.data / "mmr-norm" / "stir_span11.npz") as stored:
        events = stored["delayeds"] // (837 // layout.planes)
    fitted, held = np.array_split(np.random.default_rng(0).permutation(events), 2)
    live = np.load(bench.data / "mmr-listmode" / "gap_mask_2d_derived.npy") > 0
    delayeds = np.zeros(layout.shape, np.float32)
    np.add.at(delayeds.reshape(-1), fitted, 1)
    everywhere = np.broadcast_to(live[:, :, None], layout.shape)
    ours = internals.randoms_from_singles(delayeds, everywhere, layout, THREADS).reshape(-1)[held]
    planes = internals.plane_table(layout)
    ring_pairs = np.bincount(planes[planes >= 0])
    equal = ring_pairs[held % layout.planes] * len(fitted) / (ring_pairs.sum() * live.sum())
    return float(np.log(ours / equal).sum())


def errors(bench: Bench) -> Rows:
    for name, total in (("span 1", 2e4), ("span 1", 1e6), ("span 1", 1e8), ("span 5, mashed", 1e8)):
        figure = f"Simulated, {name}: the relative L2 error with {total:,.0f} delayeds"
        yield {"Figure": figure, "Value": _simulated_error(name, total)}
    figure = "Measured: the gain in log-likelihood over equal crystals"
    yield {"Figure": figure, "Value": _measured_gain(bench)}
