"""This module defines `sdprecon batch`, which reconstructs every combination of a sweep."""

from typing import TYPE_CHECKING, Annotated

from sdprecon.cli import options
from sdprecon.cli.options import option
from sdprecon.cli.output import print_json
from sdprecon.errors import InputError

if TYPE_CHECKING:
    from sdprecon.config.request import Change


def batch(
    data: options.Data = None,
    config: options.Config = None,
    assignments: options.Set = None,
    sweep: Annotated[
        list[str] | None,
        option(
            "--sweep",
            "KEY=VALUES",
            "Run a job for each value of a config key. The values are a list such as [1, 2], a "
            "range such as 0..99, or a pattern such as scans/*. Repeat it for several keys.",
        ),
    ] = None,
    shard: Annotated[
        str | None,
        option(
            "--shard",
            "I/N",
            "Run only part I of N, counted from 1, as one task of a cluster's array job.",
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        option("--scheduler", "ADDRESS", "Run the jobs on this Dask scheduler's workers."),
    ] = None,
    workers: Annotated[
        int | None,
        option(
            "--workers",
            "N",
            "Run at most this many jobs at once. The default is as many as the CPUs and the "
            "memory allow.",
        ),
    ] = None,
    threads: Annotated[
        int | None, option("--threads", "N", "Give each job this many threads. The default is 1.")
    ] = None,
    strict: options.Strict = False,
    out: options.Out = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Reconstruct with every combination of several settings.

    The settings to vary come from --sweep, or from the config's sweep section. Each combination is
    a job with a run folder of its own. These folders and summary.csv go to batches/NAME by default.
    If you run the same command again, it skips the finished jobs and continues the others.

    \b
    Example:
      sdprecon batch --config brain_low.yaml --sweep "prior.beta=[0.4, 0.8]"
    """
    from sdprecon.batches.running import raise_unless_done, run_batch
    from sdprecon.datasets.description import load_request

    request = load_request(config, data, [*(assignments or ()), *map(_swept, sweep or ())])
    report = run_batch(
        request, out, shard=shard, scheduler=scheduler, workers=workers, threads=threads,
        force=force,
    )  # fmt: skip
    if json:
        print_json(report)
    else:
        print(
            f"{report['summary']}: {report['done']} of {len(report['jobs'])} jobs done"
            + f", {report['skipped']} of them earlier" * bool(report["skipped"])
            + f"; THE FIT FAILED in {report['failed_fits']}" * bool(report["failed_fits"])
        )
    raise_unless_done(report, strict)


def _swept(assignment: str) -> Change:
    from sdprecon.config.request import Change
    from sdprecon.errors import quoted
    from sdprecon.formats.yaml_syntax import parse

    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not equals or "" in key.split("."):
        raise InputError(
            f"--sweep {quoted(assignment)}: expected KEY=VALUES, as in prior.beta=[0.1, 0.2]"
        )
    # To YAML, a pattern that begins with * is an alias.
    values = text if text.startswith("*") else parse(text, f"--sweep {key}")[0]
    return Change(f"sweep.{key}", values, "--sweep")
