"""Randoms from delayeds, against known singles rates and against measured delayeds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdprecon.config.scanner import ScannerSection
from sdprecon.corrections.randoms import randoms_from_singles, smooth_delayeds
from sdprecon.geometry.detectors import Gaps, plane_table

RING = {"detectors": 96, "radius_mm": 100, "bins": 55, "ring_pitch_mm": 4}
LAYOUTS = {
    "2D": {},
    "span 1": {"rings": 12},
    "direct planes": {"rings": 12, "max_ring_difference": 0},
    "span 2": {"rings": 12, "span": 2, "segment_order": "positive-first"},
    "span 5, mashed": {"rings": 12, "span": 5, "view_mashing": 2, "max_ring_difference": 9},
    "unevenly mashed": {"rings": 3, "views": 19},
}


def layout_of(**keys):
    return ScannerSection(**RING | keys).layout()


def true_randoms(layout, singles):
    """Every ordered pair of crystals, put into its bin by the rule for events."""
    count, table, out = layout.scanner.detectors, plane_table(layout), np.zeros(layout.shape)
    d1, r1, d2, r2 = np.indices(singles.shape * 2).reshape(4, -1)
    signed = (d1 - d2) % count - count // 2
    view, radial, plane = (d1 - signed // 2) % count, signed + layout.bins // 2, table[r1, r2]
    kept = (view < count // 2) & (radial >= 0) & (radial < layout.bins) & (plane >= 0)
    places = view[kept] * layout.views // (count // 2), radial[kept], plane[kept]
    np.add.at(out, places, (singles[d1, r1] * singles[d2, r2])[kept])
    return out


def singles_of(layout, spread=0.15):
    """A source off the centre and beyond one end, blocks with gaps, and unequal crystals."""
    d, r = np.indices((layout.scanner.detectors, layout.scanner.rings))
    smooth = (1 + 0.3 * np.cos(2 * np.pi * d / len(d) + 1)) * (1 + 0.05 * r)
    blocks = np.array([0, 0.8, 1, 1.1, 1.1, 1.1, 1, 0.8])[d % 8] * (r != 5)
    return smooth * blocks * np.random.default_rng(1).lognormal(0, spread, d.shape)


def estimates(layout, mean, total, seed=0):
    mean = mean * (total / mean.sum())
    delayeds = np.random.default_rng(seed).poisson(mean).astype(np.float32)
    randoms = randoms_from_singles(delayeds.copy(), mean > 0, layout, 1)
    return mean, randoms, smooth_delayeds(delayeds, mean > 0)


def error(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("name", LAYOUTS)
def test_many_delayeds_give_each_crystals_own_rate(name):
    layout = layout_of(**LAYOUTS[name])
    truth, randoms, smoothed = estimates(layout, true_randoms(layout, singles_of(layout)), 1e8)
    assert error(randoms, truth) < (0.06 if layout.views < 48 else 0.01)
    assert error(smoothed, truth) > 0.12


@pytest.mark.parametrize("name", LAYOUTS)
def test_few_delayeds_give_smooth_randoms_without_bias(name):
    layout = layout_of(**LAYOUTS[name])
    mean = true_randoms(layout, singles_of(layout, spread=0))
    truth, randoms, smoothed = estimates(layout, mean, 20_000)
    assert error(randoms, truth) < min(0.2, 0.7 * error(smoothed, truth))
    assert randoms.sum() == pytest.approx(20_000, rel=0.02)
    assert (randoms[truth > 0] > 0).all()
    assert not randoms[truth == 0].any()


def test_equal_crystals_stay_equal_although_their_fan_sums_are_noisy():
    layout = layout_of(rings=12, span=3)
    truth, randoms, _ = estimates(layout, true_randoms(layout, np.ones((96, 12))), 5000)
    assert error(randoms, truth) < 0.05  # a crystal has 9 counts, so plain fan sums give 0.3


def test_views_bins_and_planes_that_singles_cannot_explain_are_followed():
    layout = layout_of(rings=6, span=2, views=19)
    mean = np.ones(layout.shape) * (2 - np.linspace(-1, 1, layout.bins) ** 2)[:, None]
    truth, randoms, _ = estimates(layout, mean, 1e6)
    assert error(randoms, truth) < 0.03


@given(st.integers(0, 2**32), st.sampled_from([0, 1, 3, 100, 10**7]), st.sampled_from([*LAYOUTS]))
@pytest.mark.slow
def test_any_delayeds_keep_their_total_in_the_live_bins(seed, total, name):
    layout, random = layout_of(**LAYOUTS[name]), np.random.default_rng(seed)
    live = random.random(layout.shape) < random.choice([0.01, 0.8, 1])
    delayeds = np.zeros(layout.shape, np.float32)
    spots = random.choice(np.flatnonzero(live), random.choice([1, 5, 1000]))
    np.add.at(delayeds.reshape(-1), spots, random.multinomial(total, [1 / len(spots)] * len(spots)))
    delayeds[~live] = 7
    one, two = (randoms_from_singles(delayeds.copy(), live, layout, n) for n in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert one.sum(dtype=float) == pytest.approx(total, rel=1e-4)
    assert one.min() >= 0
    assert not one[~live].any()


def test_known_gaps_show_in_merged_bins_however_few_the_delayeds():
    layout, gaps = layout_of(**LAYOUTS["span 5, mashed"]), Gaps(8, 4)
    truth = true_randoms(layout, gaps.live(layout.scanner).T.astype(float))
    truth *= 500 / truth.sum()
    delayeds = np.random.default_rng(0).poisson(truth).astype(np.float32)
    known, unknown = (
        randoms_from_singles(delayeds.copy(), truth > 0, layout, 1, own) for own in (gaps, None)
    )
    assert error(known, truth) < 0.12 < 0.25 < error(unknown, truth)


def held_out_gain(layout, events, live):
    """By how much the log-likelihood of one half of the events exceeds that under smoothing."""
    fitted, held = np.array_split(np.random.default_rng(0).permutation(events), 2)
    delayeds = np.zeros(layout.shape, np.float32)
    np.add.at(delayeds.reshape(-1), fitted, 1)
    new = randoms_from_singles(delayeds.copy(), live, layout, 1).reshape(-1)[held]
    old = smooth_delayeds(delayeds, live).reshape(-1)[held]
    return np.log(new / np.maximum(old, 0.1 * new)).sum()  # smoothing is forgiven its zeros


@pytest.mark.parametrize(
    ("rings", "least"), [(1, 50), pytest.param(64, 2500, marks=pytest.mark.slow)]
)
def test_measured_delayeds_are_predicted_better_than_by_smoothing(shared_data, rings, least):
    mmr = {"detectors": 504, "radius_mm": 335, "bins": 344}
    axial = {"rings": 64, "span": 11, "max_ring_difference": 60} if rings > 1 else {}
    layout = layout_of(**mmr, **axial)
    events = np.load(shared_data / "mmr-norm/stir_span11.npz")["delayeds"] // (837 // layout.planes)
    gaps = np.load(shared_data / "mmr-listmode/gap_mask_2d_derived.npy")[:, :, None]
    assert held_out_gain(layout, events, np.broadcast_to(gaps > 0, layout.shape)) > least
