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

    The data is DATA, or else the config's input. Writes a dataset folder, by default datasets/NAME,
    which gives the same images without repeating that work.
    """
    from sdprecon.config.request import load_request
    from sdprecon.datasets import preparing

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
