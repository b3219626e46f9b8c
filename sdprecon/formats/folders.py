"""The files by which dataset, run and batch folders, which sdprecon writes, are recognised."""

from pathlib import Path
from typing import Literal

from sdprecon.errors import InputError

DATASET, BATCH = "dataset.yaml", "batch.json"
RECORD, CHECKPOINT, IMAGE, PREVIEW = "run.json", "checkpoint.npz", "image.nii.gz", "preview.png"


def has_checkpoint(folder: Path) -> bool:
    """Tell whether a run in this folder, or in one of its bed positions, has saved its state."""
    return (folder / CHECKPOINT).exists() or any(folder.glob(f"bed*/{CHECKPOINT}"))


def refuse_other_kinds(folder: Path, own: Literal["dataset", "run", "batch"]) -> None:
    """Raise an `InputError` if `folder` holds output of another kind than `own`, even with --force.

    This keeps one kind of output from going among the files of another. A run may lie beside a
    dataset.yaml that the user wrote, but not in a simulated dataset. A batch may always go into a
    folder that already holds a batch.
    """
    simulated = (folder / "truth.nii.gz").exists() or (folder / "bed1" / DATASET).exists()
    held = {
        "batch": (folder / BATCH).exists(),
        "run": (folder / RECORD).exists() or has_checkpoint(folder),
        "dataset": (folder / DATASET).exists() and (simulated or own != "run"),
    }
    for kind in held:
        if held[kind] and kind != own and not (own == "batch" and held["batch"]):
            raise InputError(f"{folder}: holds a {kind}; --out names another folder")
