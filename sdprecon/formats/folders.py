"""The files by which dataset, run and batch folders, which sdprecon writes, are recognised."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Literal

from sdprecon.errors import InputError
from sdprecon.system.ledger import ledger_files

DATASET, BATCH, NORMALISATION = "dataset.yaml", "batch.json", "normalisation.json"
RECORD, CHECKPOINT, IMAGE, PREVIEW = "run.json", "checkpoint.npz", "image.nii.gz", "preview.png"
SIDECAR, CURVES, TRUE_CURVES = "image.json", "curves.csv", "true_curves.csv"
LONGEST_ROI_BYTES = 100  # a longer name's file gets a number, since some systems allow only 143

# How the files of release 0.1.0 begin, by the end of their names. The first match counts.
_BEGINNINGS = {
    ".nii.gz": rb"\x1f\x8b\x08\0\0\0\0\0\x04",  # fastest compression, and no name or time
    ".png": rb"\x89PNG.{20}\x08\x02.{11}IDAT",  # 8-bit RGB, with no other chunk before the pixels
    ".npy": rb"\x93NUMPY\x01\0..\{'descr': '<(f4|i8|u2)', 'fortran_order': False",
    "summary.csv": rb"folder,.*status,",
    "curves.csv": rb"start_s,end_s",
    ".csv": rb"iteration,data_passes,seconds,objective,",
    "": rb"",
}


def as_first_written(folder: Path, names: Iterable[str]) -> list[str]:
    """Give those of the named files that exist, and begin as release 0.1.0 wrote them.

    That release kept no checksums. This tells most files that a user has put in place of its own.
    """
    found = []
    for name in names:
        beginning = next(form for end, form in _BEGINNINGS.items() if name.endswith(end))
        if (folder / name).is_file() and re.match(beginning, _head(folder / name), re.DOTALL):
            found.append(name)
    return found


def _head(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as stream:
        return stream.read(2**16)
    return b""


def has_checkpoint(folder: Path) -> bool:
    """Tell whether a run in this folder, or in one of its bed positions, has saved its state."""
    of_beds = any(folder.glob(f"bed[0-9]*/{CHECKPOINT}"))
    return (folder / CHECKPOINT).exists() or of_beds or bool(kept_frames(folder))


def kept_frames(folder: Path) -> list[Path]:
    """List the finished frames of a dynamic study that is not finished itself."""
    return sorted(folder.glob("frames/frame[0-9]*.npz"))


def refuse_other_kinds(
    folder: Path, own: Literal["dataset", "run", "batch", "export", "normalisation"]
) -> None:
    """Raise an `InputError` if `folder` holds output of another kind than `own`, even with --force.

    This keeps one kind of output from going among the files of another. A run may lie beside a
    dataset.yaml that the user wrote, but not in a simulated dataset. A batch may always go into a
    folder that already holds a batch.
    """
    simulated = ledger_files(folder, "dataset") or any(
        b"\nprovenance:\n  sdprecon: " in _head(place / DATASET)
        for place in (folder, folder / "bed1")
    )
    held = {
        "normalisation": (folder / NORMALISATION).exists(),
        "batch": (folder / BATCH).exists(),
        "run": (folder / RECORD).exists() or has_checkpoint(folder),
        "dataset": (folder / DATASET).exists() and (simulated or own != "run"),
    }
    for kind in held:
        if held[kind] and kind != own and not (own == "batch" and held["batch"]):
            raise InputError(f"{folder}: holds a {kind}; --out names another folder")
