import json
from pathlib import Path

import pytest
from siemens_files import refusals

from sdprecon.config.data import MeasuredInput
from sdprecon.config.frames import frames_in
from sdprecon.errors import InputError


@pytest.mark.parametrize(
    "text", ["2x5, 1x60", "2 X 5s; 1min", "2*5 1x60", "5,5,60,", "2\u00d75 + 60", ["2x5", 60]]
)
def test_lengths_follow_each_other(text):
    assert MeasuredInput(frame_s=text).frames == [(0, 5), (5, 10), (10, 70)]


@pytest.mark.parametrize(
    "text", ["", "x5", "0x5", "3x0", "2x-5", "99999x1", "5x5x5", "1x" + "9" * 400]
)
def test_other_text_is_refused(text):
    with pytest.raises(InputError):
        frames_in(text)


def sidecar(folder, **values):
    (folder / "pet.json").write_text(json.dumps(values))
    return folder / "pet.json"


def test_a_sidecar_counts_from_its_scan_start(tmp_path):
    path = sidecar(
        tmp_path, ScanStart=600, FrameTimesStart=[600, 610, 640], FrameDuration=[10.005, 20, 5]
    )
    assert frames_in(path) == ([(0, 10), (10, 30), (40, 45)], True, ())
    assert 20 < refusals(path, lambda: frames_in(path), 100) < 100
    for values, message in (
        ({"FrameTimesStart": [0, 10], "FrameDuration": [15, 5]}, "frame 1 lasts until 15 s"),
        ({"FrameTimesStart": [0, 10], "FrameDuration": [10]}, "2 FrameTimesStart, but 1"),
        ({"FrameTimesStart": [0, "a"], "FrameDuration": [1, 1]}, "numbers of seconds"),
        ({"FrameDuration": [1]}, "has no FrameTimesStart"),
    ):
        with pytest.raises(InputError, match=f"pet.json: .*{message}"):
            frames_in(sidecar(tmp_path, **values))


def test_the_standards_examples_hold_end_times(shared_data):
    paths = sorted(Path(shared_data, "bids-frames-blood").glob("*/*_pet.json"))
    found = [frames_in(path) for path in paths]
    assert [(len(each.times_s), each.times_s[-1][1]) for each in found] == [
        (45, 7200), (21, 7200), (45, 7200)
    ]  # fmt: skip
    assert all("at which the frames end" in each.doubts[0] for each in found)
