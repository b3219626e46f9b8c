import tracemalloc

import numpy as np
import pytest
from scan_reading import dataset_from

from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.datasets.events import sorted_keys
from sdprecon.datasets.readers import event_array
from sdprecon.errors import InputError

RINGS = {"detectors": 96, "radius_mm": 200, "rings": 5, "ring_pitch_mm": 20, "bins": 61}


@pytest.fixture
def binned(tmp_path):
    def binned(events, **scanner):
        np.save(tmp_path / "events.npy", events)
        input = MeasuredInput(events=tmp_path / "events.npy")
        return dataset_from(ScannerSection(**scanner), input)

    return binned


@pytest.mark.parametrize("tof_bins", [21, 20])
def test_an_events_bin_is_where_its_crystals_and_timing_put_it(binned, tof_bins):
    random = np.random.default_rng(0)
    tof = {"bins": tof_bins, "bin_ps": 100, "fwhm_ps": 300}
    for _ in range(60):
        rings, first, timing = random.integers(0, 5, 2), random.integers(96), random.integers(-8, 9)
        detectors = np.array([first, (first + 48 + random.integers(-30, 31)) % 96])
        event = [rings[0], detectors[0], rings[1], detectors[1], timing]
        measurement = binned([event], **RINGS, view_offset_deg=-5, tof=tof).measurement

        angle = 2 * np.pi * detectors / 96 + np.radians(-5)
        ends = np.stack([200 * np.sin(angle), -200 * np.cos(angle), 20 * (rings - 2)], axis=1)
        towards_first = (ends[0] - ends[1]) / np.linalg.norm((ends[0] - ends[1])[:2])
        point = ends.mean(axis=0) + (timing + (tof_bins % 2 == 0) / 2) * 14.99 * towards_first

        layout = measurement.layout
        view, radial, plane = np.argwhere(measurement.counts)[0]
        phi, s = layout.angles()[view], layout.radial_mm()[radial]
        t = (measurement.tof.bins.tof_bin[0] - (tof_bins - 1) / 2) * layout.tof.bin_mm
        z = layout.axial_mm()[plane] - t * layout.slopes()[radial, layout.segment_of_plane()[plane]]
        on_line = [s * np.cos(phi) + t * np.sin(phi), s * np.sin(phi) - t * np.cos(phi), z]
        # Odd bins are interleaved from half a view further on.
        slack = np.hypot(s, t) * np.pi / 96 * ((radial - 30) % 2)
        assert np.linalg.norm(point - on_line) < slack + 0.02
        assert z == pytest.approx(point[2], abs=0.02)


def test_span_and_mashing_merge_bins(binned):
    tof = {"bins": 9, "bin_ps": 100, "fwhm_ps": 300, "mashing": 3}
    events = [[1, 2, 2, 50, 2], [2, 3, 1, 51, 4], [1, 51, 2, 3, -3], [0, 0, 4, 48, 0], [0] * 5]
    data = binned(events, **RINGS, span=3, max_ring_difference=1, view_mashing=2, tof=tof)
    assert np.argwhere(data.measurement.counts).tolist() == [[1, 30, 3]]
    assert data.measurement.tof.counts.tolist() == [3]
    assert data.measurement.tof.bins.tof_bin.tolist() == [2]
    assert data.measurement.factors[0, 0].tolist() == [2, 4, 2, 4, 2, 4, 2, 4, 2]
    assert "2 of 5 events" in data.doubts[0]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([[0, 0, 0, 48], [0, 96, 0, 1]], "event 1 .*detector 1 is 96"),
        ([[0.5, 0, 0, 48]], "ring 1 is 0.5"),
        ([[0, 48]], "a row of ring 1, detector 1"),
    ],
)
def test_bad_events(binned, events, message):
    with pytest.raises(InputError, match=message):
        binned(events, **RINGS)


@pytest.mark.parametrize("name", ["events.npy", "events.npz"])
def test_more_events_take_no_more_memory(tmp_path, monkeypatch, name):
    monkeypatch.setattr(event_array, "CHUNK", 5000)
    monkeypatch.setattr(sorted_keys, "_LEAST_WAITING", 5000)
    events = np.random.default_rng(0).integers([0, 0, 0, 40, -4], [5, 9, 5, 56, 5], (1000, 5))
    scanner = ScannerSection(**RINGS, tof={"bins": 9, "bin_ps": 100, "fwhm_ps": 300})
    save, found = np.save if name.endswith("y") else np.savez_compressed, {}
    for repeats in (1, 40, 160):
        save(tmp_path / name, np.tile(events, (repeats, 1)))
        tracemalloc.start()
        data = dataset_from(scanner, MeasuredInput(events=tmp_path / name)).measurement
        found[repeats] = data.tof.counts, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    np.testing.assert_array_equal(found[160][0], 160 * found[1][0])
    assert found[160][1] < found[40][1] + 4 * 120_000  # half a key for each further event


def test_measured_events_avoid_the_gaps_and_give_the_known_sinogram(binned, shared_data):
    folder = shared_data / "mmr-listmode"
    words = np.fromfile(folder / "small_listmode_file.l", "<u4")
    offsets = (words[words >> 30 == 1] & (2**30 - 1)).astype(int)
    view, signed = offsets // 344 % 252, offsets % 344 - 172
    ends = np.stack([view + signed // 2, view - (signed + 1) // 2 + 252]) % 504
    assert (ends % 9).all()
    ends[:, ::2] = ends[::-1, ::2].copy()
    events = np.stack([0 * view, ends[0], 0 * view, ends[1]], axis=1).astype(np.uint16)
    counts = binned(events, detectors=504, radius_mm=335, bins=344).measurement.counts
    np.testing.assert_array_equal(counts[..., 0], np.load(folder / "prompts_2d_derived.npy"))
