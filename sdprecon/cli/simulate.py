"""This module defines `sdprecon simulate`, which scans a phantom into a dataset folder."""

from typing import Annotated

import typer

from sdprecon.cli import options
from sdprecon.cli.output import print_json


def simulate(
    config: options.Config = None,
    assignments: options.Set = None,
    seed: options.Seed = None,
    raw: Annotated[
        bool,
        typer.Option("--raw", help="Write uncorrected events, as a scanner does, not sinograms."),
    ] = False,
    out: options.Out = None,
    threads: options.Threads = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Simulate a scan of a phantom.

    The config describes the scanner and the phantom, and is brain_high.yaml by default. The counts
    and the true image go to a dataset folder, which is datasets/NAME by default.

    \b
    Example:
      sdprecon simulate --config brain_low.yaml --seed 1
    """
    from sdprecon.datasets import simulating as simulation
    from sdprecon.datasets.description import load_request

    request = load_request(config, None, options.changes(assignments, seed=seed))
    made = simulation.simulate(request, out, raw=raw, force=force, threads=threads)
    if json:
        print_json(made)
    else:
        print(f"{made['folder']}: {sum(made['counts']):,.0f} counts, seed {made['seed']}")
