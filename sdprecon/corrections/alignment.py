"""Checks that an attenuation map is aligned with the emission data.

There are two tests, and each looks for a shift or mirroring of the map that would remove the
mismatch. Neither projects anything.

The outline test: activity lies in matter, so a line with many counts must cross the map.

The inside test is the zeroth consistency condition of the Radon transform. Once corrected for
attenuation, every view of a slab adds up to the same activity. This finds misplaced lungs within an
outline that fits. Scatter and gaps also make views differ, so a difference counts only if a move of
the map removes it.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from sdprecon.corrections.map_sample import Move, Sample, take_sample
from sdprecon.model.measurement import Measurement

_MUCH_OUTSIDE = 0.2  # of the counts
_LEAST_GAIN = 0.015  # of the counts, which a move must bring onto the map
_UNEVEN = 0.06  # the spread of the views' totals; a third of unmodelled scatter makes half of this
_LEAST_BROAD = 0.4  # of the counts
_SIGMAS = 5
_FEWEST_VIEWS = 8


@dataclass(frozen=True)
class Misfit:
    """What contradicts a map, and the moves that would each mend it, best first.

    `outside` is the share of the counts that miss the map, and `spread` is the relative standard
    deviation of the corrected views' totals. Only that of the test which failed is above 0.
    """

    moves: tuple[Move, ...]
    outside: float = 0.0
    spread: float = 0.0


def find_misfit(data: Measurement, survival: np.ndarray) -> Misfit | None:
    """Compare the counts with a map's `survival`, and return None if they do not contradict it.

    `survival` has the sinogram's shape, and `data.factors` includes it.
    """
    sample = take_sample(data, survival)
    # Point sources may lie in air, and a move could even out a few of them by chance.
    if sample is None or sample.share.sum() < _LEAST_BROAD:
        return None
    return _outline_misfit(sample) or _inside_misfit(sample)


def _mirrors(sample: Sample) -> list[Move]:
    axes = range(3 if sample.mu_integral.shape[2] > 1 else 2)
    return [Move(flips) for count in (1, 2) for flips in itertools.combinations(axes, count)]


def _best(left: dict[Move, float], before: float) -> tuple[Move, ...]:
    """The moves whose remaining mismatch is nearly as low as that of the best one."""
    ranked = sorted(left, key=left.__getitem__)
    return tuple(move for move in ranked if left[move] <= 0.9 * left[ranked[0]] + 0.1 * before)


def _outside(sample: Sample, move: Move) -> float:
    """The share of the counts that would miss the map after a move."""
    missed = 1 - sample.moved(sample.matter, move)
    return float(np.vdot(sample.share, missed))


def _outline_misfit(sample: Sample) -> Misfit | None:
    outside = _outside(sample, Move())
    if outside < _LEAST_GAIN:
        return None
    variance = sample.counts * (sample.broad / sample.net.sum()) ** 2
    left = {}
    width_mm = np.ptp(sample.radial_mm)
    field_mm = width_mm, width_mm, sample.slab_mm * sample.mu_integral.shape[2]
    for move in (*_mirrors(sample), _best_shift(sample, outside)):
        after = _outside(sample, move)
        changed = np.abs(sample.moved(sample.matter, move) - sample.matter)
        noise = np.vdot(variance, changed) ** 0.5
        # A long shift that gains little has only moved the map onto the scatter.
        least = max(_LEAST_GAIN, 0.35 * float(np.linalg.norm(np.divide(move.shift_mm, field_mm))))
        if outside - after > max(least, outside / 2, _SIGMAS * noise):
            left[move] = after
    # With no move to confirm it, a finding needs twice the margin over noise.
    if left or outside > _MUCH_OUTSIDE + 2 * _SIGMAS * np.vdot(variance, 1 - sample.matter) ** 0.5:
        return Misfit(_best(left, outside), outside=min(outside, 1.0))
    return None


def _best_shift(sample: Sample, outside: float) -> Move:
    """Search from coarse steps to fine. Of shifts that do equally well, the shortest wins."""
    reach, slabs = np.abs(sample.radial_mm).max(), sample.mu_integral.shape[2]

    def cost(shift: tuple[float, float, float]) -> float:
        return _outside(sample, Move((), shift)) + 0.05 * outside * np.linalg.norm(shift) / reach

    x = y = z = 0.0
    for step in reach / 3 / 2.0 ** np.arange(6):
        steps = step * np.arange(-2, 3) if step > reach / 4 else step * np.arange(-1, 2)
        x, y, z = min(((x + dx, y + dy, z) for dx in steps for dy in steps), key=cost)
        along = sample.slab_mm * np.arange(1 - slabs, slabs)
        # A long shift would spread one end slab over all the others, and so prove little.
        x, y, z = min(((x, y, dz) for dz in along[np.abs(along) <= 0.7 * along[-1]]), key=cost)
    return Move((), (float(x), float(y), float(z)))


def _inside_misfit(sample: Sample) -> Misfit | None:
    views, _, slabs = sample.mu_integral.shape
    if views < _FEWEST_VIEWS:
        return None
    steps = [step for step in range(-(slabs // 2), slabs // 2 + 1) if step]
    shifts = {Move((), (0.0, 0.0, step * sample.slab_mm)): step for step in steps}
    held = (sample.share * sample.matter).sum(axis=(0, 1))
    present, left, spread = _totals(sample, Move()), {}, 0.0
    for move in (*_mirrors(sample), *shifts):
        # Nothing is known of the map that a shift would bring in at one end.
        step = shifts.get(move, 0)
        known = slice(max(step, 0), slabs + min(step, 0))
        if held[known].sum() < _LEAST_BROAD:
            continue
        before, noise = _unevenness(present[..., known])
        if before > max(_UNEVEN**2, _SIGMAS * noise):
            after, other_noise = _unevenness(_totals(sample, move)[..., known])
            if after < before / 4 and before - after > _SIGMAS * other_noise:
                left[move], spread = max(after, 0) / before, max(spread, before**0.5)
    best = _best(left, 1)
    shift = [move for move in best if not move.flips][:1]
    return Misfit((*(m for m in best if m.flips), *shift), spread=spread) if best else None


def _totals(sample: Sample, move: Move) -> np.ndarray:
    """Each view's corrected total after a move, and its variance, as (2, views, slabs)."""
    live = sample.efficiency > 0
    correction = np.exp(sample.moved(sample.mu_integral, move))
    weights = correction / np.where(live, sample.efficiency, np.inf)
    weights *= np.gradient(sample.radial_mm)[:, None]
    return np.array([(sample.net * weights).sum(axis=1), (sample.counts * weights**2).sum(axis=1)])


def _unevenness(totals: np.ndarray) -> tuple[float, float]:
    """The totals' relative variance over views, less what noise explains, and its own error."""
    values, variance = totals
    scale = np.mean(values.mean(axis=0) ** 2)
    if not scale > 0:
        return np.inf, np.inf
    excess = values.var(axis=0, ddof=1).mean() - variance.mean()
    return float(excess / scale), float(np.sqrt(2 * np.mean(variance**2) / variance.size) / scale)
