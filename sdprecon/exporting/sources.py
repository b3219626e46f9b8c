"""Opens what is to be exported: a run, a batch of time frames, or an image file."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from sdprecon.batches.folder import noted_error, read_jobs
from sdprecon.corrections.scale import common_unit
from sdprecon.errors import InputError, naming, reading
from sdprecon.exporting.earlier_runs import corrected_twice, exam_as_meant
from sdprecon.formats.dicom.pet_tags import suv_type
from sdprecon.formats.dicom.subject import read_build, read_frame_exams
from sdprecon.formats.exam import Exam
from sdprecon.formats.folders import BATCH, DATASET, IMAGE, RECORD, has_checkpoint
from sdprecon.formats.images import image_files, image_format, in_scanner_frame, read_frames
from sdprecon.geometry.grid import Placement, Position, triple
from sdprecon.geometry.image import Image
from sdprecon.runs.folder import Run, open_run
from sdprecon.system.paths import resolve_path

_FRAME = "input.frame_s"


@dataclass(frozen=True, eq=False)
class Source:
    """One image for each time frame, all on one grid, and what is known of each.

    `placement` says where the scanner was in the images' coordinates, if that is known. `files` are
    those that were read, and `doubts` are what the user should know before passing the image on.
    `not_for_suv` has what the values lack for SUV that their facts do not show, and `build` has
    the patient's size and sex, if the values were normalised by them.
    """

    path: Path
    images: tuple[Image, ...]
    exams: tuple[Exam, ...]
    placement: Placement | None
    files: tuple[Path, ...]
    method: str = ""
    doubts: tuple[str, ...] = ()
    not_for_suv: tuple[str, ...] = ()
    build: dict[str, str] = field(default_factory=dict)


def open_source(name: Path | str) -> Source:
    """Read a run folder or its image, a batch over `input.frame_s`, or any image."""
    path = resolve_path(name)
    if path.name == IMAGE and (path.parent / RECORD).is_file():
        path = path.parent
    if (path / BATCH).is_file():
        return _of_frames(path)
    if (path / RECORD).is_file():
        return _of_run(open_run(path))
    if path.is_dir() and has_checkpoint(path):
        raise InputError(f"{path}: holds an unfinished run; `reconstruct --resume` finishes it")
    if (path / DATASET).is_file():
        raise InputError(f"{path}: holds a dataset, not an image; reconstruct it first")
    images = tuple(read_frames(path))
    position = _position_of(images[0]) if in_scanner_frame(path) else None
    placement, exams, build = Placement(position) if position else None, [Exam()] * len(images), {}
    if image_format(path) == "DICOM":
        exams = read_frame_exams(path)
        build = {} if suv_type(images[0].unit) in (None, "BW") else read_build(path)
    return Source(path, images, tuple(exams), placement, image_files(path), build=build)


def _of_run(run: Run) -> Source:
    image, record, place = run.image(), run.record, run.folder / RECORD
    with naming(place), reading(place, "a run's record"):
        exam, placement = exam_as_meant(run), _placement(record, image)
        method = f"{record['stages'][-1]['name']}, beta {record['prior']['beta']:.3g}"
        failed = (record.get("fit") or {}).get("ok") is False
        lacks = _lacks(run, exam)
    doubt = f"{run.folder}: this image failed its test of fit, so its values may be wrong"
    files = run.folder / IMAGE, place
    doubts = (doubt,) * failed
    return Source(run.folder, (image,), (exam,), placement, files, method, doubts, lacks)


def _lacks(run: Run, exam: Exam) -> tuple[str, ...]:
    if corrected_twice(run):
        return ("`reconstruct --force`, since release 0.2.0 corrected these beds for decay twice",)
    if "decay" in exam.corrections and exam.beds_overlap:
        return ("the decay between the bed positions (input.exam.start of each)",)
    return ()


def _placement(record: dict[str, Any], image: Image) -> Placement | None:
    """A run of release 0.1.0 has none, but its axes are the scanner's unless it took another's."""
    if stated := record.get("placement"):
        if stated["position"] not in get_args(Position):
            raise ValueError("its placement has no known position")
        return Placement(stated["position"], triple(np.array(stated["origin_ras_mm"], float)))
    position = None if record["config"].get("image", {}).get("like") else _position_of(image)
    if position is None:
        return None
    offset = Placement(position).signs * record.get("grid", {}).get("centre_mm", 0)
    return Placement(position, triple(np.round(image.centre_ras_mm - offset, 3)))


def _position_of(image: Image) -> Position | None:
    signs = np.sign(np.diag(image.affine)[:3])
    return next((p for p in get_args(Position) if (Placement(p).signs == signs).all()), None)


def _of_frames(folder: Path) -> Source:
    jobs = read_jobs(folder)
    if not jobs:
        raise InputError(f"{folder / BATCH}: lists no jobs")
    first = jobs[0][1]
    for key in sorted({key for _, settings, _ in jobs for key in settings} - {_FRAME}):
        if any(settings.get(key) != first.get(key) for _, settings, _ in jobs):
            raise InputError(
                f"{folder}: its jobs differ in {key}, and only a batch over {_FRAME} alone is one "
                f"series; name one job, such as {folder / jobs[0][0]}"
            )
    frames = []
    for name, settings, run in jobs:
        if run is None:
            raise InputError(f"{folder / name}: {_why_not_done(folder / name)}")
        frame = _of_run(run)
        if frame.exams[0].times_s is None and _FRAME in settings:
            start, end = np.ravel(settings[_FRAME]).tolist()
            frame = replace(frame, exams=(replace(frame.exams[0], times_s=(start, end)),))
        frames.append(frame)
    frames.sort(key=lambda frame: frame.exams[0].times_s or ())
    model = frames[0].images[0]
    common_unit([f.exams[0].scale(f.images[0].unit) for f in frames], [f.path for f in frames])
    for frame in frames:
        if not frame.images[0].lies_on(model.data.shape, model.affine):
            raise InputError(f"{frame.path}: its grid is not that of {frames[0].path}")
    methods = {frame.method for frame in frames}
    return Source(
        folder,
        tuple(frame.images[0].turned_like(model.affine) for frame in frames),
        tuple(frame.exams[0] for frame in frames),
        frames[0].placement,
        (folder / BATCH, *(file for frame in frames for file in frame.files)),
        frames[0].method if len(methods) == 1 else frames[0].method.partition(",")[0],
        tuple(doubt for frame in frames for doubt in frame.doubts),
        tuple(dict.fromkeys(lack for frame in frames for lack in frame.not_for_suv)),
    )


def _why_not_done(job: Path) -> str:
    if error := noted_error(job):
        return (
            f"this job failed: {error.partition('\n')[0]}. Mend that, or leave its frame out of "
            "the batch, and run `sdprecon batch` again"
        )
    return "is not finished; `sdprecon batch` finishes it"
