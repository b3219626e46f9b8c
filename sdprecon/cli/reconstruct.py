"""This module defines `sdprecon reconstruct`, which makes an image in a run folder."""

from typing import TYPE_CHECKING, Annotated

from sdprecon.cli import options
from sdprecon.cli.options import option
from sdprecon.cli.output import print_json

if TYPE_CHECKING:
    from sdprecon.runs.folder import Run


def reconstruct(
    data: options.Data = None,
    config: options.Config = None,
    assignments: options.Set = None,
    algorithm: options.Algorithm = None,
    beta: options.Beta = None,
    noise: options.Noise = None,
    subsets: options.Subsets = None,
    iterations: options.Iterations = None,
    tolerance: Annotated[
        str | None,
        option(
            "--tolerance",
            "T",
            "Stop the algorithm auto once the image is estimated to be this close to the "
            "converged one, such as 0.01 for 1 %.",
        ),
    ] = None,
    like: Annotated[
        str | None, option("--like", "IMAGE", "Reconstruct on this image's grid.")
    ] = None,
    reference: Annotated[
        str | None,
        option(
            "--reference",
            "IMAGE",
            "Log the normalised root mean square difference (NRMSD) from this image. The word "
            "converged computes the converged image for that, paper computes the paper's "
            "reference, and none leaves it out.",
        ),
    ] = None,
    threads: options.Threads = None,
    workers: Annotated[
        int | None,
        option(
            "--workers",
            "N",
            "Solve a study's frames in up to this many processes, with one thread each unless "
            "--threads gives more.",
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        option(
            "--scheduler", "ADDRESS", "Solve a study's frames on this Dask scheduler's workers."
        ),
    ] = None,
    resume: Annotated[
        bool, option("--resume", None, "Continue a stopped run, or extend a finished one.")
    ] = False,
    strict: options.Strict = False,
    out: options.Out = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Reconstruct an image from a scan.

    This writes a run folder, which is runs/NAME by default. It holds the image, a preview, a log of
    the iterations, and a test of whether the image explains the counts. If the config describes a
    phantom and no DATA is given, its scan is simulated first. Several time frames in
    input.frame_s make a dynamic study, with a 4D image and the curves of its regions.

    \b
    Example:
      sdprecon reconstruct --config brain_high.yaml
      sdprecon reconstruct datasets/brain_low --noise 0.1 --out runs/smooth
      sdprecon reconstruct scan.yaml --set "input.frame_s=12x5, 6x10, 6x30"
    """
    from sdprecon.batches.frames import on_workers
    from sdprecon.config.request import Change
    from sdprecon.datasets.description import load_request
    from sdprecon.runs import reconstruction
    from sdprecon.runs.verdict import enforce

    changes = options.changes(
        assignments, algorithm=algorithm, beta=beta, noise=noise, subsets=subsets,
        iterations=iterations, tolerance=tolerance, like=like, reference=reference,
    )  # fmt: skip
    # Either flag replaces the config's way of stopping, so it must not linger as a limit.
    if (iterations is None) != (tolerance is None):
        changes.insert(0, Change(f"algorithm.{'iterations' if tolerance else 'tolerance'}", None))
    request = load_request(config, data, changes)
    spread = on_workers(workers, scheduler, threads)
    run = reconstruction.reconstruct(
        request, out, resume=resume, force=force, threads=threads, spread=spread
    )
    if json:
        print_json({"folder": run.folder, **run.record})
    else:
        print(_summary(run))
    if strict:
        enforce(run)


def _summary(run: Run) -> str:
    from sdprecon.evaluation.fit.verdict import verdict_words

    final, nrmsd = run.record["final"], run.record["final"]["nrmsd"]
    fit, frames = run.record.get("fit"), run.record.get("frames")
    frames = f"{len(frames)} frames, " if frames else ""
    return (
        f"{run.folder}: {frames}{run.record['stages'][-1]['name']}, "
        f"beta {run.record['prior']['beta']:g}, "
        f"{final['iteration']} iterations, {final['data_passes']:.1f} data passes, "
        f"{final['seconds']:.2f} s, objective {final['objective']:.2f}"
        + ("" if nrmsd is None else f", NRMSD {nrmsd:.2%}")
        + (f", {verdict_words(fit)}" if fit else "")
    )
