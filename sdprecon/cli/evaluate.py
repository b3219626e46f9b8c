"""This module defines `sdprecon evaluate`, which measures runs, images or a batch."""

from typing import Annotated

import typer

from sdprecon.cli import options
from sdprecon.cli.options import option
from sdprecon.cli.output import print_json, print_table


def evaluate(
    paths: Annotated[
        list[str],
        typer.Argument(
            metavar="RUN_OR_IMAGE...",
            help="Run folders and images, or one batch folder.",
            show_default=False,
        ),
    ],
    reference: Annotated[
        str | None,
        option("--reference", "IMAGE", "For NRMSD: an image, a run or none; by default the run's."),
    ] = None,
    rois: Annotated[
        list[str] | None,
        option("--roi", "MASK", "A mask or label image, or NAME=MASK; repeatable."),
    ] = None,
    report: Annotated[
        str | None, option("--report", "FILE.html", "Also write a page with images and curves.")
    ] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Measure and compare images.

    Gives NRMSD, ROI means and contrast, and the work that each run needs to reach the first one's
    final objective. For a batch: bias, noise, and contrast against noise over beta.
    """
    from sdprecon.comparison import evaluating as evaluation

    findings = evaluation.evaluate(paths, reference, rois or (), report, force=force)
    if json:
        print_json(findings.document)
        return
    for table in findings.tables:
        print_table(table)
    if report:
        print(f"Report: {findings.document['report']}")
