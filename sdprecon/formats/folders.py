"""The three kinds of folder that sdprecon writes, and the files by which each is known."""

from pathlib import Path
from typing import Literal

from sdprecon.errors import InputError

DATASET, BATCH = "dataset.yaml", "batch.json"
RECORD, CHECKPOINT, IMAGE, PREVIEW = "run.json", "checkpoint.npz", "image.nii.gz", "preview.png"


def has_checkpoint(folder: Path) -> bool:
    """Whether a run in this folder, or in one of its bed positions, has saved its state."""
    return (folder / CHECKPOINT).exists() or any(folder.glob(f"bed*/{CHECKPOINT}"))


def refuse_other_kinds(folder: Path, own: Literal["dataset", "run", "batch"]) -> None:
    """Keep one kind of output from going among the files of another, even with --force.

    A run may lie beside a dataset.yaml that the user wrote, but not in a simulated dataset.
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
