"""`tune`: its target, the trials that it drops, and going on after a stop."""

from pathlib import Path

import numpy as np
import pytest
from support import SMALL_2D, write_config

import sdprecon
from sdprecon.solvers.trials import TrialRunner

JOURNAL = Path(".small_tuned.yaml.trials.json")
LONGER = {"algorithm.iterations": 12}
BSREM = {"algorithm.name": "bsrem"}


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_config(tmp_path, SMALL_2D)


@pytest.fixture
def trials(monkeypatch):
    """The parameters of each trial that is run. Its `stop_at` stands for a kill."""

    class Made(list):
        stop_at = None

    made, run = Made(), TrialRunner.run

    def counted(self, parameters, advance):
        if len(made) == made.stop_at:
            raise KeyboardInterrupt
        made.append(parameters)
        return run(self, parameters, advance)

    monkeypatch.setattr(TrialRunner, "run", counted)
    return made


def tune(config, settings=BSREM, **options):
    return sdprecon.tune(config=config, settings=settings, threads=1, force=True, **options)


def stopped(config, trials, after, **options):
    trials.stop_at = len(trials) + after
    with pytest.raises(KeyboardInterrupt):
        tune(config, **options)
    trials.stop_at = None
    trials.clear()


def objectives(config, settings=None):
    run = sdprecon.reconstruct(config=config, settings=settings, out="run", force=True, threads=1)
    return np.array(run.log()["objective"])


def test_the_iterations_to_the_baselines_objective_are_those_of_a_run(config):
    found = tune(config, LONGER, target="bsrem")
    assert found["target"] == objectives(config, LONGER | BSREM)[-1]
    log = objectives(found["file"])
    first = int(np.argmax(log <= found["target"]))
    assert first - 1 < found["iterations_to_target"] <= first
    assert found["objective"] == log[first]
    assert found["iterations_to_target"] < (found["start"]["iterations_to_target"] or 12) - 1


def test_a_target_out_of_reach_gives_the_lowest_objective_and_a_warning(config, caplog):
    lowest = tune(config)
    found = tune(config, target=lowest["objective"] - 1000)
    assert (found["parameters"], found["iterations_to_target"]) == (lowest["parameters"], None)
    assert "No trial reached the target" in caplog.text


@pytest.mark.parametrize(
    ("target", "message"),
    [("osem", "expected an objective or bsrem"), ("nan", "expected an obj"), (1e9, "starts below")],
)
def test_a_bad_target_is_refused(config, target, message):
    with pytest.raises(sdprecon.InputError, match=f"--target: .*{message}"):
        tune(config, target=target)
    assert [path.name for path in Path().iterdir()] == ["small.yaml"]


@pytest.mark.parametrize("target", [None, "bsrem"])
@pytest.mark.slow
def test_dropping_trials_changes_no_result(config, monkeypatch, target):
    found = tune(config, LONGER | BSREM, target=target)
    monkeypatch.setattr(TrialRunner, "_has_lost", lambda *_: False)
    whole = tune(config, LONGER | BSREM, target=target)
    assert found["parameters"] == whole["parameters"]
    assert found["dropped"] > 0 if target else found["dropped"] > whole["dropped"] == 0


@pytest.mark.parametrize("target", [None, "bsrem"])
def test_a_stopped_search_repeats_no_trial_and_ends_the_same(config, trials, target):
    whole, text = tune(config, target=target), Path("small_tuned.yaml").read_bytes()
    every = list(trials)
    stopped(config, trials, 7, target=target)
    assert tune(config, target=target) == whole
    assert trials == every[7:]
    assert Path("small_tuned.yaml").read_bytes() == text
    assert not JOURNAL.exists()


@pytest.mark.parametrize(
    "change", [{"prior.beta": 1}, {"algorithm.iterations": 4}, {"input.simulation.seed": 1}]
)
def test_the_trials_of_another_problem_are_not_used(config, trials, change):
    stopped(config, trials, 5)
    assert tune(config, BSREM | change)["trials"] == len(trials)


def test_a_cut_or_altered_journal_only_costs_its_trials(config, trials):
    stopped(config, trials, 3)
    content, random = JOURNAL.read_bytes(), np.random.default_rng(0)
    for place in random.integers(25, len(content) - 2, 4):
        for damaged in (content[:place], content[:place] + b"\xff" + content[place + 1 :]):
            JOURNAL.write_bytes(damaged)
            stopped(config, trials, 1)
            assert JOURNAL.read_text().count('"values"') == 1


def test_a_users_file_of_that_name_is_kept(config):
    JOURNAL.write_text("mine")
    with pytest.raises(sdprecon.InputError, match="did not write this file"):
        tune(config)
    assert JOURNAL.read_text() == "mine"


def test_a_coarser_search_takes_fewer_trials_and_ends_nearby(config):
    fine, coarse = tune(config), tune(config, precision=0.3)
    assert coarse["trials"] < 0.7 * fine["trials"]
    assert coarse["parameters"]["lambda0"] == pytest.approx(fine["parameters"]["lambda0"], rel=0.4)
    with pytest.raises(sdprecon.InputError, match="--precision: must lie from"):
        tune(config, precision=5)
