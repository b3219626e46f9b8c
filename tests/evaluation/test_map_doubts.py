"""The check of a map against the counts, on sinograms of ellipses that are worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from scan_reading import dataset_from

from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.evaluation.fit.modelled import Modelled, sample
from sdprecon.evaluation.fit.verdict import map_doubts
from sdprecon.geometry.grid import Placement
from sdprecon.model.measurement import Measurement

LAYOUT = ScannerSection(
    detectors=400, radius_mm=420, views=24, bins=121, bin_size_mm=5, rings=12, ring_pitch_mm=12,
    max_ring_difference=0,
).layout()  # fmt: skip
WATER = 0.0096
# Each part is (x, y, half width, half height, first z, last z, value).
BODY = [(0, 0, 160, 110, -999, 999, 1)]
LUNGS = [(x, -5, 55, 70, 0, 999, -0.75) for x in (-70, 70)]
HEAD = [(30, -25, 70, 90, -999, 20, 1)]
TABLE = [(0, 150, 200, 8, -999, 999, 1)]


def integrals(parts, shift=(0, 0, 0), signs=(1, 1, 1), scale=1):
    phi, s = LAYOUT.angles()[:, None, None], LAYOUT.radial_mm()[:, None]
    z, total = (LAYOUT.axial_mm() - shift[2]) * signs[2], np.zeros(LAYOUT.shape)
    for *sizes, first, last, value in parts:
        x, y, a, b = np.multiply(sizes, scale)
        miss = s - (x * signs[0] + shift[0]) * np.cos(phi) - (y * signs[1] + shift[1]) * np.sin(phi)
        reach = (a * np.cos(phi)) ** 2 + (b * np.sin(phi)) ** 2
        chords = 2 * a * b * np.sqrt(np.maximum(reach - miss**2, 0)) / reach
        total += value * chords * ((first < z) & (z < last))
    return total


def doubts(activity, matter, total=1e6, scatter=0, randoms=0, gaps=False, seed=0, **move):
    from scipy.ndimage import gaussian_filter

    mean = integrals(activity) * np.exp(-WATER * integrals(matter))
    mean += scatter * gaussian_filter(mean, (0, 18, 3)) + randoms * mean.mean()
    live = np.ones(LAYOUT.shape)
    if gaps:
        live[(np.arange(24)[:, None] * 3 + np.arange(121)) % 9 == 0] = 0
    counts = np.random.default_rng(seed).poisson(live * mean * total / mean.sum())
    survival = np.exp(-WATER * integrals(matter, **move)).astype("f4")
    arrays = (array.astype("f4") for array in (counts, survival * live, 0 * live))
    modelled = Modelled(
        frozenset({"attenuation_map"}), sample(survival, LAYOUT), map_is_movable=True
    )
    return map_doubts(Measurement(LAYOUT, *arrays), modelled, Placement())


def spot(x, y, value=1, radius=4):
    return (x, y, radius, radius, -12, 12, value)


RIGHT = {
    "torso": (BODY + LUNGS, BODY + LUNGS),
    "on a table": (HEAD, HEAD + TABLE),
    "points in air": ([spot(0, 10), spot(100, 0), spot(0, -100)], TABLE),
    "a point beside a cold head": ([spot(-120, 0)], HEAD),
    "a point beside a warm head": ([*HEAD, spot(-60, 0, 300)], HEAD),
    "a hot edge in a cold body": ([spot(125, 0, radius=30)], BODY + LUNGS),
    "a cold arm": (BODY, [*BODY, (215, 0, 45, 45, -999, 999, 1)]),
    "a hot bladder": (BODY + LUNGS + [spot(0, 60, 100, 25)], BODY + LUNGS),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_map_is_never_doubted(name):
    rng = np.random.default_rng(1)
    for seed, total in enumerate([0, 30, 300, 3e3, 3e4, 3e5, 1e7, 1e9]):
        flaws = {"scatter": rng.uniform(0, 0.7), "randoms": rng.choice([0, 1]), "gaps": seed % 2}
        assert doubts(*RIGHT[name], total, seed=seed, **flaws) == [], (total, flaws)
    assert doubts(*RIGHT[name], 1e9) == []


def test_scatter_beyond_the_end_of_a_body_is_not_a_shift():
    rng = np.random.default_rng(2)
    for seed in range(15):
        body = [(*rng.uniform(-40, 40, 2), *rng.uniform(60, 150, 2), -999, rng.uniform(-20, 60), 1)]
        flaws = {"scatter": rng.uniform(0, 0.6), "randoms": seed % 2}
        assert doubts(body, body, 10 ** rng.uniform(3, 8), seed=seed, **flaws) == [], (body, flaws)


@pytest.mark.parametrize(
    ("parts", "move", "words"),
    [
        (HEAD, {"signs": (-1, 1, -1)}, "input.position: FFS"),
        (HEAD, {"signs": (-1, -1, 1)}, "input.position: HFP"),
        (HEAD, {"signs": (1, -1, 1)}, "mirrored in the scanner's y; check the direction"),
        (HEAD, {"scale": 0.3}, "with the right voxel size"),
        (BODY + LUNGS, {"signs": (-1, 1, -1)}, "input.position: FFS"),
    ],
)
def test_a_mirrored_or_shrunken_map(parts, move, words):
    assert words in doubts(parts, parts, scatter=0.3, **move)[0]


@pytest.mark.parametrize(
    ("parts", "shift"),
    [(BODY, (30, 0, 0)), (HEAD, (-20, 40, 0)), (HEAD, (0, 0, -36)), (BODY + LUNGS, (0, 0, 48))],
)
def test_the_suggested_origin_undoes_a_shift(parts, shift):
    doubt = doubts(parts, parts, scatter=0.3, shift=shift)[0]
    origin = np.array(doubt.split("origin_ras_mm: [")[1].split("]")[0].split(","), float)
    # Head first and supine, RAS runs against the scanner's axes.
    np.testing.assert_allclose(origin, np.negative(shift), atol=7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cylinder", "torso"])
def test_monte_carlo_scans_with_and_without_their_scatter(shared_data, tmp_path, name):
    folder = shared_data / "monte-carlo" / name
    scanner = ScannerSection(
        detectors=576, radius_mm=414.5, rings=24, ring_pitch_mm=6.54, bins=381, span=2,
        max_ring_difference=9,
    )  # fmt: skip
    stored = np.load(folder / "events.npz")

    def read(chosen, **keys):
        np.save(tmp_path / "events.npy", stored["events"][chosen, :4])
        given = MeasuredInput(events={"file": tmp_path / "events.npy"}, **keys)
        return dataset_from(scanner, given)

    mu = {"file": folder / "mu_per_cm.nii.gz"}
    data, true = read(slice(None), attenuation_map=mu), read(stored["scatters"] == 0).measurement
    for counts in (data.measurement.counts, true.counts):
        assert not map_doubts(replace(data.measurement, counts=counts), data.modelled, Placement())
    wrong = read(slice(None), attenuation_map=mu, position="FFS")
    assert (
        "input.position: HFS" in map_doubts(wrong.measurement, wrong.modelled, wrong.placement)[0]
    )
