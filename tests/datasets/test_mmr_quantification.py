"""The mMR's dead time and its own calibration."""

import numpy as np
import pytest
import siemens_files as files
from scan_reading import dataset_from, scan_of

import sdprecon
from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.datasets.study.study import Study
from sdprecon.errors import InputError
from sdprecon.formats.siemens import listmode

DIRECT = {"%maximum ring difference": 0, "%singles scale factor": 4}
PARALYSING, NON_PARALYSING = np.linspace(-1e-6, -2e-6, 64), np.linspace(0, 5e-7, 64)
RATES = 4 * np.random.default_rng(0).integers(5_000, 50_000, (3, 224))
QUANTIFICATION = "%scanner quantification factor (Bq*s/ECAT counts)"
CALIBRATED = {QUANTIFICATION: "2e+007", "%cross calibration factor": 0.9}


def write_norm(folder, dead_times=(PARALYSING, NON_PARALYSING), **keys):
    return files.write_norm(folder, np.random.default_rng(1), dead_times=dead_times, **keys)[0]


def write_list(folder, seconds=range(6), polls=(0, 2, 4), **keys):
    """A prompt in every 100 ms, and the `RATES` at 0, 2 and 4 s."""
    folder.mkdir(exist_ok=True)
    words = []
    for ms in range(1000 * seconds[0], 1000 * seconds[-1] + 1000):
        words += [0x80000000 + ms, *[0x40000000 + 154] * (ms % 100 == 0)]
        if ms / 1000 in polls:
            words += [*(0xA0000000 + (np.arange(224) << 19) + RATES[ms // 2000] // 4), 0xBC000007]
    return files.write_list(folder, words, **DIRECT | keys)


def scan(**input):
    return scan_of(ScannerSection(span=1), MeasuredInput(randoms=0, **input))


def live_fractions(rates):
    """Of the (views, bins, rings) lines, by NiftyPET's formula and its numbering of crystals."""
    view, radial, ring = np.indices((252, files.BINS, 64))
    signed, product = radial - files.BINS // 2, 1
    for detector in (view + signed // 2, view - (signed + 1) // 2 + 252):
        half = rates[(detector - 1) % 504 // 18 + 28 * (ring // 8)] / 2
        slowed = 1 + half * NON_PARALYSING[ring]
        product = product * np.exp(half * PARALYSING[ring] / slowed) / slowed
    return product


def assert_dead_time(data, rates, folder):
    norm = write_norm(folder, dead_times=())
    plain = scan(events=write_list(folder / "plain"), normalisation=norm).dataset()
    expected = plain.measurement.factors * live_fractions(rates) * data.scale.seconds
    np.testing.assert_allclose(data.measurement.factors, expected, rtol=1e-5)
    assert not any("dead time" in doubt for doubt in data.doubts)
    assert any("norm.n.hdr has no dead times" in doubt for doubt in plain.doubts)


def test_each_frame_has_the_dead_time_of_its_own_singles(tmp_path, monkeypatch):
    monkeypatch.setattr(listmode, "PIECE_WORDS", 101)
    opened = scan(events=write_list(tmp_path), normalisation=write_norm(tmp_path))
    frames = {(2, 4): [1], (0, 2): [0], None: [0, 1, 2], (1, 6): [1, 2], (2.5, 3): [1, 2]}
    datasets = {frame: opened.dataset(frame) for frame in frames}
    for frame, polls in frames.items():
        assert_dead_time(datasets[frame], RATES[polls].mean(axis=0), tmp_path)


def test_a_studys_frames_have_their_own_mean_dead_time(tmp_path):
    opened = scan(events=write_list(tmp_path), normalisation=write_norm(tmp_path))
    frames = [(0, 2), (2, 2.5), (2.5, 3), (4, 6)]
    study = Study(opened, frames, None, 1)
    alone = [opened.dataset((a, b)).measurement.factors.sum() / (b - a) for a, b in frames]
    found = [study.frame(n).measurement.factors.sum() / (b - a) for n, (a, b) in enumerate(frames)]
    assert max(alone) > 1.005 * min(alone)
    assert found == pytest.approx(alone, rel=1.5e-3)


def test_the_singles_of_several_lists_are_joined(tmp_path):
    lists = [write_list(tmp_path / "a", range(3)), write_list(tmp_path / "b", range(3, 6))]
    data = scan(events=lists, normalisation=write_norm(tmp_path)).dataset((1, 5))
    assert_dead_time(data, RATES[1:].mean(axis=0), tmp_path)


def write_sinogram(folder, rates):
    np.ones((64, 252, files.BINS), "u1").tofile(folder / "scan.s")
    keys = {f"matrix size [{n}]": size for n, size in enumerate((files.BINS, 252, 64), 1)}
    keys |= {"number format": "unsigned integer", "number of bytes per pixel": 1}
    keys |= {"%axial compression": 1, **DIRECT, "END OF INTERFILE": ""}
    keys |= {f"%bucket singles rate [{n}]": rate for n, rate in enumerate(rates, 1)}
    (folder / "scan.s.hdr").write_text(files.header("sinogram subheader", **keys))
    return folder / "scan.s.hdr"


def test_a_sinogram_has_its_singles_in_its_header(tmp_path):
    norm = write_norm(tmp_path)
    with pytest.raises(InputError, match=r"bucket singles rate \[2\]: expected 0 to"):
        scan(counts=write_sinogram(tmp_path, [5, -5]), normalisation=norm).dataset()
    data = scan(counts=write_sinogram(tmp_path, RATES[0, :-1]), normalisation=norm).dataset()
    assert_dead_time(data, np.append(RATES[0, :-1], RATES[0, :-1].mean()), tmp_path)


def test_a_list_without_singles_says_so(tmp_path):
    data = scan(events=write_list(tmp_path, polls=()), normalisation=write_norm(tmp_path)).dataset()
    assert any("dead time is not corrected, since the data has no" in d for d in data.doubts)


@pytest.mark.parametrize("dead_times", [(1e-6, 0), (-1e-6, np.nan), (-1, 0)])
def test_impossible_dead_times_are_refused(tmp_path, dead_times):
    with pytest.raises(InputError, match=r"norm\.n: is damaged.*paralyzing ring DT"):
        scan(events=write_list(tmp_path), normalisation=write_norm(tmp_path, dead_times)).dataset()


def test_the_calibration_takes_the_norms_factors_and_the_isotopes_branching(tmp_path):
    events = write_list(tmp_path, **{"isotope branching factor": 0.5})
    given = {"events": events, "normalisation": write_norm(tmp_path, **CALIBRATED)}
    own = scan(**given, calibration="norm").dataset()
    stated = scan(**given, calibration=2e7 * 0.9 * 2.0445 / 0.5).dataset()
    assert (own.unit, own.scale.seconds) == ("Bq/ml", 6)
    np.testing.assert_allclose(own.measurement.factors, stated.measurement.factors, rtol=1e-6)


@pytest.mark.parametrize(
    ("norm", "branching", "message"),
    [
        (None, 1, "norm needs a Siemens list or sinogram, and its norm file"),
        ({}, 1, "quantification factor .*: this key is missing"),
        ({QUANTIFICATION: 1}, 1, "is it calibrated"),
        (CALIBRATED, 97, r"scan\.l\.hdr.*isotope branching factor: expected a fraction"),
        (CALIBRATED | {"code": 1104}, 1, "the mCT's own calibration has not been checked"),
    ],
)
def test_a_calibration_that_cannot_be_had_is_refused(tmp_path, norm, branching, message):
    events = write_list(tmp_path, **{"isotope branching factor": branching})
    path = None if norm is None else write_norm(tmp_path, **norm)
    with pytest.raises(InputError, match=f"input.calibration: .*{message}"):
        scan(events=events, normalisation=path, calibration="norm").dataset()


def test_altered_files_are_read_or_refused(tmp_path):
    events = write_list(tmp_path, range(1), **{"isotope branching factor": 1})
    norm = write_norm(tmp_path, **CALIBRATED)
    input = MeasuredInput(events=events, normalisation=norm, randoms=0, calibration="norm")
    for path in (norm, tmp_path / "norm.n", tmp_path / "scan.l"):
        assert files.refusals(path, lambda: dataset_from(ScannerSection(span=1), input), 16) > 0


@pytest.mark.slow
def test_the_measured_phantom_holds_the_dose_in_its_header(shared_data):
    changes = {"input.calibration": "norm", "algorithm.name": "osem", "algorithm.iterations": 3}
    image = sdprecon.reconstruct(
        shared_data / "mmr-drawn-map" / "scan.yaml", settings=changes
    ).image()
    total_bq = image.data.sum(dtype=float) * np.prod(image.voxel_mm) / 1000
    # It was injected at 16:07:00, and scanned from 17:00:35.
    assert total_bq == pytest.approx(46.5e6 * 2 ** (-3215 / 6586.2), rel=0.25)
