"""A resumed run does not bin its events or estimate its corrections again."""

import signal
from pathlib import Path

import numpy as np
import pytest
from raw_scans import write_scan

import sdprecon
from sdprecon.datasets import scan
from sdprecon.datasets.terms import scatter, sinograms
from sdprecon.runs import kept_data
from sdprecon.solvers.osem import Osem

pytestmark = pytest.mark.usefixtures("remembered_scatter")

STEPS = {"count_events": scan, "randoms_from_singles": sinograms, "estimate_scatter": scatter}


@pytest.fixture
def steps(monkeypatch, remembered_scatter):
    """The names of the long steps that are taken."""
    taken = []

    def counted(name, step):
        return lambda *arguments: taken.append(name) or step(*arguments)

    for name, module in STEPS.items():
        monkeypatch.setattr(module, name, counted(name, getattr(module, name)))
    return taken


def flags(out, iterations=3):
    return (
        "reconstruct",
        "scan.yaml",
        "--algorithm",
        "osem",
        "--iterations",
        iterations,
        "--out",
        out,
    )


def image(command, out, *more, iterations=3):
    command.ok(*flags(out, iterations), *more)
    return sdprecon.open_run(out).image().data


def stop(command, out):
    """Begin a run, and send it SIGTERM in its first iteration."""
    iterate = Osem.iterate

    def stopping(*arguments):
        signal.raise_signal(signal.SIGTERM)
        return iterate(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Osem, "iterate", stopping)
        assert "Stopped by SIGTERM" in command(*flags(out)).err


@pytest.mark.parametrize("timed", [False, True])
def test_a_stopped_run_repeats_no_step_and_leaves_no_sinogram(command, steps, timed):
    write_scan(timed=timed)
    expected = image(command, "whole")
    stop(command, "run")
    assert steps == [*STEPS] * 2
    steps.clear()
    np.testing.assert_array_equal(image(command, "run", "--resume"), expected)
    assert steps == []
    whole, resumed = (sdprecon.open_run(out).record for out in ("whole", "run"))
    for key in ("fit", "scatter", "doubts", "inputs", "data"):
        assert resumed[key] == whole[key]
    assert not Path("run/prepared").exists()
    image(command, "run", "--resume", iterations=4)
    assert "estimate_scatter" not in steps


def test_a_short_run_writes_no_sinogram_but_keeps_its_scatter(command, steps, monkeypatch):
    monkeypatch.delattr(kept_data, "write_dataset")
    write_scan()
    expected = image(command, "whole")
    image(command, "run", iterations=1)
    steps.clear()
    np.testing.assert_array_equal(image(command, "run", "--resume"), expected)
    assert steps == ["count_events", "randoms_from_singles"]


@pytest.mark.parametrize("change", ["events", "swap", "scanner"])
@pytest.mark.slow
def test_changed_inputs_are_still_noticed(command, change):
    keys = {"background": "other.npy"}
    np.save("other.npy", np.ones(write_scan()[0].counts.shape))
    write_scan(**keys)
    stop(command, "run")
    if change == "events":
        np.save("events.npy", np.load("events.npy")[1:])
    elif change == "swap":
        for old, new in (("other", "spare"), ("delayeds", "other"), ("spare", "delayeds")):
            Path(f"{old}.npy").rename(f"{new}.npy")
    else:
        write_scan(timed=True, **keys)
    outcome = command(*flags("run"), "--resume")
    assert outcome.status == 2
    assert "has other content" in outcome.err


@pytest.mark.parametrize("harm", ["edit", "delete", "in the way"])
@pytest.mark.slow
def test_kept_data_that_is_not_whole_is_passed_over(command, steps, harm):
    write_scan()
    expected, counts = image(command, "whole"), Path("run/prepared/counts.npy")
    if harm == "in the way":
        counts.parent.mkdir(parents=True)
        counts.write_text("mine")
    stop(command, "run")
    if harm == "edit":
        np.save(counts, np.load(counts) + 1)
    elif harm == "delete":
        counts.unlink()
    steps.clear()
    np.testing.assert_array_equal(image(command, "run", "--resume"), expected)
    assert steps == ["count_events", "randoms_from_singles"]
    assert counts.exists() == (harm != "delete")
