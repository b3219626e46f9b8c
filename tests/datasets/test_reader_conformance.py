"""What every reader of events must do, whether its events go into a sinogram or into a list."""

from pathlib import Path

import event_formats as formats
import numpy as np
import pytest
import yaml
from scan_reading import read_dataset

from sdprecon.datasets import readers
from sdprecon.datasets.description import described
from sdprecon.datasets.readers import event_array, gate, gate_singles
from sdprecon.datasets.readers.base import EventReader
from sdprecon.datasets.scan import Scan
from sdprecon.errors import InputError
from sdprecon.formats.petsird import events as petsird_events
from sdprecon.formats.siemens import listmode

PROMPTS, DELAYEDS = formats.drawn(10, seed=0), formats.drawn(3, seed=1)


class Case:
    def __init__(self, write, table):
        self.write, self.table, self.own_table = write, table, write is formats.petsird

    def describe(self, **keys):
        scanner = formats.AS_RINGS
        if self.table:
            np.save("table.npy", np.hstack([formats.centres(), formats.centres() * [1, 1, 0]]))
            scanner = formats.LIMITS | ({} if self.own_table else {"crystals": "table.npy"})
        if self.write is formats.gate_singles:
            scanner = scanner | {"coincidence_window_ns": 3}
        Path("scan.yaml").write_text(yaml.safe_dump({"scanner": scanner, "input": keys}))
        return Path("scan.yaml")

    def read(self, **keys):
        return read_dataset(self.describe(**keys))

    def assert_holds(self, dataset, expected):
        data = dataset.measurement
        if not self.table:
            np.testing.assert_array_equal(data.counts, expected.sinogram())
            return
        pairs = expected.crystals
        pairs = np.sort(formats.petsird_numbers(pairs) if self.own_table else pairs, axis=0)
        found = np.sort([data.events.first, data.events.second], axis=0)
        found = np.repeat(found, data.events.counts.astype(int), axis=1)
        assert sorted(map(tuple, found.T)) == sorted(map(tuple, pairs.T))


@pytest.fixture(params=[False, True], ids=["rings", "table"])
def table(request):
    return request.param


SLOW = formats.gate_10, formats.gate_10_offline  # they differ from `gate` in names and units alone


@pytest.fixture(
    params=[pytest.param(w, marks=[pytest.mark.slow] * (w in SLOW)) for w in formats.WRITERS]
)
def case(request, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for module in (event_array, gate, gate_singles):
        monkeypatch.setattr(module, "CHUNK", 333)
    monkeypatch.setattr(listmode, "PIECE_WORDS", 333)
    monkeypatch.setattr(petsird_events, "PIECE_BYTES", 2000)
    return Case(request.param, table)


def test_every_format_of_events_has_a_writer_here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written = [each(each.__name__, PROMPTS.within(0, 10), None) for each in formats.HOLD_BOTH]
    found = {type(readers.recognise(Path(name))) for name in written}
    assert found | {event_array.EventArray} == {
        each for each in EventReader.__subclasses__() if each.__module__.startswith("sdprecon")
    }


def test_frames_of_one_opened_scan_hold_their_events_and_their_time(case):
    path = case.describe(events=case.write("a", PROMPTS, None))
    scan = Scan(described(path), threads=2)
    whole = scan.dataset()
    case.assert_holds(whole, PROMPTS)
    assert whole.unit == ("decays/ml" if case.table else "counts/mm")
    assert whole.exam.times_s == pytest.approx((0, 0.2), abs=1e-4)
    assert any("no attenuation is modelled" in doubt for doubt in whole.doubts)
    for start_ms, end_ms in ((0, 70), (70, 200)):
        frame = scan.dataset((start_ms / 1000, end_ms / 1000))
        case.assert_holds(frame, PROMPTS.within(start_ms, end_ms))
        seconds = frame.measurement.factors.sum() / whole.measurement.factors.sum()
        assert seconds == pytest.approx((end_ms - start_ms) / 1000, rel=1e-4)
        assert frame.unit == f"{whole.unit}/s"
    with pytest.raises(InputError, match=r"frame_s \[1, 2\] lies outside"):
        scan.dataset((1, 2))


@pytest.mark.slow
def test_delayeds_come_in_a_file_of_their_own_or_with_the_prompts(case):
    keys = {"events": case.write("a", PROMPTS, None), "delayeds": case.write("b", None, DELAYEDS)}
    apart = case.read(**keys, frame_s=[0.05, 0.15])
    assert apart.measurement.background.sum() == pytest.approx(300, rel=0.25 - 0.24 * case.table)
    assert "randoms" in apart.exam.corrections
    if case.write in formats.HOLD_BOTH:
        both = case.write("c", PROMPTS, DELAYEDS)
        together = case.read(events=both, frame_s=[0.05, 0.15]).measurement
        np.testing.assert_array_equal(together.background, apart.measurement.background)
        assert not case.read(events=both, randoms=0).measurement.background.any()


@pytest.mark.slow
def test_several_files_are_one_list(case):
    spans = {"late": (120, 200), "early": (0, 80), "middle": (80, 120)}
    late, early, middle = (case.write(k, PROMPTS.within(*ms), None) for k, ms in spans.items())
    joined = case.read(events=[late, early, middle], frame_s=[0.05, 0.15])
    case.assert_holds(joined, PROMPTS.within(50, 150))
    assert joined.exam.times_s == (0.05, 0.15)
    assert not [doubt for doubt in joined.doubts if "no file" in doubt or "overlap" in doubt]

    paused = case.read(events=[early, late], frame_s=[0.05, 0.15])
    ratio = paused.measurement.factors.sum() / joined.measurement.factors.sum()
    assert ratio == pytest.approx(0.6, rel=2e-3)
    assert any("left out of the duration" in doubt for doubt in paused.doubts)

    whole = case.write("whole", PROMPTS, None)
    with pytest.raises(InputError, match=r"overlap in time, .* input\.acquisition_s"):
        case.read(events=[whole, middle], frame_s=[0, 0.1])
    with pytest.raises(InputError, match="is named twice"):
        case.read(events=[early, early])


def test_a_stated_acquisition_sets_the_duration(case):
    events = case.write("a", PROMPTS, None)
    dataset = case.read(events=events, acquisition_s=[[0, 0.05], [0.1, 0.5]], calibration=2)
    kept = np.hstack([PROMPTS.within(0, 50), PROMPTS.within(100, 200)])
    case.assert_holds(dataset, formats.Events(*kept))
    plain = case.read(events=events).measurement
    assert dataset.measurement.factors.sum() / plain.factors.sum() == pytest.approx(0.225, 1e-4)
    assert "500 of 2,000 events lie outside input.acquisition_s, and are left out" in dataset.doubts
    assert (dataset.unit, dataset.exam.times_s) == ("Bq/ml", (0, 0.5))


def test_a_cut_or_altered_file_is_read_or_refused_by_name(case):
    source = case.write("cut", PROMPTS.within(0, 10), None)
    name = source["file"] if isinstance(source, dict) else source.removesuffix(".hdr")
    path, random, refused = case.describe(events=source), np.random.default_rng(0), 0
    whole = Path(name).read_bytes()
    for at in len(whole) - random.integers(1, 400, 4):
        Path(name).write_bytes(whole[:at] + (b"\xff" * 5 + whole[at + 5 :]) * int(at % 2))
        try:
            assert read_dataset(path).measurement.counts.sum() <= 100
        except InputError as error:
            assert Path(name).name in str(error)
            refused += 1
    assert refused or case.write in (*formats.GATE, formats.siemens)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"randoms": 3}, "the background exceeds the counts"),
        ({"acquisition_s": [5, 6]}, "there are no counts"),
        ({"frame_s": [0, 0.1]}, "no half-life is known"),
        ({"frame_s": [0.1, 9]}, "covers only 0.1 to 0.1999"),
        ({"normalisation": 0}, "the product of the factors is 0 everywhere"),
        ({"calibration": 1e-300}, "a term overflows"),
        ({"duration_s": 3}, "this data has its own times"),
        ({"frame_s": [0, 0.1], "exam": {"corrections": ["decay"]}}, "corrected twice"),
        ({"frame_s": [0.1, 0.2], "half_life_s": 1e-3}, "are the times and the half-life in"),
        ({"scatter": "estimate"}, "estimate needs input.attenuation_map"),
    ],
)
def test_every_check_applies_to_rings_and_tables(table, tmp_path, monkeypatch, keys, words):
    monkeypatch.chdir(tmp_path)
    case = Case(formats.crystal_numbers, table)
    try:
        said = case.read(events=case.write("a", PROMPTS, None), **keys).doubts
    except InputError as error:
        said = [str(error)]
    assert any(words in text for text in said), said


def test_the_manuals_new_format_needs_nothing_else(table, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    names = {"EventReader": EventReader, "np": np, "chunk_of_rows": event_array.chunk_of_rows}
    exec(page.split("```python\n")[1].split("```")[0], names)
    monkeypatch.setattr(readers, "FORMATS", [*readers.FORMATS, names["MyList"]])
    monkeypatch.chdir(tmp_path)
    np.savetxt("a.mine", np.column_stack([PROMPTS.time_ms / 1000, *PROMPTS.crystals]))
    case = Case(None, table)
    dataset = case.read(events="a.mine", delayeds="a.mine", frame_s=[0.05, 0.1])
    case.assert_holds(dataset, PROMPTS.within(50, 100))
    assert dataset.measurement.background.any()
