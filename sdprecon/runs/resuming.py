"""This module decides whether a run may keep, continue or replace what its folder holds."""

import logging
import math
from pathlib import Path
from typing import Any

from sdprecon.config.schema import Config
from sdprecon.datasets.named_files import scan_files
from sdprecon.errors import InputError
from sdprecon.formats.folders import CHECKPOINT, IMAGE, RECORD, has_checkpoint, kept_frames
from sdprecon.runs.checkpoint import Checkpoint
from sdprecon.runs.fingerprint import (
    OTHER_DATA,
    changed_settings,
    config_record,
    differences,
    file_digests,
    settings_of,
)
from sdprecon.runs.folder import SUPERSEDED, Run, read_record
from sdprecon.runs.loop import Loop
from sdprecon.runs.own_files import RUN
from sdprecon.runs.problem.input_images import given_files
from sdprecon.runs.problem.problem import Problem
from sdprecon.system.atomic import write_text
from sdprecon.system.destination import Inputs, Output
from sdprecon.version import __version__

_READ_OTHERWISE = "This run began with another release, which read or simulated its data otherwise"
_LISTED_FEWER_FILES = "0.1.0", "0.2.0"  # they left out the YAMLs above a scan's own
_ROUNDING = 1e-6  # of the objective, between two CPUs or releases
_log = logging.getLogger(__name__)


def refuse_to_overwrite(folder: Path) -> None:
    """Raise `InputError` if the folder holds a run, whether finished or not."""
    if (folder / SUPERSEDED).exists() or (has_checkpoint(folder) and not _has_results(folder)):
        raise InputError(
            f"{folder}: holds an unfinished run; --resume continues it, --force starts again"
        )
    if _has_results(folder):
        raise InputError(
            f"{folder}: holds a finished run; --force replaces it, --out names another folder"
        )


def _has_results(folder: Path) -> bool:
    return (folder / RECORD).exists() or (folder / IMAGE).exists()


def supersede(output: Output) -> None:
    """Mark a folder and its beds' folders to be started again, and delete their checkpoints.

    The mark is a file, so it outlasts a killed process. The old results stay until new ones replace
    them.
    """
    beds = [Output(bed, RUN, output.inputs) for bed in output.folder.glob("bed[0-9]*/")]
    for place in (output, *beds):
        if place.wrote(RECORD) or place.wrote(IMAGE):
            with place:
                write_text(place.folder / SUPERSEDED, "")
        place.remove(CHECKPOINT)
    for frame in kept_frames(output.folder):
        output.remove(frame.relative_to(output.folder).as_posix())


def standing_record(folder: Path) -> dict[str, Any] | None:
    """Return the folder's run.json, or None if it has none or `supersede` has marked it."""
    return None if (folder / SUPERSEDED).exists() else read_record(folder)


def answers(record: dict[str, Any], config: Config) -> bool:
    """Return whether the run that `record` describes was asked for what `config` asks.

    The settings, the iterations, the tolerance and the input paths are compared, but not the
    content of any file.
    """
    asked, now = record["config"]["algorithm"], config.algorithm
    return (
        (asked.get("iterations"), asked.get("tolerance")) == (now.iterations, now.tolerance)
        and record.get("settings") == settings_of(config)
        and _paths(record["config"]) == _paths(config_record(config))
    )


def _paths(value: object) -> list[str]:
    if isinstance(value, dict):
        return [path for key, item in value.items() if key != "folder" for path in _paths(item)]
    if isinstance(value, list):
        return [path for item in value for path in _paths(item)]
    return [value] if isinstance(value, str) and Path(value).is_absolute() else []


def finished_run(folder: Path, config: Config, bed: int | None = None) -> Run | None:
    """Return the folder's run if it is the finished result of `config`, and otherwise None.

    This is decided without loading a dataset: the files that the record lists must be unchanged,
    and the config must lead to no others today. `bed` counts from 0, and is the one bed position
    that the folder holds, if the config has several.
    """
    record = standing_record(folder)
    if not (record and answers(record, config) and (folder / IMAGE).is_file()):
        return None
    files = [Path(name) for name in record["inputs"]]
    if not (all(map(Path.is_file, files)) and file_digests(files) == record["inputs"]):
        return None
    if bed is None and config.input.bed:
        bed = config.input.bed - 1
    try:
        named = [*scan_files(config, bed), *given_files(config)]
    except InputError:  # reading the data will say what is wrong
        return None
    listed = Inputs(files)
    unlisted = [file for file in named if file not in listed]
    if record["versions"]["sdprecon"] in _LISTED_FEWER_FILES:
        finished_ns = (folder / RECORD).stat().st_mtime_ns
        unlisted = [file for file in unlisted if _changed_ns(file) > finished_ns]
    return None if unlisted else Run(folder, record)


def _changed_ns(file: Path) -> int:
    found = file.stat()
    return max(found.st_mtime_ns, found.st_ctime_ns)


def check_settings(folder: Path, config: Config) -> None:
    """Raise `InputError` if the folder's results were made with other settings.

    It needs no data, so it can be called before any is loaded.
    """
    if record := standing_record(folder):
        refuse(folder, changed_settings(record.get("settings", {}), settings_of(config)))


def check_no_results(folder: Path) -> None:
    """Raise `InputError` if the folder holds results that `supersede` has not marked.

    Without a checkpoint a run starts afresh, and that must not overwrite a finished result.
    """
    if _has_results(folder) and not (folder / SUPERSEDED).exists():
        raise InputError(
            f"{folder}: holds a finished run that is not the one asked for, and no checkpoint "
            "to go on from; --force replaces it"
        )


def check_beds(folder: Path, beds: int) -> None:
    """Refuse to stitch `beds` bed positions over a run that had another number of them."""
    record = standing_record(folder)
    if record or (folder / CHECKPOINT).exists():
        before = len((record or {}).get("beds", ())) or 1
        if before != beds:
            refuse(folder, [f"the number of bed positions was {before} and is now {beds}"])
    elif not has_checkpoint(folder):
        check_no_results(folder)


def is_of_another_release(saved: Checkpoint) -> bool:
    """Tell whether another release wrote the checkpoint, which may have read the data otherwise."""
    return saved.identity.get("release") != __version__


def resumable(
    saved: Checkpoint, identity: dict[str, Any], problem: Problem, folder: Path
) -> Checkpoint | None:
    """Give the checkpoint that the problem goes on from, or raise `InputError` if it cannot.

    Their identities must agree, and no more iterations may be done than are asked for. Another
    release's run may find other data in the same files. If that has changed its grid or its
    scale, the result is None. Otherwise a notice says where the run resumes.
    """
    if is_of_another_release(saved):
        identity = _as_listed_then(identity, saved.identity, problem)
    changes = differences(saved.identity, identity)
    if not (changes == [OTHER_DATA] and is_of_another_release(saved)):
        refuse(folder, changes)
    if saved.state["image"].shape != problem.grid.shape and is_of_another_release(saved):
        _log.warning(f"{_READ_OTHERWISE}. That changes its grid, so its iterations begin again")
        return None
    if is_of_another_release(saved) and problem.drop_prior_of_other_scale():
        _log.warning(f"{_READ_OTHERWISE}. That changes its scale, so its iterations begin again")
        return None
    done, wanted = saved.state["iteration"], problem.stages[saved.stage].iterations
    if done > wanted:
        raise InputError(f"{folder}: cannot resume to {wanted} iterations, because {done} are done")
    _log.info(f"Resuming {problem.stages[saved.stage].name} after iteration {done}")
    if saved.threads != problem.threads and problem.grid.shape[2] > 1:
        _log.info(f"The run began with --threads {saved.threads}; other counts round differently")
    return saved


def _as_listed_then(
    identity: dict[str, Any], before: dict[str, Any], problem: Problem
) -> dict[str, Any]:
    """The identity with only the files that every release lists, or that this one did."""
    own = {*map(str, [*problem.dataset.files, *given_files(problem.config)]), *before["inputs"]}
    return identity | {"inputs": {k: v for k, v in identity["inputs"].items() if k in own}}


def carry_over(loop: Loop, same_arrays: bool) -> None:
    """Let another release's run go on with the data as it is read today, and warn if that differs.

    The objective shows a difference in the geometry too, which the arrays' digest does not.
    """
    progress = loop.progress
    solver, image = loop.solvers[progress.stage], progress.state["image"]
    if same_arrays and progress.rows:
        same_arrays = math.isclose(
            solver.objective.value(image), progress.rows[-1]["objective"], rel_tol=_ROUNDING
        )
    if not same_arrays:
        _log.warning(
            f"{_READ_OTHERWISE}. It goes on with the data as it is read today, and with its own "
            "beta; --force starts again"
        )
        progress.first_comparable_row = len(progress.rows)
        progress.state = dict(vars(solver.for_other_data(solver.state_type(**progress.state))))


def refuse(folder: Path, changes: list[str]) -> None:
    """Raise `InputError` if there are any changes that keep a run from resuming."""
    if changes:
        raise InputError(
            f"{folder}: cannot resume, because {'; '.join(changes)}. --force starts again"
        )
