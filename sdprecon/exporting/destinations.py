"""Chooses the format of an export by its name, and writes it without replacing a user's files."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError, import_extra, naming
from sdprecon.exporting.sources import Source
from sdprecon.formats.arrays import writing as arrays
from sdprecon.formats.bids import sidecar, sidecar_of
from sdprecon.formats.dicom.series import is_dicom
from sdprecon.formats.dicom.subject import Subject
from sdprecon.formats.dicom.writing import series_names, write_series
from sdprecon.formats.folders import refuse_other_kinds
from sdprecon.formats.images import WRITTEN, image_format, write_image, written_files
from sdprecon.formats.json_text import json_text
from sdprecon.formats.nifti import SUFFIXES as NIFTI_ENDINGS
from sdprecon.formats.nifti import write_nifti_frames
from sdprecon.runs.study_folder import method_fields
from sdprecon.system.atomic import checksum, write_text
from sdprecon.system.destination import Inputs, Kind, Output
from sdprecon.system.ledger import read_ledger
from sdprecon.system.locks import claimed
from sdprecon.system.outputs import check_output, output_beside
from sdprecon.system.whole_folder import whole_folder

DICOM = "DICOM"
_SERIES = Kind("export")
_ENDING = re.compile(r"\.[a-z][a-z0-9]{0,5}")  # so that beta0.5 and v1.2 are folders


class _SeriesFolder(Output):
    """A claimed, flat folder for thousands of files.

    `Output` reads the folder and its list anew for each file, which would take minutes here.
    Nobody else writes while the folder is claimed, so the list is read once.
    """

    def __init__(self, folder: Path, inputs: Inputs) -> None:
        super().__init__(folder, _SERIES, inputs)
        self.listed = read_ledger(folder, _SERIES.name).entries

    def wrote(self, name: str) -> bool:
        path = self.folder / name
        is_plain = path.is_file() and not path.is_symlink()
        return is_plain and name in self.listed and checksum(path) in self.listed[name]

    def replaceable(self) -> list[str]:
        """Give the names of our earlier files that are there, and are no input."""
        return [
            name for name in self.listed if (self.folder / name).exists() and self.may_write(name)
        ]


def output_format(out: Path | str) -> str:
    """Name the format that `out` asks for: DICOM for a folder, and otherwise by its ending."""
    path, text = Path(out).expanduser(), str(out)
    if not text:
        raise InputError("--out: is empty; name a folder for DICOM, or a file")
    if not text.endswith(("/", os.sep)):
        if path.name.lower().endswith(WRITTEN) and not os.path.isdir(path):  # noqa: PTH112
            return str(image_format(path))
        if path.suffix.lower() in arrays.SUFFIXES:
            return "array"
        if _ENDING.fullmatch(path.suffix.lower()) and not os.path.isdir(path):  # noqa: PTH112
            raise InputError(
                f"{path}: no format with this ending is written. A folder gives DICOM (end its "
                f"name with / if it has a dot), and a file's name ends in "
                f"{', '.join((*WRITTEN, *arrays.SUFFIXES))}"
            )
    import_extra("pydicom", "dicom", path)
    return DICOM


def write_dicom(folder: Path, source: Source, like: Subject | None, force: bool) -> list[Path]:
    """Write the series, whole or not at all. With `force` it replaces our earlier one there."""
    with naming(source.path):
        names = series_names(source.images[0], len(source.images))
    inputs = Inputs([*source.files, *(like.files if like else ())])
    with claimed(folder):
        refuse_other_kinds(folder, "export")
        output = _SeriesFolder(folder, inputs)
        output.reserve(names)
        if not force and any((folder / name).exists() for name in output.listed):
            raise InputError(
                f"{folder}: holds an exported series; --force replaces it, --out names another "
                "folder"
            )
        _refuse_other_series(output, names)
        frames = list(zip(source.images, source.exams, strict=True))
        position = source.placement.position if source.placement else None
        title, earlier = source.path.resolve().name, output.replaceable()
        with whole_folder(folder, _SERIES.name, earlier) as staged:
            write_series(staged, frames, position, like, title, source.method, source.build)
            output.check([*names, *earlier])  # again, since the work may have taken long
    return [folder / name for name in names]


def _refuse_other_series(output: Output, names: Sequence[str]) -> None:
    """A folder with two series no longer names either, and may be somebody's only copy of one."""
    for name in sorted({file.name for file in output.folder.iterdir()} - set(names)):
        if is_dicom(output.folder / name) and not output.may_write(name):
            raise InputError(
                f"{output.folder}: holds other DICOM files, such as {name}; give the series a "
                "folder of its own"
            )


def write_file(
    path: Path, kind: str, source: Source, others: Sequence[Path], force: bool
) -> list[Path]:
    """Write the image as `path`, with any data file and sidecar beside it, and list those files.

    `others` are inputs to be spared.
    """
    image, frames, inputs = source.images[0], len(source.images), [*source.files, *others]
    if frames > 1 and kind not in ("NIfTI", "array"):
        raise InputError(
            f"{path}: {kind} is written with one time frame, and {source.path} has {frames}; "
            "write DICOM, NIfTI or an array, or name a run of one frame"
        )
    files = list(written_files(path))
    for file in reversed(files):
        check_output(file, (file.suffix.lower(),), force, inputs)
    fields = sidecar_fields(source) if kind == "NIfTI" else None
    if fields and not _may_replace(sidecar_of(path), force, inputs):
        fields = None
    streamed = frames > 1 and kind == "NIfTI" and len(files) == 1
    if frames > 1 and not streamed:
        image = replace(image, data=np.stack([each.data for each in source.images], axis=3))
    # Our sidecar of an image that is replaced would no longer be true.
    described = [
        file
        for file in path.parent.glob("*.*")
        if file.name.lower().endswith(NIFTI_ENDINGS) and sidecar_of(file) == sidecar_of(path)
    ]
    stale = sidecar_of(path).name if described and {*described} <= {*files} else None
    output = output_beside(path)
    output.inputs.add(inputs)
    with output.together(drop=lambda name: name == stale):
        if fields:
            write_text(sidecar_of(path), json_text(fields))
        if kind == "array":
            named = {"image": image.data, "affine": image.affine, "unit": image.unit}
            times = {"frames_s": np.array(source.frames_s)} if source.frames_s else {}
            arrays.write_array(path, named | times)
        elif streamed:
            write_nifti_frames(path, source.images)
        else:
            write_image(path, image, source.placement)
    return [*files, sidecar_of(path)] if fields else files


def sidecar_fields(source: Source) -> dict[str, Any] | None:
    """Give the BIDS sidecar of several time frames whose times are known, and otherwise None."""
    if len(source.images) == 1 or not source.frames_s:
        return None
    method = method_fields(source.records) if source.records else {}
    return sidecar(source.exams[0], source.frames_s, source.images[0].unit, method)


def _may_replace(path: Path, force: bool, inputs: Sequence[Path]) -> bool:
    """The user named only the image, so a file in its sidecar's way does not stop the export."""
    try:
        check_output(path, (".json",), force, inputs)
    except InputError as error:
        logging.getLogger(__name__).warning(f"{error}. So the image gets no sidecar")
        return False
    return True
