"""This module writes a run folder, and opens one again."""

import csv
import json
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.compute.threads import run_all
from sdprecon.errors import InputError, RunError, reading
from sdprecon.evaluation.preview import preview_png
from sdprecon.evaluation.table import csv_text
from sdprecon.formats.curves import read_curves
from sdprecon.formats.folders import CHECKPOINT, CURVES, IMAGE, LONGEST_ROI_BYTES, PREVIEW, RECORD
from sdprecon.formats.images import (
    read_frames,
    read_image,
    read_image_grid,
    write_image,
    write_mask,
)
from sdprecon.formats.json_text import json_text
from sdprecon.geometry.image import Image
from sdprecon.system.atomic import cause_of, write_bytes, write_text
from sdprecon.system.destination import Output
from sdprecon.system.paths import resolve_path

FORMAT_VERSION = 1
LOG, FIT_PICTURE = "log.csv", "fit.png"
SUPERSEDED = ".superseded"  # present from --force until the new results are in place


@dataclass(frozen=True)
class Run:
    """A finished reconstruction in its run folder. `reconstruct` and `open_run` return one.

    `folder` is the folder's path. `record` is its run.json as a dict, which says how the image was
    made. For example, record["prior"]["beta"] is the beta that was used, record["final"] is the
    last row of the log, record["stopped"] is "iterations", "tolerance" or "empty", and
    record["fit"]["ok"] says whether the image explains the counts.

    The methods read their files at each call, so the folder must still be there.
    """

    folder: Path
    record: dict[str, Any]

    def image(self) -> Image:
        """Return the reconstructed image.

        Its `data` is float32 with three axes, also in 2D, and its `affine` takes voxel indices to
        RAS mm. The axes are the scanner's (x, y, z), unless the setting `image.like` named an image
        whose axis order it takes. The image of a dynamic run has a fourth axis, for its frames.
        """
        frames = self.frames()
        if "frames" not in self.record:
            return frames[0]
        return replace(frames[0], data=np.stack([frame.data for frame in frames], axis=3))

    def frames(self) -> list[Image]:
        """Return a 3D image for each time frame, earliest first. A static run has one."""
        return read_frames(self.folder / IMAGE)

    def curves(self) -> dict[str, list[float]]:
        """Return the columns of a dynamic run's curves.csv by name, with a value for each frame.

        `start_s` and `end_s` count from the scan's start, and the others are the ROIs' means.
        """
        if "frames" not in self.record:
            raise InputError(f"{self.folder}: is a static run, which has no curves")
        return read_curves(self.folder / CURVES).columns()

    def log(self) -> dict[str, list[float]]:
        """Return the columns of log.csv by name, as lists in which an empty cell is nan.

        There is one value for each iteration of the main stage, and iteration 0 is that stage's
        start image. Every log has `iteration`, `data_passes`, `seconds`, `objective` and `nrmsd`. A
        data pass is one forward and one back projection of all the data; the passes and the seconds
        are totals so far. The objective is the penalised negative log-likelihood, so lower is
        better. `nrmsd` is ||image - reference|| / ||reference||, or nan without a reference.
        """
        with (
            reading(self.folder / LOG, "a log"),
            (self.folder / LOG).open(encoding="utf-8", newline="") as stream,
        ):
            names, *rows = csv.reader(stream)
            return {name: [float(row[n] or "nan") for row in rows] for n, name in enumerate(names)}

    def reference(self) -> Image | None:
        """Return the image that the log's NRMSD was measured against, or None if there was none.

        It is usually a converged reconstruction, and is not the same thing as `truth`.
        """
        return self._companion("reference")

    def truth(self) -> Image | None:
        """Return the true activity on the run's grid, or None if the dataset had no truth."""
        return self._companion("truth")

    def rois(self) -> dict[str, Image]:
        """Return the regions of interest by name, as images on the run's grid.

        They hold the numbers 1 inside and 0 outside, so index an array with `roi.data > 0`.
        """
        rois = {name: read_image(self.folder / file) for name, file in self.record["rois"].items()}
        for name, file in self.record.get("labels", {}).items():
            labels = read_image(self.folder / file)
            for number in np.unique(labels.data[labels.data > 0]):
                rois[f"{name}_{number:.0f}"] = replace(labels, data=labels.data == number)
        return rois

    def _companion(self, name: str) -> Image | None:
        return read_image(self.folder / f"{name}.nii.gz") if name in self.record["images"] else None


def fit_picture(run: Run) -> bytes | None:
    """Return the PNG file of a run's residuals, or None if it has none."""
    path = run.folder / FIT_PICTURE
    return path.read_bytes() if run.record.get("fit") and path.is_file() else None


def read_record(folder: Path) -> dict[str, Any] | None:
    """Return the folder's run.json as a dict, or None if it has none.

    A file that is damaged, or whose format is too new, raises `InputError`.
    """
    if not (folder / RECORD).is_file():
        return None
    with reading(folder / RECORD, "a run's record"):
        record = json.loads((folder / RECORD).read_bytes())
        if (version := record["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{folder / RECORD}: format version {version} is newer than this sdprecon reads"
            )
    return record


def open_run(folder: Path | str) -> Run:
    """Return the finished `Run` in `folder`, or raise `InputError` if there is none.

    Only run.json is read here. The images and the log are read when they are asked for.
    """
    folder = resolve_path(folder)
    record = read_record(folder)
    if record is None:
        raise InputError(f"{folder}: holds no finished run: it has no {RECORD}")
    return Run(folder, record)


@dataclass(frozen=True, eq=False)
class Results:
    """Everything that `write_run` puts into a run folder.

    `rows` is the log, `record` goes into run.json, and `title` heads the preview picture.
    `fit_picture` draws the residuals, which can then be done beside the writing of the images.
    `companions` may hold the images named "reference", "truth" and "sensitivity".
    """

    image: Image
    rows: list[dict[str, float]]
    record: dict[str, Any]
    title: str
    companions: dict[str, Image] = field(default_factory=dict)
    rois: dict[str, Image] = field(default_factory=dict)
    fit_picture: Callable[[], bytes | None] = lambda: None


type Writer = Callable[[Path, Results], None]


def log_text(rows: list[dict[str, float]]) -> str:
    """Return the rows of a log as CSV text, with an empty cell where a row lacks a column."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    return csv_text(columns, [[row.get(name) for name in columns] for row in rows])


def joint_log(logs: Sequence[Sequence[dict[str, float]]]) -> list[dict[str, float]]:
    """Join the logs of several beds or frames. One that stopped sooner keeps its last row."""
    rows = []
    for n in range(max(map(len, logs))):
        at = {
            name: [log[min(n, len(log) - 1)][name] for log in logs]
            for name in ("data_passes", "seconds", "objective", "nrmsd")
        }
        rows.append(
            {
                "iteration": n,
                "data_passes": sum(at["data_passes"]) / len(logs),
                "seconds": sum(at["seconds"]),
                "objective": sum(at["objective"]),
                "nrmsd": math.sqrt(sum(value**2 for value in at["nrmsd"]) / len(logs)),
            }
        )
    return rows


def _write_preview(path: Path, results: Results) -> None:
    beds = [read_image_grid(path.parent / bed / IMAGE) for bed in results.record.get("beds", ())]
    write_bytes(path, preview_png(results.image, results.title, beds))


def _write_fit_picture(path: Path, results: Results) -> None:
    if picture := results.fit_picture():
        write_bytes(path, picture)


# The files of every run besides its record. A line here has one checked, written and replaced.
_FILES: dict[str, Writer] = {
    IMAGE: lambda path, results: write_image(path, results.image),
    PREVIEW: _write_preview,
    FIT_PICTURE: _write_fit_picture,
    LOG: lambda path, results: write_text(path, log_text(results.rows)),
}


def run_files(companions: Iterable[str] = (), rois: Collection[str] = ()) -> list[str]:
    """Return the names of the files that a run with these companion images and ROIs writes."""
    images = [f"{kind}.nii.gz" for kind in companions]
    return [*_FILES, RECORD, CHECKPOINT, SUPERSEDED, *images, *_roi_files(rois).values()]


def _roi_files(rois: Collection[str]) -> dict[str, str]:
    files = {name: f"roi_{n}.nii.gz" for n, name in enumerate(rois, 1)}
    plain = (name for name in rois if name.isidentifier() and name.islower())
    return files | {n: f"roi_{n}.nii.gz" for n in plain if len(n.encode()) <= LONGEST_ROI_BYTES}


def write_run(output: Output, results: Results, own: Mapping[str, Writer] | None = None) -> Run:
    """Write the results in place of all the files of an earlier run, and return the run.

    Nothing is replaced until everything is written, so a full disk leaves earlier results whole.
    The old run.json is removed first and the new one arrives last, so a folder that has one is
    consistent. The checkpoint stays. `own` has writers by the names of their files, which add to
    the usual ones or replace them.
    """
    folder, rois = output.folder, _roi_files(results.rois)
    record = {"format_version": FORMAT_VERSION, **results.record}
    text = json_text(record | {"images": list(results.companions), "rois": rois})

    files = _FILES | dict(own or {})

    def write_usual(names: list[str]) -> None:
        for name in names:
            files[name](folder / name, results)

    # Matplotlib is not made for threads, so one draws all the pictures.
    writers = [partial(write_usual, names) for names in ([n for n in files if n != IMAGE], [IMAGE])]
    writers += [
        partial(write_image, folder / f"{k}.nii.gz", v) for k, v in results.companions.items()
    ]
    writers += [partial(write_mask, folder / file, results.rois[n]) for n, file in rois.items()]
    try:
        with output.together(drop=lambda name: name not in (CHECKPOINT, SUPERSEDED)):
            run_all(record.get("threads", 1), writers)
            write_text(folder / RECORD, text)
    except RunError as error:
        cause = cause_of(error.__cause__) if isinstance(error.__cause__, OSError) else error
        raise RunError(
            f"{folder}: cannot write the results: {cause}; earlier ones are unchanged"
        ) from error
    output.remove(SUPERSEDED)
    return Run(folder, json.loads(text))
