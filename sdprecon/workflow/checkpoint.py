"""A run's whole state in one .npz file, whose checksums reveal damage."""

import json
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError
from sdprecon.formats.atomic import replacing

FILE_NAME = "checkpoint.npz"
FORMAT_VERSION = 1


@dataclass
class Checkpoint:
    """`state` holds the fields of the solver's state in stage number `stage`."""

    identity: dict[str, Any]
    stage: int = 0
    state: dict[str, Any] = field(default_factory=dict)
    rows: list[dict[str, float]] = field(default_factory=list)
    seconds: float = 0.0
    views_projected: int = 0


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    arrays = {k: v for k, v in checkpoint.state.items() if isinstance(v, np.ndarray)}
    numbers = {k: v for k, v in checkpoint.state.items() if k not in arrays}
    text = json.dumps({"format_version": FORMAT_VERSION, **vars(checkpoint), "state": numbers})
    with replacing(path) as stream:
        np.savez(
            stream, allow_pickle=False, record=np.frombuffer(text.encode(), np.uint8), **arrays
        )


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            arrays = dict(stored)
        record = json.loads(arrays.pop("record").tobytes())
        version = record["format_version"]
        if version <= FORMAT_VERSION:
            checkpoint = Checkpoint(**{item.name: record[item.name] for item in fields(Checkpoint)})
            checkpoint.state |= arrays
            return checkpoint
    except Exception as error:  # a damaged archive can raise almost anything
        raise InputError(
            f"{path}: the checkpoint is damaged ({error}). Nothing was changed; "
            "--force without --resume starts again"
        ) from None
    raise InputError(f"{path}: format version {version} is newer than this sdprecon reads")
