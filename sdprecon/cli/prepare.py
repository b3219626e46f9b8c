"""This module defines `sdprecon prepare`, which stores binned counts with all their corrections."""

from sdprecon.cli import options
from sdprecon.cli.output import print_json


def prepare(
    data: options.Data = None,
    config: options.Config = None,
    assignments: options.Set = None,
    out: options.Out = None,
    threads: options.Threads = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Bin the counts and compute their corrections once.

    This writes a dataset folder, which is datasets/NAME by default. Reconstructing that folder
    gives the same images as the raw data, without binning events or estimating scatter again.

    \b
    Example:
      sdprecon prepare scan.yaml --out datasets/scan
      sdprecon reconstruct datasets/scan
    """
    from sdprecon.datasets import preparing
    from sdprecon.datasets.description import load_request

    request = load_request(config, data, options.changes(assignments))
    made = preparing.prepare(request, out, force=force, threads=threads)
    if json:
        print_json(made)
        return
    counts = sum(bed["counts"] for bed in made["beds"])
    shares = [
        f", {total / counts:.1%} {name}"
        for name in preparing.ADDED
        if counts and (total := sum(bed[name] for bed in made["beds"]))
    ]
    print(f"{made['folder']}: {counts:,.0f} counts{''.join(shares)}")
