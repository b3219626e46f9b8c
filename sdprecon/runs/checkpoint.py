"""This module stores a run's whole state in one .npz file, whose checksums reveal damage."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.corrections.scatter import Scatter
from sdprecon.errors import InputError
from sdprecon.runs.problem.resolved_prior import FIRST_DERIVATION, ResolvedPrior
from sdprecon.solvers.auto import upgraded_state
from sdprecon.system.atomic import replacing
from sdprecon.system.signals import Interrupted, deferred_signals

FORMAT_VERSION = 4
_RECORD, _BEST, _KAPPA = "record", "lowest_objective_image", "computed_kappa"
_SCATTER = "scatter."  # begins the names of its arrays


@dataclass
class Checkpoint:
    """The progress of a run, which is all that is needed to continue it.

    `identity` holds the settings and the digests of the inputs, by which a resumed run is checked.
    `state` holds the fields of the solver's state in stage number `stage`, counted from 0. `rows`
    is the log so far, and `seconds` and `views_projected` count the work done. `scatter` is any
    estimate that the data's background includes. The objectives before `first_comparable_row` are
    of the data as another release read it.

    `best` is the (x, y, z) image that a diverging run leaves behind. In the main stage it is the
    one with the lowest objective so far, and in earlier stages it is the latest. `derived` holds
    beta, epsilon and a computed kappa, so that the run ends on the objective that it began with.
    """

    identity: dict[str, Any]
    threads: int
    stage: int = 0
    state: dict[str, Any] = field(default_factory=dict)
    rows: list[dict[str, float]] = field(default_factory=list)
    seconds: float = 0.0
    views_projected: int = 0
    first_comparable_row: int = 0
    scatter: Scatter | None = None
    best: np.ndarray | None = None
    derived: ResolvedPrior = field(default_factory=ResolvedPrior)


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Write a checkpoint to a file, which appears whole or not at all."""
    arrays: dict[str, Any] = {}
    numbers, aliases = {}, {}
    images = {_BEST: checkpoint.best, _KAPPA: checkpoint.derived.kappa}
    for name, value in (checkpoint.state | images).items():
        # NumPy's scalars go with the arrays: as Python floats they would round differently.
        if not isinstance(value, np.ndarray | np.generic):
            numbers[name] = value
        # Fields that are one array must come back as one: solvers cache by identity.
        elif twin := next((other for other in arrays if arrays[other] is value), None):
            aliases[name] = twin
        else:
            arrays[name] = value
    record = {"format_version": FORMAT_VERSION, **vars(checkpoint), "state": numbers}
    record["aliases"] = aliases
    record["derived"] = dict(vars(checkpoint.derived))
    del record["best"], record["derived"]["kappa"]
    if scatter := record.pop("scatter"):
        arrays |= {_SCATTER + name: values for name, values in scatter.arrays().items()}
    arrays[_RECORD] = np.frombuffer(json.dumps(record).encode(), np.uint8)
    with replacing(path) as stream:
        np.savez(stream, **arrays)


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint, and raise `InputError` if it is damaged or its format is too new."""
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as stored:
            arrays = {name: array if array.ndim else array[()] for name, array in stored.items()}
        record = json.loads(arrays.pop(_RECORD).tobytes())
        version = record.pop("format_version")
        if version <= FORMAT_VERSION:
            if names := [name for name in arrays if name.startswith(_SCATTER)]:
                own = {name.removeprefix(_SCATTER): arrays.pop(name) for name in names}
                record["scatter"] = Scatter.from_arrays(own)
            arrays |= {name: arrays[twin] for name, twin in record.pop("aliases").items()}
            state = record.pop("state") | arrays
            best, kappa = state.pop(_BEST), state.pop(_KAPPA, None)
            state = upgraded_state(state)
            if version == 1:
                derived = ResolvedPrior(FIRST_DERIVATION)
            else:
                derived = ResolvedPrior(**record.pop("derived"), kappa=kappa)
            return Checkpoint(**record, best=best, state=state, derived=derived)
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive can raise almost anything
        cause = " ".join(str(error).split()).partition(". ")[0]
        raise InputError(
            f"{path}: the checkpoint is damaged ({cause}). Nothing was changed; "
            "--force without --resume starts again"
        ) from None
    raise InputError(f"{path}: format version {version} is newer than this sdprecon reads")


@contextmanager
def saving(
    progress: Checkpoint, folder: Path, seconds: float, save: Callable[[bool], None]
) -> Iterator[Callable[[], None]]:
    """Yield a function to call between iterations, which calls `save` when a checkpoint is due.

    It saves if `seconds` have passed since the last save, or if a signal has asked to save or to
    stop. After saving for a stop it raises `Interrupted`. `save` is called once more when the
    block ends without an error, and only then is its argument true.
    """
    saved_at = time.monotonic()

    def save_if_due(due: bool = False) -> None:
        nonlocal saved_at
        if due or signals.stop or signals.save or time.monotonic() - saved_at >= seconds:
            signals.save = False
            save(due)
            saved_at = time.monotonic()
            if signals.stop:
                raise Interrupted(
                    f"Stopped by {signals.stop} after iteration {progress.state['iteration']}; "
                    f"--resume continues from the checkpoint in {folder}"
                )

    with deferred_signals() as signals:
        yield save_if_due
        save_if_due(True)
