"""This module defines `sdprecon normalise`, which measures the crystals' efficiencies."""

from typing import Annotated

from sdprecon.cli import options
from sdprecon.cli.options import option
from sdprecon.cli.output import print_json


def normalise(
    activity: Annotated[
        str,
        option(
            "--activity",
            "IMAGE",
            "Take the source from this image, of the decays per ml in the whole scan. For a "
            "uniform cylinder, give its keys instead: radius_mm, length_mm and bq, and perhaps "
            "inner_radius_mm, centre_mm, material and branching.",
        ),
    ],
    data: options.Data = None,
    config: options.Config = None,
    assignments: options.Set = None,
    out: options.Out = None,
    threads: options.Threads = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Find the efficiencies and the absolute scale from a scan of a known source.

    This writes a folder, which is normalisations/NAME by default. Name it as input.normalisation in
    other scans of that scanner, and their images are in decays per ml.

    \b
    Example:
      sdprecon normalise norm.yaml --activity decays_per_ml.nii.gz --out factors
      sdprecon normalise norm.yaml --activity '{radius_mm: 100, length_mm: 200, bq: 2e7}'
    """
    from sdprecon.datasets.description import load_request
    from sdprecon.normalising import command

    request = load_request(config, data, options.changes(assignments))
    made = command.normalise(request, activity, out, force=force, threads=threads)
    if json:
        print_json(made)
        return
    print(
        f"{made['folder']}: {made['crystals']:,} crystals from {made['counts']:,} counts, "
        f"{made['scale']:.3g} of the ideal detector head-on, spread {made['spread']:.1%}, "
        f"{len(made['dead_crystals'])} dead"
    )
