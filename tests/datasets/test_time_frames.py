from pathlib import Path

import numpy as np
import pytest
import siemens_files as files
from scan_reading import dataset_from

from sdprecon.batches.sweep import expand
from sdprecon.config.data import MeasuredInput
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.errors import InputError

HALF_LIFE = {"isotope gamma halflife (sec)": 0.5}


@pytest.fixture
def decaying(tmp_path):
    """One second of a source with a half-life of 0.5 s, all in one bin. It begins before a tag."""
    each_ms = np.rint(200 * 0.5 ** ((np.arange(1000) + 0.5) / 500)).astype(int)
    rows = [[0x80000000 + ms] + [0x40000000 + 42] * count for ms, count in enumerate(each_ms)]
    rows[0].reverse()
    return files.write_list(tmp_path, np.concatenate(rows), **HALF_LIFE), each_ms


def read(path, **input):
    return dataset_from(None, MeasuredInput(events=path, **input))


def rate(data):
    return data.measurement.counts.sum() / data.measurement.factors[2, 10, 0]


def test_a_source_reads_the_same_in_every_frame(decaying):
    path, each_ms = decaying
    for start, end in ((0, 0.3), (0.3, 0.301), (0.1005, 0.7), (0.57, 1), (0.9, 60)):
        data = read(path, frame_s=[start, end])
        ms = np.arange(1000) / 1000
        assert data.measurement.counts.sum() == each_ms[(start <= ms) & (ms < end)].sum()
        assert rate(data) == pytest.approx(200_000, rel=0.004)
        assert data.unit == "counts/mm/s"
        assert any("covers only 0.9 to 1 s" in doubt for doubt in data.doubts) == (end == 60)
    assert rate(read(path)) == each_ms.sum()
    assert rate(read(path, calibration=2)) == pytest.approx(400_000, rel=0.004)
    assert rate(read(path, half_life_s=1e9)) == pytest.approx(each_ms.sum())
    assert read(path, frame_s=[0, 1], normalisation="geometric").unit == "decays/ml/s"


def test_frames_that_cannot_be_had_are_refused(decaying, tmp_path, command):
    path, _ = decaying
    for frames, message in (
        ("[1, 2]", "frame_s [1, 2] lies outside scan.l, which runs from 0 to 1 s"),
        ("[0.0001, 0.0002]", "holds no time tag"),
        ("[2, 1]", "start < end"),
        ("[[0, 1], [2, 1]]", "not [2, 1]"),
        ("[[0, 0.5], [1, 2]]", "frame_s [1, 2] lies outside scan.l"),
    ):
        assert message in command.refusal("reconstruct", path, "--set", f"input.frame_s={frames}")
    words = np.fromfile(tmp_path / "scan.l", "<u4")
    for altered, message in ((np.tile(words, 2), "do not rise"), (words[:9], "no time tags")):
        with pytest.raises(InputError, match=message):
            read(files.write_list(tmp_path, altered), frame_s=[0, 1])


def test_a_list_of_frames_is_a_sweep_however_the_data_is_named(decaying, command):
    path, each_ms = decaying
    frames = "[[0, 0.5], [0.5, 1]]"
    Path("plain.yaml").write_text("input: {events: scan.l.hdr}")
    Path("listed.yaml").write_text(f"input: {{events: scan.l.hdr, frame_s: {frames}}}")
    Path("config.yaml").write_text(f"input: {{data: scan.l.hdr, frame_s: {frames}}}")
    for config, data, changes in (
        (None, path, [f"sweep.input.frame_s={frames}"]),
        (None, path, [f"input.frame_s={frames}"]),
        (None, "plain.yaml", [f"sweep.input.frame_s={frames}"]),
        (None, "listed.yaml", []),
        ("listed.yaml", None, []),
        ("config.yaml", None, []),
    ):
        jobs = expand(load_request(config, data, changes))
        assert [job.name for job in jobs] == ["frame0-0.5s", "frame0.5-1s"]
        counts = Source(jobs[1].request, 1).load().measurement.counts
        assert counts.sum() == each_ms[500:].sum()
    assert len(expand(load_request(None, "listed.yaml", ["sweep.prior.beta=[1, 2]"]))) == 4
    assert command.json("info", "listed.yaml")["counts"]["sum"] == each_ms.sum()
