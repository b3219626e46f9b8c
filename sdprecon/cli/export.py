"""This module defines `sdprecon export`, which writes an image for other programs."""

from typing import Annotated

import typer

from sdprecon.cli import options
from sdprecon.cli.options import option
from sdprecon.cli.output import print_json


def export(
    image: Annotated[
        str,
        typer.Argument(
            metavar="RUN_OR_IMAGE",
            help="A run folder, a batch of time frames, or an image.",
            show_default=False,
        ),
    ],
    out: Annotated[
        str, option("--out", "DIR_OR_FILE", "A folder for DICOM, or a file such as image.nii.gz.")
    ],
    like: Annotated[
        str | None, option("--like", "SERIES", "The scan's own DICOM CT or PET, to fuse with.")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        option("--set", "KEY=VALUE", "Add a fact, such as input.exam.weight_kg=70; repeatable."),
    ] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Write an image as DICOM, or in another format.

    A folder gives a DICOM PET series, marked as derived and for research. A file's ending gives its
    format: .nii, .nii.gz, .hv, .h33, .mha, .nrrd, .npy, .mat, .h5, .tif and others.

    \b
    Example:
      sdprecon export runs/scan --out dicom --like ct
      sdprecon export runs/scan --out scan.hv
    """
    from sdprecon.exporting import command

    made = command.export(image, out, like=like, changes=assignments or (), force=force)
    if json:
        print_json(made)
        return
    parts = [made["format"], " x ".join(map(str, made["shape"])) + " voxels"]
    parts += [f"{made['frames']} time frames"] * (made["frames"] > 1)
    parts += [f"{made['files']} files"] * (made["files"] > 1)
    parts += [f"in {made['unit']}"] * bool(made["unit"]) + ["ready for SUV"] * made["suv"]
    print(f"{made['path']}: {', '.join(parts)}")
    if made["suv_needs"]:
        print("To show SUV, a viewer would also need:", *made["suv_needs"], sep="\n  ")
    if made["bids_needs"]:
        print(f"For BIDS, its sidecar also needs (input.exam): {', '.join(made['bids_needs'])}")
