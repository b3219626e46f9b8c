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
        option("--sweep", "KEY=VALUES", "Sweep a key over [A, B], 0..99 or files/*; repeatable."),
    ] = None,
    shard: Annotated[
        str | None, option("--shard", "I/N", "Run part I of N, counted from 1: for array jobs.")
    ] = None,
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Run on this Dask scheduler's workers.")
    ] = None,
    workers: Annotated[
        int | None, option("--workers", "N", "Most jobs at once; by default, as many as fit.")
    ] = None,
    threads: Annotated[
        int | None, option("--threads", "N", "Threads of each job; 1 by default.")
    ] = None,
    strict: options.Strict = False,
    out: options.Out = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Reconstruct every combination of a config's sweep.

    Writes a run folder for each job and summary.csv, by default in batches/NAME. Finished jobs
    are skipped and unfinished ones continued, so the same command can simply be run again.
    """
    from sdprecon.batches.running import raise_unless_done, run_batch
    from sdprecon.config.request import load_request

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


def _swept(assignment: str) -> "Change":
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
