"""Reconstructs a dynamic study, from its list or its finished frames to its run folder."""

import logging
import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

from sdprecon.compute.threads import submit
from sdprecon.config.request import Request
from sdprecon.datasets.named_files import scan_files
from sdprecon.datasets.sources import Source
from sdprecon.errors import InputError
from sdprecon.formats.folders import CHECKPOINT
from sdprecon.runs import resuming
from sdprecon.runs.fingerprint import (
    OTHER_DATA,
    changed_settings,
    differences,
    identity_of,
    settings_of,
)
from sdprecon.runs.folder import Run, run_files
from sdprecon.runs.problem.input_images import given_files
from sdprecon.runs.problem.resolved_prior import ResolvedPrior
from sdprecon.runs.study.kept import KeptFrames, frame_file
from sdprecon.runs.study.results import study_results
from sdprecon.runs.study.solving import FrameSolver, Solved
from sdprecon.runs.study_folder import study_files, write_study
from sdprecon.system.destination import Output
from sdprecon.system.notices import collected_warnings
from sdprecon.system.progress import progress_bar
from sdprecon.system.signals import Interrupted, Signals, deferred_signals
from sdprecon.version import __version__

_log = logging.getLogger(__name__)


class Work(NamedTuple):
    """The frames that are still to be solved, and what a worker needs for them."""

    request: Request
    output: Output
    numbers: Sequence[int]
    prior: ResolvedPrior
    signals: Signals


Spread = Callable[[Work], Generator[Solved]]
"""Solves frames elsewhere, and gives them in any order. A stopping signal ends it early."""


def run_study(
    request: Request,
    source: Source,
    output: Output,
    threads: int,
    force: bool,
    spread: Spread | None = None,
) -> Run:
    """Reconstruct all the frames of the source's one chosen bed position into the open `output`.

    Unless `force` is set, this keeps a finished run of the same request, and any finished frames.
    """
    config, folder, (bed,) = request.config, output.folder, source.chosen_beds
    if not force and (run := resuming.finished_run(folder, config, bed)):
        return run
    if config.output.reference not in (None, "none"):
        _log.warning("output.reference: a study's frames are not compared with a reference")
    kept, count = KeptFrames(output, read=not force), len(source.frames(bed))
    output.reserve([*run_files(), *study_files(request), *map(frame_file, range(count))])
    if not force:
        _check_resumable(request, output, kept)
    with collected_warnings(quiet=False) as doubts:
        solver = FrameSolver(request, source, folder, threads, kept.prior)
        whole = solver.whole
        with closing(solver.study):
            files = [*whole.dataset.files, *scan_files(config, bed), *given_files(config)]
            identity = submit(
                threads, partial(identity_of, config, files, whole.dataset.measurement)
            )
            output.inputs.add(files)
            output.reserve(run_files(rois=whole.images.rois))
            prior = whole.derived
            if force:  # only now, so that bad input changes nothing
                resuming.supersede(output)
            _solve(solver, kept, request, output, prior, identity, spread)
        frames = [kept.frames[number] for number in range(count)]
        results, images = study_results(request, whole, frames)
    results.record.update(identity(), doubts=list(dict.fromkeys([*whole.dataset.doubts, *doubts])))
    return write_study(output, request, results, images)


def _check_resumable(request: Request, output: Output, kept: KeptFrames) -> None:
    """All that can be said before the data is read."""
    folder = output.folder
    resuming.check_settings(folder, request.config)
    resuming.check_no_results(folder)
    if (folder / CHECKPOINT).exists():
        raise InputError(f"{folder}: holds a run that is no dynamic study; --force starts again")
    if kept.identity:
        changes = changed_settings(kept.identity["settings"], settings_of(request.config))
        resuming.refuse(folder, changes)


def _solve(
    solver: FrameSolver,
    kept: KeptFrames,
    request: Request,
    output: Output,
    prior: ResolvedPrior,
    identity: Callable[[], dict[str, Any]],
    spread: Spread | None,
) -> None:
    algorithm, count = request.config.algorithm, len(solver.study)
    # Frames are made again if they were to stop by another rule, or are another release's.
    rule = [algorithm.iterations, algorithm.tolerance, __version__]
    if kept.identity:
        changes = differences(kept.identity, identity())
        if kept.identity["rule"][-1] == __version__ or changes != [OTHER_DATA]:
            resuming.refuse(output.folder, changes)
        kept.discard(unless=lambda of: of["rule"] == rule)
        _log.info(f"Resuming after {len(kept.frames)} of {count} frames")
    numbers = [number for number in range(count) if number not in kept.frames]

    def stop_if_asked() -> None:
        if signals.stop:
            raise Interrupted(
                f"Stopped by {signals.stop} after {len(kept.frames)} of {count} frames; --resume "
                f"goes on with the others in {output.folder}"
            )

    with deferred_signals() as signals, progress_bar("frames", count, len(kept.frames)) as advance:
        solved = (solver.solve(number, stop_if_asked) for number in numbers)
        if spread and numbers:
            solved = spread(Work(request, output, numbers, prior, signals))
        with closing(solved):
            for frame in solved:
                kept.keep(frame, identity() | {"rule": rule}, prior)
                advance()
                if not (sys.stderr and sys.stderr.isatty()):
                    _log.info(f"Frame {frame.number + 1} is done ({len(kept.frames)} of {count})")
        if len(kept.frames) < count:
            stop_if_asked()
