"""--resume: the same result however a run was cut up, and refusals that name the change."""

import json
import resource
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from cluster_support import assert_same_run, contents, saved_iteration
from support import SMALL_2D, SMALL_3D, SMALL_TOF, write_config

import sdprecon
from sdprecon import InputError, RunError
from sdprecon.runs import checkpoint as checkpoints
from sdprecon.runs.checkpoint import write_checkpoint

ALGORITHMS = ["osem", "bsrem", "sdp-p1", "sdp-p2", "sdp-m1", "sdp-m2", "svrg", "auto"]


class Killed(BaseException):
    pass


@pytest.fixture
def run(tmp_path):
    def reconstruct(name, settings=None, values=SMALL_2D, **options):
        config = write_config(tmp_path, values)
        options = {"threads": 1, "out": tmp_path / name} | options
        return sdprecon.reconstruct(config=config, settings=settings, **options)

    return reconstruct


@contextmanager
def killed_at(wanted):
    """Ends a run just after each checkpoint whose (folder, stage, iteration) is wanted, once."""
    seen = []

    def write_and_die(path, checkpoint):
        write_checkpoint(path, checkpoint)
        place = (path.parent.name, checkpoint.stage, checkpoint.state["iteration"])
        if place not in seen and wanted(*place):
            seen.append(place)
            raise Killed

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpoints, "write_checkpoint", write_and_die)
        yield seen


def cut_at_every_checkpoint(run, settings, values=SMALL_2D):
    settings = settings | {"output.checkpoint_seconds": 0}
    whole, cut = run("whole", settings, values), None
    with killed_at(lambda *_: True) as places:
        while cut is None:
            with suppress(Killed):
                cut = run("cut", settings, values, resume=True)
    assert_same_run(cut.folder, whole.folder)
    return places


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_resumes_at_every_iteration(run, name):
    settings = {"algorithm.name": name, "output.gradient_angles": True}
    places = cut_at_every_checkpoint(run, settings)
    assert [iteration for _, _, iteration in places] == list(range(6))


def test_a_resumed_run_stops_at_the_same_tolerance(run, tmp_path):
    cut_at_every_checkpoint(run, {"algorithm": {"name": "auto", "tolerance": 0.01}})
    assert sdprecon.open_run(tmp_path / "cut").record["stopped"] == "tolerance"


def test_every_stage_of_a_tof_protocol_resumes(run):
    before = [{"name": "osem", "iterations": 2}, {"iterations": 2, "tof": False}]
    settings = {"algorithm.before": before, "algorithm.iterations": 2}
    places = cut_at_every_checkpoint(run, settings | {"input.simulation.counts": 1e5}, SMALL_TOF)
    assert {stage for _, stage, _ in places} == {0, 1, 2}


@pytest.mark.slow
def test_every_bed_resumes_and_shares_the_derived_beta(run, tmp_path):
    settings = {"input.simulation.beds": 3, "algorithm.iterations": 2, "prior.beta": None}
    places = cut_at_every_checkpoint(run, settings, SMALL_3D)
    beds = {bed for bed, _, _ in places}
    assert beds == {"bed1", "bed2", "bed3"}
    betas = {sdprecon.open_run(tmp_path / "cut" / bed).record["prior"]["beta"] for bed in beds}
    assert len(betas) == 1
    with pytest.raises(InputError, match="bed positions was 3 and is now 2"):
        run("cut", settings | {"input.simulation.beds": 2}, SMALL_3D, resume=True)
    longer = settings | {"algorithm.iterations": 3}
    assert_same_run(
        run("cut", longer, SMALL_3D, resume=True).folder, run("longer", longer, SMALL_3D).folder
    )


def test_a_3d_run_resumes_with_another_number_of_threads(run):
    run("run", {"algorithm.iterations": 1}, SMALL_3D, threads=2)
    resumed = run("run", {"algorithm.iterations": 2}, SMALL_3D, resume=True).image().data
    whole = run("whole", {"algorithm.iterations": 2}, SMALL_3D).image().data
    np.testing.assert_allclose(resumed, whole, atol=1e-3 * whole.max())


@pytest.mark.parametrize("name", ["sdp-p2", "svrg", "auto"])
def test_a_finished_run_is_extended_and_not_begun_again(run, name):
    short = run("run", {"algorithm.name": name, "algorithm.iterations": 3}).log()
    extended = run("run", {"algorithm.name": name}, resume=True)
    assert extended.log()["seconds"][:4] == short["seconds"]
    assert_same_run(extended.folder, run("whole", {"algorithm.name": name}).folder)


def test_resuming_a_finished_run_writes_nothing(run):
    image = run("run").folder / "image.nii.gz"
    before = image.stat().st_ino
    assert run("run", resume=True).record["final"]["iteration"] == 5
    assert image.stat().st_ino == before


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"prior.beta": 0.7}, "prior.beta was 0.5 and is now 0.7"),
        ({"algorithm.name": "bsrem"}, "algorithm.name was sdp-p2 and is now bsrem"),
        ({"input.simulation.seed": 4}, "input.simulation.seed was the default and is now 4"),
        ({"algorithm.iterations": 2}, "to 2 iterations, because 5 are done"),
    ],
)
def test_a_changed_setting_is_refused_by_name(run, change, words):
    folder = run("run").folder
    before = contents(folder)
    with pytest.raises(InputError, match=words):
        run("run", change, resume=True)
    assert contents(folder) == before


def test_data_may_move_but_not_change(tmp_path):
    config, out = write_config(tmp_path, SMALL_2D), tmp_path / "run"
    first = sdprecon.simulate(config=config, out=tmp_path / "old" / "scan")
    sdprecon.reconstruct(first, config=config, out=out, settings={"algorithm.iterations": 2})
    moved = first.rename(tmp_path / "scan")
    sdprecon.reconstruct(moved, config=config, out=out, resume=True)
    sdprecon.simulate(config=config, settings={"input.simulation.seed": 1}, out=moved, force=True)
    with pytest.raises(InputError, match=r"scan/counts\S* has other content"):
        sdprecon.reconstruct(moved, config=config, out=out, resume=True)


def test_nothing_is_overwritten_unasked(run):
    run("done")
    with pytest.raises(InputError, match="holds a finished run; --force"):
        run("done")
    with killed_at(lambda *_: True), pytest.raises(Killed):
        run("begun", {"output.checkpoint_seconds": 0})
    with pytest.raises(InputError, match="unfinished run; --resume"):
        run("begun")


def test_a_forced_run_that_is_killed_keeps_the_old_image_and_resumes(run):
    folder, new = run("run").folder, {"prior.beta": 2, "output.checkpoint_seconds": 0}
    old = (folder / "image.nii.gz").read_bytes()
    with killed_at(lambda _, __, iteration: iteration == 2), pytest.raises(Killed):
        run("run", new, force=True)
    assert (folder / "image.nii.gz").read_bytes() == old
    assert_same_run(run("run", new, resume=True).folder, run("whole", new).folder)


@pytest.mark.parametrize("damage", ["emptied", "cut short", "one bit"])
def test_a_damaged_checkpoint_is_reported_and_costs_no_result(run, damage):
    path = run("run").folder / "checkpoint.npz"
    data = bytearray(path.read_bytes())
    data[1000] ^= damage == "one bit"
    path.write_bytes(data[: {"emptied": 0, "cut short": -100}.get(damage)])
    before = contents(path.parent)
    with pytest.raises(InputError, match=r"checkpoint\.npz: the checkpoint is damaged"):
        run("run", {"algorithm.iterations": 7}, resume=True)
    assert contents(path.parent) == before
    assert run("run", {"algorithm.iterations": 7}, force=True).record["final"]["iteration"] == 7


def test_a_newer_checkpoint_is_refused(run):
    path = run("run").folder / "checkpoint.npz"
    arrays = dict(np.load(path))
    record = json.loads(arrays["record"].tobytes()) | {"format_version": 99}
    np.savez(path, **arrays | {"record": np.frombuffer(json.dumps(record).encode(), np.uint8)})
    with pytest.raises(InputError, match="format version 99 is newer"):
        run("run", {"algorithm.iterations": 7}, resume=True)


@pytest.mark.parametrize("room_for_checkpoint", [False, True])
def test_a_full_disk_leaves_the_earlier_results_whole(run, room_for_checkpoint):
    """A limit on file size makes the system refuse a write halfway, as a full disk does."""
    folder, longer = run("run").folder, {"algorithm.iterations": 7}
    before, checkpoint = contents(folder), folder / "checkpoint.npz"
    room = len(before[checkpoint]) + (2000 if room_for_checkpoint else -2000)
    words = "cannot write the results" if room_for_checkpoint else "npz: cannot be written"
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(RunError, match=f"{words}: File too large; .* unchanged"):
            run("run", longer, resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert saved_iteration(folder) == (7 if room_for_checkpoint else 5)
    after = contents(folder)
    changed = {path for path in before | after if before.get(path) != after.get(path)}
    assert all(path == checkpoint or path.name.startswith(".sdprecon-") for path in changed)
    assert_same_run(run("run", longer, resume=True).folder, run("whole", longer).folder)
