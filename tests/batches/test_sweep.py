"""What a sweep expands to, and the mistakes that stop a batch before any work."""

import re
import sys

import numpy as np
import pytest
from support import SMALL_2D, write_config

import sdprecon
from sdprecon import InputError
from sdprecon.batches.sweep import expand
from sdprecon.config.request import Change
from sdprecon.datasets.description import load_request


def jobs_of(folder, sweep, *changes):
    return expand(load_request(write_config(folder, SMALL_2D | {"sweep": sweep}), None, changes))


def test_the_bundled_study_is_seeds_by_betas():
    jobs = expand(load_request("noise_study"))
    pairs = {(j.request.config.input.simulation.seed, j.request.config.prior.beta) for j in jobs}
    assert pairs == {(seed, 0.025 * 2**n) for seed in range(20) for n in range(5)}
    assert jobs[1].name == "seed0_beta0.05"
    assert jobs[1].settings == {"input.simulation.seed": 0, "prior.beta": 0.05}


def test_the_command_line_replaces_a_swept_key(tmp_path):
    sweep = {"prior.beta": [1, 2], "algorithm.name": ["osem"]}
    jobs = jobs_of(tmp_path, sweep, "sweep.prior.beta=[3]", Change("sweep.image.shape", np.r_[8]))
    assert [job.name for job in jobs] == ["osem_shape8_beta3"]
    with pytest.raises(InputError, match=r"--set: prior\.beta is swept"):
        jobs_of(tmp_path, sweep, "prior.beta=3")


def test_files_are_relative_to_where_they_were_named(tmp_path, monkeypatch):
    for name in ("configs/a/Scan 1", "configs/b/Scan 1", "c/Scan 1"):
        (tmp_path / name).mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    jobs = jobs_of(tmp_path / "configs", {"input.data": "?/Scan*"}, "input={slice: null}")
    assert [job.request.config.input.data.parent.name for job in jobs] == ["a", "b"]
    assert all(re.fullmatch("data-Scan-1-[0-9a-f]{6}", job.name) for job in jobs)
    (typed,) = jobs_of(tmp_path / "configs", {}, "sweep.input.data=c/*")
    assert typed.request.config.input.data == tmp_path / "c" / "Scan 1"


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ({}, "small.yaml: has no sweep"),
        ({"prior.bta": [1]}, r"small.yaml, line 19: prior.bta: unknown key; did you mean beta"),
        ({"prior.beta": [1, -1]}, r"job beta-1: .*line 19: prior.beta: must be greater"),
        ({"prior.beta": 1}, "sweep.prior.beta: expected a list, a range"),
        ({"prior.beta": [0.5, "1/2"]}, "are the same"),
        ({"input.simulation.seed": "9..0"}, "values, not 0"),
        ({"input.simulation.seed": "0..99999999999"}, "values, not 100,000,000,000"),
        ({"input.simulation.seed": "0..999", "algorithm.seed": "0..999"}, "1,000,000 jobs"),
        ({"algorithm.subsets": [2, 500]}, "job subsets500: .* more than the 48 views"),
        ({"input.bed": "1..2"}, "the data has 1 bed positions, not 2"),
        ({"input.data": ["missing"]}, "missing: no such file"),
        ({"input.data": ["."]}, "holds neither dataset.yaml"),
        ({"input.data": "scans/*"}, "nothing in .* matches"),
        ({"output.folder": ["a"]}, "cannot be swept"),
        ({"prior": [{}], "prior.beta": [1]}, "lies inside prior"),
    ],
)
def test_a_mistake_in_any_job_stops_the_batch_before_it_begins(tmp_path, sweep, words):
    config = write_config(tmp_path, SMALL_2D | {"sweep": sweep})
    with pytest.raises(InputError, match=words):
        sdprecon.batch(config, out=tmp_path / "batch")
    assert not (tmp_path / "batch").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shard": "0/4"}, "I from 1 to N"),
        ({"shard": "5/4"}, "I from 1 to N"),
        ({"workers": 0}, "at least 1"),
        ({"scheduler": "tcp://127.0.0.1:1"}, r'pip install "\.\[dask\]"'),
    ],
)
def test_bad_options_and_a_missing_extra(tmp_path, monkeypatch, options, words):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=words):
        sdprecon.batch(config="noise_study", out=tmp_path / "batch", **options)
    assert not (tmp_path / "batch").exists()


def test_seeds_of_stored_data_and_folders_of_other_kinds_are_refused(tmp_path):
    config, seeds = write_config(tmp_path, SMALL_2D), {"input.simulation.seed": range(2)}
    data = sdprecon.simulate(config=config, out=tmp_path / "data")
    with pytest.raises(InputError, match="seed: has no effect with data"):
        sdprecon.batch(data, sweep=seeds, out=tmp_path / "batch")
    with pytest.raises(InputError, match="holds a dataset"):
        sdprecon.batch(config, sweep=seeds, out=data, force=True)
    run = sdprecon.reconstruct(config, out=tmp_path / "run")
    with pytest.raises(InputError, match="holds a run"):
        sdprecon.batch(config, sweep=seeds, out=run.folder, force=True)
