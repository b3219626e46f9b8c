"""Any key works in a scan's YAML, in a config, and with --set."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from raw_scans import write_scan
from scan_reading import read_dataset

import sdprecon
from sdprecon.batches.sweep import expand
from sdprecon.comparison.backdrops import attenuation_of
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.formats.images import write_image

QUICK = {"algorithm.name": "osem", "algorithm.iterations": 1}


@pytest.fixture(autouse=True)
def truth(tmp_path, monkeypatch):
    """The scan is in data/, and the working directory has none of its files."""
    (tmp_path / "data").mkdir()
    (tmp_path / "configs").mkdir()
    monkeypatch.chdir(tmp_path / "data")
    _, truth = write_scan(scatter=None, delayeds=None)
    monkeypatch.chdir(tmp_path)
    write_image(Path("configs/mask.nii"), truth)
    return truth


def nested(key, value):
    for name in reversed(key.split(".")):
        value = {name: value}
    return value


def merged(one, other):
    both = {k: merged(one[k], other[k]) for k in one.keys() & other if isinstance(one[k], dict)}
    return one | other | both


@pytest.mark.parametrize("place", ["scan", "scan beside a config", "config", "set", "beds"])
@pytest.mark.parametrize(
    ("key", "value", "holds"),
    [
        ("input.randoms", 3, lambda config, data: data.measurement.background.min() == 3),
        ("input.exam.weight_kg", 70, lambda config, data: data.exam.weight_kg == 70),
        ("rois.body", "{}/mask.nii", lambda config, data: list(data.rois) == ["body"]),
        ("prior.beta", 7, lambda config, data: config.prior.beta == 7),
        ("image.like", "{}/mask.nii", lambda config, data: config.image.like.is_file()),
        ("model.support", "{}/mask.nii", lambda config, data: config.model.support.is_file()),
        ("scanner.view_mashing", 2, lambda config, data: len(data.measurement.counts) == 16),
    ],
)
def test_a_key_has_its_effect_wherever_it_stands(place, key, value, holds):
    folders = {"config": ".", "set": "configs", "beds": "configs"}
    if isinstance(value, str):
        value = value.format(folders.get(place, "../configs"))
    scan, config = Path("data/scan.yaml"), Path("configs/run.yaml")
    config.write_text("prior: {gamma: 1}")
    if place.startswith("scan"):
        scan.write_text(yaml.dump(merged(yaml.safe_load(scan.read_text()), nested(key, value))))
        request = load_request(None if place == "scan" else config, scan)
    elif place == "set":
        request = load_request(None, scan, [f"{key}={value}"])
    elif place == "beds":
        Path("beds.yaml").write_text(yaml.dump({"beds": [str(scan)]} | nested(key, value)))
        request = load_request(None, "beds.yaml")
    else:
        config.write_text(yaml.dump(merged({"input": {"data": f"../{scan}"}}, nested(key, value))))
        request = load_request(config)
    # A config's own scanner is for its phantom, as in the bundled ones, and yields to the data.
    yields = (place, key) == ("config", "scanner.view_mashing")
    assert holds(request.config, Source(request, 1).load()) != yields


def test_a_flag_beats_the_config_which_beats_the_scan():
    with Path("data/scan.yaml").open("a") as file:
        file.write("prior: {noise: 0.1, gamma: 3, epsilon: 4}\nrois: {body: ../configs/mask.nii}")
    Path("run.yaml").write_text("prior: {beta: 5, gamma: 1}")
    prior = load_request("run.yaml", "data/scan.yaml", ["prior.gamma=0"]).config.prior
    assert (prior.noise, prior.beta, prior.gamma, prior.epsilon) == (None, 5, 0, 4)
    assert list(sdprecon.reconstruct("data/scan.yaml", settings={"prior.beta": 1}).rois()) == [
        "body"
    ]


def test_a_changed_scan_is_recorded_resumed_and_shown(truth):
    settings = QUICK | {"input.events.columns": "ring1 detector1 ring2 detector2 skip"}
    run = sdprecon.reconstruct("data/scan.yaml", settings=settings | {"input.randoms": 9}, out="a")
    assert str(Path("data/scan.yaml").absolute()) in run.record["inputs"]
    Path("again.yaml").write_text(yaml.dump(run.record["config"]))
    again = sdprecon.reconstruct(config="again.yaml", out="b")
    np.testing.assert_array_equal(again.image().data, run.image().data)
    with pytest.raises(sdprecon.InputError, match=r"input\.randoms\.value was 9\.0 and is now 8"):
        changed = settings | {"input.randoms": 8}
        sdprecon.reconstruct("data/scan.yaml", settings=changed, out="a", resume=True)
    assert attenuation_of(run).data.max() == pytest.approx(0.0096, rel=0.1)


def test_a_sweep_may_change_the_scan():
    jobs = expand(load_request(None, "data/scan.yaml", ["sweep.input.calibration=[1, 4]"]))
    one, four = (Source(job.request, 1).load().measurement.factors for job in jobs)
    np.testing.assert_allclose(one, 4 * four)


@pytest.mark.parametrize(
    ("text", "flag", "message"),
    [
        ("", "input.randoms=-1", "--set: input.randoms: "),
        ("", "input.event=a", "--set: input.event: unknown key; did you mean events?"),
        ("prior: {beta: -1}", "prior.gamma=1", "scan.yaml, line 1: prior.beta: must be"),
        ("roi: {}", "prior.gamma=1", "scan.yaml, line 1: roi: unknown key; did you mean rois?"),
    ],
)
def test_a_mistake_is_named_where_it_was_made(command, text, flag, message):
    scan = Path("data/scan.yaml")
    scan.write_text(f"{text}\n{scan.read_text()}")
    Path("run.yaml").write_text("model: {}")
    assert message in command.refusal("reconstruct", scan, "--config", "run.yaml", "--set", flag)


@pytest.mark.parametrize("flags", [(), ("--set", "input.randoms=1")])
def test_datasets_that_name_each_other_are_refused(command, flags):
    Path("a.yaml").write_text("beds: [b.yaml]")
    Path("b.yaml").write_text("input: {data: a.yaml}")
    assert "in a circle" in command.refusal("reconstruct", "a.yaml", *flags)


def test_the_terms_of_stored_events_cannot_be_changed(command):
    stored = Path(__file__).parents[1] / "stored" / "v3" / "list"
    message = command.refusal("reconstruct", stored, "--set", "input.calibration=2")
    assert "input.calibration: the terms of a stored event_list cannot be changed" in message
    assert read_dataset(stored).measurement.events is not None
