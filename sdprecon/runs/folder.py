"""This module writes a run folder, and opens one again."""

import csv
import json
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sdprecon.errors import InputError, RunError, reading
from sdprecon.evaluation.preview import preview_png
from sdprecon.evaluation.table import csv_text
from sdprecon.formats.folders import IMAGE, PREVIEW, RECORD
from sdprecon.formats.images import read_image, write_image, write_mask
from sdprecon.formats.json_text import json_text
from sdprecon.geometry.image import Image
from sdprecon.system.atomic import PARTIAL_SUFFIX, replacing, write_text
from sdprecon.system.paths import resolve_path

FORMAT_VERSION = 1
LOG = "log.csv"
SUPERSEDED = ".superseded"  # present from --force until the new results are in place
_COMPANIONS = ("reference", "truth", "sensitivity")


@dataclass(frozen=True)
class Run:
    """A finished reconstruction in its run folder. `reconstruct` and `open_run` return one.

    `folder` is the folder's path. `record` is its run.json as a dict, which says how the image was
    made. For example, record["prior"]["beta"] is the beta that was used, record["final"] is the
    last row of the log, and record["stopped"] is "iterations" or "tolerance".

    The methods read their files at each call, so the folder must still be there.
    """

    folder: Path
    record: dict[str, Any]

    def image(self) -> Image:
        """Return the reconstructed image.

        Its `data` is float32 with three axes, also in 2D, and its `affine` takes voxel indices to
        RAS mm. The axes are the scanner's (x, y, z), unless the setting `image.like` named an image
        whose axis order it takes.
        """
        return read_image(self.folder / IMAGE)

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
        return {name: read_image(self.folder / file) for name, file in self.record["rois"].items()}

    def _companion(self, name: str) -> Image | None:
        return read_image(self.folder / f"{name}.nii.gz") if name in self.record["images"] else None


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
    `companions` may hold the images named "reference", "truth" and "sensitivity".
    """

    image: Image
    rows: list[dict[str, float]]
    record: dict[str, Any]
    title: str
    companions: dict[str, Image] = field(default_factory=dict)
    rois: dict[str, Image] = field(default_factory=dict)


def log_text(rows: list[dict[str, float]]) -> str:
    """Return the rows of a log as CSV text, with an empty cell where a row lacks a column."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    return csv_text(columns, [[row.get(name) for name in columns] for row in rows])


def write_run(folder: Path, results: Results) -> Run:
    """Write the results into an existing folder, in place of earlier ones, and return the run.

    Everything is written to a temporary folder first, so a full disk leaves earlier results whole.
    The old run.json is removed first and the new one arrives last, so a folder that has one is
    consistent.
    """
    rois = {name: f"roi_{n}.nii.gz" for n, name in enumerate(results.rois, 1)}
    rois |= {name: f"roi_{name}.nii.gz" for name in rois if name.isidentifier() and name.islower()}
    record = {"format_version": FORMAT_VERSION, **results.record}
    text = json_text(record | {"images": list(results.companions), "rois": rois})
    try:
        with tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".results.", folder) as name:
            aside = Path(name)
            write_image(aside / IMAGE, results.image)
            for kind, image in results.companions.items():
                write_image(aside / f"{kind}.nii.gz", image)
            for roi, file in rois.items():
                write_mask(aside / file, results.rois[roi])
            with replacing(aside / PREVIEW) as stream:
                stream.write(preview_png(results.image, results.title))
            write_text(aside / LOG, log_text(results.rows))
            write_text(aside / RECORD, text)
            _remove_results(folder)
            for path in sorted(aside.iterdir(), key=lambda path: path.name == RECORD):
                path.replace(folder / path.name)
            (folder / SUPERSEDED).unlink(missing_ok=True)
    except (OSError, RunError) as error:
        cause = getattr(error.__cause__ or error, "strerror", None) or error
        raise RunError(
            f"{folder}: cannot write the results: {cause}; earlier ones are unchanged"
        ) from error
    return Run(folder, json.loads(text))


def _remove_results(folder: Path) -> None:
    """An earlier run's record, and those of its files that the new run may not replace."""
    try:
        old = read_record(folder) or {}
    except InputError:
        old = {}
    companions = [f"{name}.nii.gz" for name in _COMPANIONS if name in old.get("images", ())]
    for name in (RECORD, *companions, *old.get("rois", {}).values()):
        (folder / Path(name).name).unlink(missing_ok=True)
