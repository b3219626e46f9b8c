"""This module tells which files in a run folder are sdprecon's where its list cannot."""

import zipfile
from contextlib import suppress
from pathlib import Path

from sdprecon.errors import InputError
from sdprecon.formats.folders import (
    CHECKPOINT,
    CURVES,
    IMAGE,
    PREVIEW,
    RECORD,
    SIDECAR,
    TRUE_CURVES,
    as_first_written,
)
from sdprecon.runs.folder import FIT_PICTURE, LOG, SUPERSEDED, read_record
from sdprecon.system.destination import Kind
from sdprecon.system.ledger import ledger_files

_LAST_GOOD = ["last_good.nii.gz", "last_good.csv"]


def _unlisted(folder: Path) -> list[str]:
    """The files that the run.json names, or else those of a run that diverged."""
    names = recorded_files(folder)
    superseded = (folder / SUPERSEDED).is_file() and not (folder / SUPERSEDED).stat().st_size
    if (superseded or not names) and as_first_written(folder, _LAST_GOOD) == _LAST_GOOD:
        names += _LAST_GOOD
    return as_first_written(folder, [*names, *[SUPERSEDED] * superseded])


def recorded_files(folder: Path) -> list[str]:
    """Return the names of the results that the folder's run.json vouches for, if it is ours."""
    with suppress(InputError, LookupError, TypeError, AttributeError):
        record = read_record(folder) or {}
        if record["versions"]["sdprecon"]:
            images = {"reference", "truth", "sensitivity"}.intersection(record["images"])
            others = [
                Path(name).name for name in record["rois"].values() if name.startswith("roi_")
            ]
            pictures = [PREVIEW, FIT_PICTURE] if record.get("fit") else [PREVIEW]
            if "frames" in record:
                others += [
                    SIDECAR,
                    CURVES,
                    *(Path(name).name for name in record["labels"].values()),
                ]
                others += [TRUE_CURVES] if record["true_curves"] else []
            return [RECORD, IMAGE, LOG, *pictures, *(f"{kind}.nii.gz" for kind in images), *others]
    return []


def _is_checkpoint(path: Path) -> bool:
    """Nobody edits a checkpoint, so one counts as ours even when it is damaged."""
    if path.name != CHECKPOINT:
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            if "record.npy" not in archive.namelist():
                return False
            with archive.open("record.npy") as record:
                start = record.read(256)
            return b'{"format_version": ' in start and b'"identity": ' in start
    except Exception:  # a damaged archive can raise almost anything
        with path.open("rb") as stream:
            start = stream.read(39)
    if not start:
        return bool(ledger_files(path.parent, "run") or recorded_files(path.parent))
    return start.startswith(b"PK\3\4") and start.endswith(b"image.npy")  # its first member


RUN = Kind("run", _unlisted, _is_checkpoint)
