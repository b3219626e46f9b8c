"""This module defines `sdprecon tune`, which searches for BSREM's or SDP's parameters."""

from pathlib import Path
from typing import Annotated

from sdprecon.cli import options
from sdprecon.cli.completion import one_of
from sdprecon.cli.options import option
from sdprecon.cli.output import print_json


def tune(
    data: options.Data = None,
    config: options.Config = None,
    assignments: options.Set = None,
    algorithm: Annotated[
        str | None,
        option(
            "--algorithm",
            "NAME",
            f"Tune one of {', '.join(options.TUNABLE)}. If no config names one, sdp-p2 is tuned.",
            one_of(options.TUNABLE),
        ),
    ] = None,
    beta: options.Beta = None,
    noise: options.Noise = None,
    subsets: options.Subsets = None,
    iterations: options.Iterations = None,
    target: Annotated[
        str | None,
        option(
            "--target",
            "T",
            "Search for the fewest iterations that reach this value of the objective. The word "
            "bsrem stands for the value at which BSREM ends.",
        ),
    ] = None,
    precision: Annotated[
        float,
        option(
            "--precision", "P", "Find each parameter to within this share. The default is 0.05."
        ),
    ] = 0.05,
    threads: options.Threads = None,
    out: Annotated[
        Path | None, option("--out", "FILE.yaml", "Write the tuned config to this file.")
    ] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Search for the best parameters of BSREM or SDP-BSREM.

    The best ones give the lowest objective after the config's iterations, or reach --target in the
    fewest. They are written as a config that is ready to run, which is NAME_tuned.yaml by default.
    If the search is stopped, the same command goes on from its last trial.

    \b
    Example:
      sdprecon tune --config brain_high.yaml --algorithm bsrem --out tuned.yaml
      sdprecon reconstruct --config tuned.yaml
    """
    from sdprecon.config.request import Change
    from sdprecon.datasets.description import load_request
    from sdprecon.runs.tuning import command

    changes = options.changes(
        assignments, algorithm=algorithm, beta=beta, noise=noise, subsets=subsets,
        iterations=iterations,
    )  # fmt: skip
    if iterations is not None:  # as in reconstruct, it replaces the config's way of stopping
        changes.insert(0, Change("algorithm.tolerance", None))
    request = load_request(config, data, changes)
    found = command.tune(
        request, out, target=target, precision=precision, force=force, threads=threads
    )
    if json:
        print_json(found)
        return
    print(
        f"{found['file']}: {found['algorithm']}, beta {found['beta']:g}, "
        f"{found['subsets']} subsets, {found['iterations']} iterations, {found['trials']} trials"
    )
    for label, result in (("start", found["start"]), ("tuned", found)):
        values = ", ".join(f"{name} {value:.3g}" for name, value in result["parameters"].items())
        outcome = command.outcome_text(result["objective"], result["iterations_to_target"])
        print(f"{label}: {values}; {outcome}")
