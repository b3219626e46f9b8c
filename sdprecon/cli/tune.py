"""This module defines `sdprecon tune`, which searches for BSREM's or SDP's parameters."""

from pathlib import Path
from typing import Annotated

from sdprecon.cli import options
from sdprecon.cli.options import option
from sdprecon.cli.output import print_json


def tune(
    data: options.Data = None,
    config: options.Config = None,
    assignments: options.Set = None,
    algorithm: Annotated[
        str | None, option("--algorithm", "A", "bsrem, sdp-p1, sdp-p2, sdp-m1 or sdp-m2.")
    ] = None,
    beta: options.Beta = None,
    subsets: options.Subsets = None,
    iterations: options.Iterations = None,
    threads: options.Threads = None,
    out: Annotated[Path | None, option("--out", "FILE.yaml", "The config to write.")] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Search for BSREM's or SDP's parameters.

    Minimises the objective after the config's iterations. Writes a config that is ready to run, by
    default NAME_tuned.yaml.
    """
    from sdprecon.config.request import Change, load_request
    from sdprecon.runs import tuning

    changes = options.changes(
        assignments, algorithm=algorithm, beta=beta, subsets=subsets, iterations=iterations
    )
    if iterations is not None:  # as in reconstruct, it replaces the config's way of stopping
        changes.insert(0, Change("algorithm.tolerance", None))
    found = tuning.tune(load_request(config, data, changes), out, force=force, threads=threads)
    if json:
        print_json(found)
        return
    print(
        f"{found['file']}: {found['algorithm']}, beta {found['beta']:g}, "
        f"{found['subsets']} subsets, {found['iterations']} iterations, {found['trials']} trials"
    )
    for label, result in (("start", found["start"]), ("tuned", found)):
        values = ", ".join(f"{name} {value:.3g}" for name, value in result["parameters"].items())
        objective = result["objective"]
        outcome = "diverged" if objective is None else f"objective {objective:.2f}"
        print(f"{label}: {values}; {outcome}")
