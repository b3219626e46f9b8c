"""Opens a run, a batch of time frames or an image file, as images with their facts."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from sdprecon.batches.folder import noted_error, read_jobs
from sdprecon.config.frames import frames_in
from sdprecon.corrections.scale import Times, common_unit
from sdprecon.errors import InputError, naming, reading
from sdprecon.exporting.earlier_runs import corrected_twice, exam_as_meant
from sdprecon.formats.bids import fields_of_scan, read_fields, sidecar_of
from sdprecon.formats.dicom.pet_tags import suv_type
from sdprecon.formats.dicom.subject import read_build, read_frame_exams
from sdprecon.formats.exam import Exam
from sdprecon.formats.folders import BATCH, DATASET, IMAGE, RECORD, has_checkpoint
from sdprecon.formats.images import image_files, image_format, in_scanner_frame, read_frames
from sdprecon.geometry.grid import Placement, Position, triple
from sdprecon.geometry.image import Image
from sdprecon.runs.folder import Run, open_run
from sdprecon.runs.study_folder import frame_times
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
    records: tuple[dict[str, Any], ...] = ()
    """The run.json of the run, or of each frame of a batch."""
    build: dict[str, str] = field(default_factory=dict)

    @property
    def frames_s(self) -> list[Times] | None:
        """The start and the end of each frame, counted from the scan's start, if all are known."""
        times = [exam.times_s for exam in self.exams if exam.times_s]
        return times if len(times) == len(self.exams) else None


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
    return open_image(path)


def open_image(path: Path) -> Source:
    """Read an image file or a DICOM series, with what it or its sidecar says of the scan."""
    images, files = tuple(read_frames(path)), image_files(path)
    position = _position_of(images[0]) if in_scanner_frame(path) else None
    placement = Placement(position) if position else None
    source = Source(path, images, (Exam(),) * len(images), placement, files)
    if image_format(path) == "DICOM":
        build = {} if suv_type(images[0].unit) in (None, "BW") else read_build(path)
        return replace(source, exams=tuple(read_frame_exams(path)), build=build)
    if len(images) > 1 and sidecar_of(path).is_file():
        return _with_sidecar(source, sidecar_of(path))
    return source


def _with_sidecar(source: Source, path: Path) -> Source:
    """The frames' times, and what the sidecar says of the scan and of the values."""
    try:
        fields, frames = read_fields(path), frames_in(path)
        with naming(path):
            exam = Exam(bids=fields_of_scan(fields, drop_others=True))
        if len(frames.times_s) != len(source.images):
            raise InputError(
                f"{path}: has {len(frames.times_s)} frames, and its image {len(source.images)}"
            )
    except InputError as error:
        return replace(source, doubts=(f"{error}; so the frames' times are not known",))
    to_start = fields.get("ImageDecayCorrectionTime") == fields.get("ScanStart", 0)
    if fields.get("ImageDecayCorrected") is True and to_start:
        exam = replace(exam, corrections=("decay",))
    unit = source.images[0].unit or re.sub(r"/mL\b", "/ml", str(fields.get("Units", "")))
    return replace(
        source,
        images=tuple(replace(image, unit=unit) for image in source.images),
        exams=tuple(replace(exam, times_s=times_s) for times_s in frames.times_s),
        files=(*source.files, path),
        doubts=frames.doubts,
    )


def _of_run(run: Run) -> Source:
    images, record, place = tuple(run.frames()), run.record, run.folder / RECORD
    with naming(place), reading(place, "a run's record"):
        exam, placement = exam_as_meant(run), _placement(record, images[0])
        exams = (
            [replace(exam, times_s=t) for t in frame_times(record)]
            if "frames" in record
            else [exam]
        )
        if len(exams) != len(images):
            raise InputError(f"has {len(exams)} time frames, and the run's image {len(images)}")
        method = record["stages"][-1]["name"]
        if len(images) == 1:
            method += f", beta {record['prior']['beta']:.3g}"
        failed = (record.get("fit") or {}).get("ok") is False
        lacks = _lacks(run, exam)
    doubt = f"{run.folder}: this image failed its test of fit, so its values may be wrong"
    files, doubts = (run.folder / IMAGE, place), (doubt,) * failed
    return Source(
        run.folder, images, tuple(exams), placement, files, method, doubts, lacks, (record,)
    )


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
        tuple(record for frame in frames for record in frame.records),
    )


def _why_not_done(job: Path) -> str:
    if error := noted_error(job):
        return (
            f"this job failed: {error.partition('\n')[0]}. Mend that, or leave its frame out of "
            "the batch, and run `sdprecon batch` again"
        )
    return "is not finished; `sdprecon batch` finishes it"
