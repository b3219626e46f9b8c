import numpy as np
import pytest
from analytic import disc_sinogram, save_nifti, write_discs
from support import SMALL_2D, write_config

from sdprecon.datasets import simulated
from sdprecon.runs.problem import problem


@pytest.fixture(autouse=True)
def no_long_work(monkeypatch):
    """Every refusal must come before anything is simulated or projected."""

    def fail(*_, **__):
        raise AssertionError("the long work began")

    monkeypatch.setattr(problem, "make_likelihood", fail)
    monkeypatch.setattr(simulated, "Acquisition", fail)


def with_value(value):
    counts = disc_sinogram()
    counts[3, 4] = value
    return counts


@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        (with_value(-1), "-1 at view 3, bin 4"),
        (with_value(np.nan), "nan at view 3, bin 4"),
        (with_value(np.inf), "inf at view 3, bin 4"),
        (disc_sinogram()[:, 1:], "shape (60, 64) does not fit"),
        (np.array([{}]), "pickled"),
    ],
)
def test_bad_counts(command, tmp_path, counts, cause):
    message = command.refusal("reconstruct", write_discs(tmp_path, counts))
    assert "counts" in message and "discs.yaml.npy" in message and cause in message


def test_a_truncated_and_a_missing_array(command, tmp_path):
    data, array = write_discs(tmp_path), tmp_path / "discs.yaml.npy"
    size = array.stat().st_size
    array.write_bytes(array.read_bytes()[:-8])
    assert f"{size:,} bytes, and the file has {size - 8:,}" in command.refusal("reconstruct", data)
    array.unlink()
    assert "input.counts" in command.refusal("reconstruct", data)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--beta -1", "--beta: prior.beta: must be greater than or equal to 0"),
        ("--beta 1,000", "ambiguous"),
        ("--subsets 61", "--subsets: algorithm.subsets: 61 is more than the 60 views"),
        ("--iterations 1.5", "--iterations: algorithm.iterations: expected a whole number"),
        ("--algorithm sdp2", "did you mean sdp-p2?"),
        ("--algorithm osem --tolerance 0.1", "only auto stops by tolerance"),
        ("--threads 0", "threads: must lie in"),
        ("--set prior.bta=1", "prior.bta: unknown key; did you mean beta?"),
        ("--set prior", "expected KEY=VALUE"),
        ("--set image.shape=60000", "GB of memory"),
        ("--set scanner.preset=d710", "preset does not go with a parallel beam"),
        ("--set input.simulation.seed=1", "--set: input.simulation.seed: has no effect"),
        ("--set input.phantom=brain", "--set: input.phantom: has no effect"),
        ("--reference zero.nii", "--reference: output.reference: the image is zero everywhere"),
        ("--like discs.yaml", "discs.yaml: not an image"),
        ("--config brain_hihg", "did you mean brain_high.yaml?"),
        ("--out zero.nii/run", "zero.nii/run: cannot write to this folder"),
        ("--resume --force", "not both"),
    ],
)
def test_bad_flags(command, tmp_path, flags, message):
    save_nifti("zero.nii", np.zeros((4, 4, 1)), np.eye(4))
    assert message in command.refusal("reconstruct", write_discs(tmp_path), *flags.split())


@pytest.mark.parametrize("name", ["simulate", "reconstruct"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--set input.simulation.counts=0", "input.simulation.counts: must be greater than 0"),
        ("--set input.simulation.random_fraction=1", "random_fraction: must be less than 1"),
        ("--set input.simulation.beds=2", "several bed positions need several rings"),
        ("--set input.phantom=brian", "did you mean brain?"),
        ("--out small.yaml", "small.yaml: cannot write to this folder: it is a file"),
    ],
)
def test_bad_simulations(command, tmp_path, name, flags, message):
    config = write_config(tmp_path, SMALL_2D)
    assert message in command.refusal(name, "--config", config, *flags.split())


def test_a_misspelt_key_gets_its_line(command, tmp_path):
    (tmp_path / "my.yaml").write_text("input: {phantom: brain}\nalgorithm:\n  subests: 3\n")
    message = command.refusal("reconstruct", "--config", "my.yaml")
    assert "my.yaml, line 3: algorithm.subests: unknown key; did you mean subsets?" in message


def test_only_a_similar_file_name_is_suggested(command, tmp_path):
    write_discs(tmp_path)
    assert command.refusal("reconstruct", "dsics.yaml").endswith("did you mean discs.yaml?")
    assert command.refusal("reconstruct", "head.yaml").endswith("no such file or folder")


def test_what_is_not_data_is_explained(command, tmp_path):
    write_discs(tmp_path)
    (tmp_path / "empty").mkdir()
    assert "needs a dataset YAML" in command.refusal("reconstruct", "discs.yaml.npy")
    assert "neither dataset.yaml nor" in command.refusal("reconstruct", "empty")
    assert "nothing to simulate" in command.refusal("simulate", "--config", "discs.yaml")
    assert "no finished run" in command.refusal("evaluate", "empty")
    assert "holds no run, batch" in command.refusal("info", "empty")
