"""This module defines `sdprecon project`, which forward-projects an image into a sinogram."""

from typing import Annotated

import typer

from sdprecon.cli import options
from sdprecon.cli.options import option
from sdprecon.cli.output import print_json


def project(
    image: Annotated[
        str, typer.Argument(metavar="IMAGE", help="NIfTI, Interfile or DICOM.", show_default=False)
    ],
    like: Annotated[
        str, option("--like", "SINOGRAM", "An Interfile header or a dataset, for its geometry.")
    ],
    out: Annotated[str, option("--out", "FILE", "The sinogram to write: .hs or .npy.")],
    threads: options.Threads = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Forward-project an image.

    Gives plain line integrals, with no attenuation, PSF or noise; for Interfile, in STIR's units.
    """
    from sdprecon.datasets import projecting as projection

    made = projection.project(image, like, out, force=force, threads=threads)
    if json:
        print_json(made)
        return
    print(
        f"{made['file']}: {' x '.join(map(str, made['shape']))} ({', '.join(made['axes'])}), "
        f"sum {made['sum']:.6g}, lengths in units of {made['length_unit_mm']:g} mm"
    )
