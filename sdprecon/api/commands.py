"""These functions run sdprecon's commands from Python.

Their keyword arguments are named as the command line's flags are, and `settings` maps dotted config
keys to values, as --set does. Bad input raises `InputError`, and a run that fails raises
`RunError`. Notices and warnings go to the logger "sdprecon".
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sdprecon.batches import running as batches
from sdprecon.batches.frames import on_workers
from sdprecon.comparison import evaluating as evaluation
from sdprecon.config.request import Change, as_changes
from sdprecon.datasets import preparing
from sdprecon.datasets import simulating as simulation
from sdprecon.datasets.description import load_request
from sdprecon.exporting import command as exporting
from sdprecon.normalising import command as normalising
from sdprecon.runs import reconstruction
from sdprecon.runs.folder import Run
from sdprecon.runs.tuning import command as tuning
from sdprecon.runs.verdict import enforce


def simulate(
    *,
    config: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Path | str | None = None,
    raw: bool = False,
    force: bool = False,
    threads: int | None = None,
) -> Path:
    """Simulate a scan of the config's phantom, and return the dataset folder that is written.

    `config` is a YAML file or the name of a bundled config, by default "brain_high.yaml".
    `settings` maps dotted config keys to the values that replace the config's:

        data = simulate(config="brain_low.yaml", settings={"input.simulation.seed": 1})

    The folder is `out`, by default datasets/NAME after the config's name. It holds the counts, the
    true image and the phantom's ROIs, and can be passed to `reconstruct`. A dataset that is already
    there raises `InputError`, unless `force` is set to replace it. By default `threads` is the
    number of CPUs that the process may use.

    With `raw` the folder holds what a scanner would give instead: events, delayeds, efficiencies
    and an attenuation map, from which the corrections are then worked out.
    """
    request = load_request(config, None, as_changes(settings))
    made = simulation.simulate(request, _folder(out), raw=raw, force=force, threads=threads)
    return Path(made["folder"])


def normalise(
    data: Path | str | None = None,
    *,
    activity: Path | str | Mapping[str, Any],
    config: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Path | str | None = None,
    force: bool = False,
    threads: int | None = None,
) -> Path:
    """Fit the crystals' efficiencies to a scan of a known source, and return their folder.

    `data`, `config`, `settings` and `threads` are as for `reconstruct`. `activity` is an image of
    the decays per ml in the whole scan, or the keys of a uniform cylinder:

        factors = normalise("norm.yaml", activity={"radius_mm": 100, "length_mm": 200, "bq": 2e7})
        run = reconstruct("scan.yaml", settings={"input.normalisation": factors})

    The folder is `out`, by default normalisations/NAME. Only `force` replaces an earlier one.
    """
    request = load_request(config, data, as_changes(settings))
    source = dict(activity) if isinstance(activity, Mapping) else activity
    made = normalising.normalise(request, source, _folder(out), force=force, threads=threads)
    return Path(made["folder"])


def prepare(
    data: Path | str | None = None,
    *,
    config: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Path | str | None = None,
    force: bool = False,
    threads: int | None = None,
) -> Path:
    """Bin the counts and compute every correction once, and return the dataset folder of them.

    `data`, `config`, `settings` and `threads` are as for `reconstruct`. The folder gives the same
    image as they do, without binning events or estimating randoms and scatter again:

        batch(prepare("scan.yaml"), sweep={"prior.beta": [0.1, 0.2, 0.4]})

    The folder is `out`, by default datasets/NAME after the data or the config. A dataset that is
    already there raises `InputError`, unless `force` is set to replace it.
    """
    request = load_request(config, data, as_changes(settings))
    return Path(preparing.prepare(request, _folder(out), force=force, threads=threads)["folder"])


def reconstruct(
    data: Path | str | None = None,
    *,
    config: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Path | str | None = None,
    resume: bool = False,
    force: bool = False,
    threads: int | None = None,
    strict: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Run:
    """Reconstruct an image into a run folder, and return the finished `Run`.

    `data` is a folder from `simulate` or `prepare`, a dataset YAML, an Interfile header, a PETRIC
    folder or Siemens raw data, and needs no config. Without it the config's input is used, and a
    phantom is simulated first.
    `config` is a YAML file or the name of a bundled config; with neither data nor a config,
    "brain_high.yaml" is run. `settings` maps dotted config keys to values:

        run = reconstruct(data, settings={"prior.beta": 0.8}, out="runs/mine")
        values = run.image().data

    The folder is `out`, or else the config's `output.folder`. By default it is runs/NAME after the
    data or the config, followed by any algorithm, subsets and beta that `settings` chose. A run
    that is already there raises `InputError`, unless one of two options is set. `force` starts
    again and replaces it. `resume` continues it from its checkpoint, or returns it if it is
    finished; the iterations and the tolerance may then change, but not the data or the problem. By
    default `threads` is the number of CPUs that the process may use.

    Bad input raises `InputError`. A run that diverges or cannot be written raises `RunError`. To
    work on arrays in memory rather than on files, see `solve`.

    With `strict`, a failed test of fit raises `RunError`, after the run has been written.

    Several frames in the setting "input.frame_s" make a dynamic study, whose image has four axes.
    They are solved here, or else on up to `workers` local processes or on the Dask `scheduler`.
    """
    request = load_request(config, data, as_changes(settings))
    spread = on_workers(workers, scheduler, threads)
    run = reconstruction.reconstruct(
        request, _folder(out), resume=resume, force=force, threads=threads, spread=spread
    )
    if strict:
        enforce(run)
    return run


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
    strict: bool = False,
) -> Path:
    """Reconstruct every combination of a sweep's values, and return the batch's folder.

    `data`, `config` and `settings` are as for `reconstruct`. `sweep` adds to the config's own
    sweep. It maps each dotted key to a list, a range such as "0..9" (which includes both ends), or
    a file pattern with *:

        folder = batch(sweep={"prior.beta": [0.1, 0.2], "input.simulation.seed": "0..9"})

    The folder is `out`, or else the config's `output.folder` or batches/NAME. It gets a run folder
    for each job and summary.csv, and can be passed to `evaluate`. Finished jobs are skipped and
    unfinished ones continued, so the same call can be made again; `force` starts them all afresh.

    Jobs run in local processes, at most `workers` at once, or on the Dask cluster whose address is
    `scheduler`; do not give both. `threads` is the number for each job, and is 1 by default.
    `shard="I/N"` runs only part I of N, counted from 1. If a job fails, the others are still run,
    and then `RunError` is raised.

    With `strict`, a job whose test of fit fails raises it too.
    """
    swept = [Change(f"sweep.{key}", values, "sweep") for key, values in (sweep or {}).items()]
    report = batches.run_batch(
        load_request(config, data, [*as_changes(settings), *swept]), _folder(out),
        shard=shard, scheduler=scheduler, workers=workers, threads=threads, force=force,
    )  # fmt: skip
    batches.raise_unless_done(report, strict)
    return Path(report["folder"])


def tune(
    data: Path | str | None = None,
    *,
    config: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Path | str | None = None,
    target: float | str | None = None,
    precision: float = 0.05,
    force: bool = False,
    threads: int | None = None,
) -> dict[str, Any]:
    """Search for the best parameters of BSREM or SDP, and write a config that holds them.

    The best are those that give the lowest objective after the config's iterations. With a
    `target`, they are those that reach it in the fewest. It is an objective, or "bsrem" for the one
    at which the same config ends with that algorithm. The result is a local optimum for this data,
    beta, and number of subsets and iterations. Each trial of the search costs at most the main
    stage of a reconstruction, and a call that was stopped goes on when it is made again.
    Each parameter is found to within the relative `precision`; a coarser one takes fewer trials.

    `data`, `config`, `settings` and `threads` are as for `reconstruct`. The algorithm is "sdp-p2"
    if none is named; "auto", "svrg" and "osem" have nothing to tune. Of several bed positions, the
    setting "input.bed" must choose one. `out` is a YAML file, not a folder, by default
    NAME_tuned.yaml, and only `force` replaces one that exists.

    The result is the dict that `sdprecon tune --json` prints. It holds the `file`, the tuned
    `parameters` with their `objective` and `iterations_to_target`, the same three for the `start`,
    and the `algorithm`, `subsets`, `iterations`, `beta`, `target`, `rounds`, `trials` and
    `dropped`.
    """
    request = load_request(config, data, as_changes(settings))
    return tuning.tune(
        request, out, target=target, precision=precision, force=force, threads=threads
    )


def evaluate(
    *runs_or_images: Run | Path | str,
    reference: Run | Path | str | None = None,
    rois: Sequence[Path | str] = (),
    report: Path | str | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Measure and compare runs and images, or one batch, and return the figures as a dict.

    Each positional argument is a `Run`, a run folder or the path of an image. A batch folder must
    be given alone. The dict is the one that `sdprecon evaluate --json` prints. Its ratios are
    fractions, not percentages, and an undefined value is None:

        error = evaluate(run)["runs"][0]["truth_nrmsd"]

    "runs" has an entry for each argument, with its work, its ROIs' means and contrasts, and its
    NRMSD, which is ||image - reference|| / ||reference||. A batch gives "groups" instead, with the
    bias and noise across realisations, and "curves" of contrast against noise over beta.

    `reference` is an image or a run to measure against, or "none" for no reference. By default a
    run is measured against its own reference, or else the first run's if their objectives agree,
    and a batch against its truth. Images are matched by their affines, and resampled where need be.

    `rois` adds to the runs' regions of interest. Each is the path of a mask or a label image, or
    "NAME=PATH". Contrast is measured against the ROI named "background". `report` names an HTML
    file to write as well, and only `force` replaces one that exists.
    """
    names = [item.folder if isinstance(item, Run) else item for item in runs_or_images]
    standard = reference.folder if isinstance(reference, Run) else reference
    masks = [rois] if isinstance(rois, str | Path) else rois
    return evaluation.evaluate(names, standard, masks, report, force=force).document


def export(
    run_or_image: Run | Path | str,
    *,
    out: Path | str,
    like: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    force: bool = False,
) -> Path:
    """Write an image for other programs, and return the folder or file that is written.

    `run_or_image` is a `Run`, a run folder, the folder of a batch over "input.frame_s", or the path
    of an image. If `out` is a folder, it gets a DICOM PET series, which needs the `dicom` extra.
    Otherwise its ending gives the format, such as .nii.gz, .hv, .nrrd or .mat:

        export(run, out="dicom", like="ct", settings={"input.exam.weight_kg": 70})

    `like` is the scan's own DICOM CT or PET series. The export takes its patient, study and frame
    of reference, so that a viewer fuses the two; without it, nobody is named. `settings` adds facts
    that the run lacks, by the config keys "input.exam", "input.half_life_s", "input.unit",
    "input.position" and "input.origin_ras_mm". Only `force` replaces an earlier export.
    """
    name = run_or_image.folder if isinstance(run_or_image, Run) else run_or_image
    made = exporting.export(name, out, like=like, changes=as_changes(settings), force=force)
    return Path(made["path"])


def _folder(out: Path | str | None) -> Path | None:
    return None if out is None else Path(out).expanduser()
