"""The public functions. `settings` maps dotted config keys to values, as --set does."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sdprecon.batches import running as batches
from sdprecon.comparison import evaluating as evaluation
from sdprecon.config.request import Change, as_changes, load_request
from sdprecon.datasets import simulating as simulation
from sdprecon.runs import reconstruction, tuning
from sdprecon.runs.folder import Run


def simulate(
    *,
    config: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Path | str | None = None,
    force: bool = False,
    threads: int | None = None,
) -> Path:
    """Simulate the config's phantom, and give the dataset's folder."""
    request = load_request(config, None, as_changes(settings))
    made = simulation.simulate(request, _folder(out), force=force, threads=threads)
    return Path(made["folder"])


def reconstruct(
    data: Path | str | None = None,
    *,
    config: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Path | str | None = None,
    resume: bool = False,
    force: bool = False,
    threads: int | None = None,
) -> Run:
    """Reconstruct `data`, or else the config's input, into a run folder."""
    request = load_request(config, data, as_changes(settings))
    return reconstruction.reconstruct(
        request, _folder(out), resume=resume, force=force, threads=threads
    )


def batch(
    data: Path | str | None = None,
    *,
    config: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
    out: Path | str | None = None,
    shard: str | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    threads: int | None = None,
    force: bool = False,
) -> Path:
    """Run every job of the config's sweep, which `sweep` adds to, and give the batch's folder.

    `shard` is "I/N", and `scheduler` a Dask address. If a job fails, the others are run, and then
    `RunError` is raised.
    """
    swept = [Change(f"sweep.{key}", values, "sweep") for key, values in (sweep or {}).items()]
    report = batches.run_batch(
        load_request(config, data, [*as_changes(settings), *swept]), _folder(out),
        shard=shard, scheduler=scheduler, workers=workers, threads=threads, force=force,
    )  # fmt: skip
    batches.raise_unless_done(report)
    return Path(report["folder"])


def tune(
    data: Path | str | None = None,
    *,
    config: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Path | str | None = None,
    force: bool = False,
    threads: int | None = None,
) -> dict[str, Any]:
    """Write a config with tuned BSREM or SDP parameters. Gives the document that --json prints."""
    request = load_request(config, data, as_changes(settings))
    return tuning.tune(request, out, force=force, threads=threads)


def evaluate(
    *runs_or_images: Run | Path | str,
    reference: Run | Path | str | None = None,
    rois: Sequence[Path | str] = (),
    report: Path | str | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Measure runs and images, or one batch folder. Gives the document that --json prints."""
    names = [item.folder if isinstance(item, Run) else item for item in runs_or_images]
    standard = reference.folder if isinstance(reference, Run) else reference
    masks = [rois] if isinstance(rois, str | Path) else rois
    return evaluation.evaluate(names, standard, masks, report, force=force).document


def _folder(out: Path | str | None) -> Path | None:
    return None if out is None else Path(out).expanduser()
