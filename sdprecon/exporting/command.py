"""The whole of `export`: opens the image, completes its facts, places it and writes it."""

import logging
from pathlib import Path
from typing import Any

from sdprecon.config.request import Changes
from sdprecon.errors import InputError
from sdprecon.exporting import facts
from sdprecon.exporting.destinations import DICOM, output_format, write_dicom, write_file
from sdprecon.exporting.placing import placed
from sdprecon.exporting.sources import open_source
from sdprecon.exporting.suv import missing_for_suv
from sdprecon.formats.bids import missing_fields, read_fields, sidecar_of
from sdprecon.formats.dicom.pet_tags import dicom_unit
from sdprecon.formats.dicom.subject import Subject, read_subject
from sdprecon.formats.images import image_format
from sdprecon.system.notices import collected_warnings
from sdprecon.system.paths import resolve_path


def export(
    name: Path | str,
    out: Path | str,
    *,
    like: Path | str | None = None,
    changes: Changes = (),
    force: bool = False,
) -> dict[str, Any]:
    """Write a run, a batch of time frames or an image to `out`, and describe what was written.

    The result gives the `path`, its `format`, the number of `files` and of time `frames`, the
    `shape` of one frame as it was read, and the `unit` as it was written. `suv` tells whether a
    viewer can show SUV, and for DICOM `suv_needs` lists what is lacking. `bids_needs` lists the
    required fields that a sidecar lacks, and `doubts` has the warnings.
    """
    kind, path, stated = output_format(out), Path(out).expanduser(), facts.stated_input(changes)
    with collected_warnings(quiet=False) as doubts:
        other = None if like is None else _series(like)
        subject = other[1] if other else None
        source = placed(open_source(name), stated, other)
        source = facts.completed(source, stated, subject)
        for doubt in source.doubts:
            logging.getLogger(__name__).warning(doubt)
        unit, needs, bids_needs = source.images[0].unit, [], []
        if kind == DICOM:
            files = write_dicom(path, source, subject, force)
            patient = (subject.tags if subject else {}) | source.build
            unit, needs = dicom_unit(unit)[0], missing_for_suv(source, patient)
        else:
            files = write_file(path, kind, source, subject.files if subject else (), force)
            if sidecar_of(path) in files:
                bids_needs = missing_fields(read_fields(sidecar_of(path)))
    return {
        "path": str(path),
        "format": kind,
        "files": len(files),
        "frames": len(source.images),
        "shape": list(source.images[0].data.shape),
        "unit": unit,
        "suv": kind == DICOM and not needs,
        "suv_needs": needs,
        "bids_needs": bids_needs,
        "doubts": doubts,
    }


def _series(like: Path | str) -> tuple[Path, Subject]:
    path = resolve_path(like)
    if image_format(path) != DICOM:
        raise InputError(f"{path}: --like takes a DICOM series, as its folder or one of its files")
    return path, read_subject(path)
