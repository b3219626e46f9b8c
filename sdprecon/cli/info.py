"""This module defines `sdprecon info`, which says what a file or folder holds."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from sdprecon.cli import options
from sdprecon.cli.options import option
from sdprecon.cli.output import print_json


def info(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="Describe this dataset, header, config, array, image, DICOM series, run or batch.",
            show_default=False,
        ),
    ],
    plot: Annotated[
        str | None,
        option("--plot", "FILE.png", "Also draw the sinogram or the image in this file."),
    ] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Say what a file or folder is understood to hold.

    This prints its geometry, counts, units and corrections, and lists as doubts whatever had to be
    assumed. Run it on new data before you reconstruct.

    \b
    Example:
      sdprecon info datasets/brain_low --plot sinogram.png
    """
    from sdprecon.inspection.command import inspect

    facts = inspect(file, plot=plot, force=force)
    if json:
        print_json(facts)
    else:
        print("\n".join(_lines(facts, "")))


def _lines(facts: dict[str, Any], indent: str) -> Iterator[str]:
    """The JSON document's keys, indented; what is absent is left out."""
    shown = {key: value for key, value in facts.items() if value not in (None, "", [], {})}
    width = max(map(len, shown), default=0) + 1
    for key, value in shown.items():
        if isinstance(value, dict):
            yield f"{indent}{_text(key)}:"
            yield from _lines(value, indent + "  ")
        elif key in ("doubts", "files"):
            yield f"{indent}{key}:"
            yield from (f"{indent}  - {_text(item)}" for item in value)
        elif isinstance(value, list) and isinstance(value[0], dict):
            for number, item in enumerate(value, 1):
                yield from _lines({f"{key} {number}": item}, indent)
        else:
            yield f"{indent}{_text(key) + ':':{width}} {_text(value)}"


def _text(value: object) -> str:
    from sdprecon.evaluation.display import one_line

    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e6 <= abs(value) < 1e13 else f"{value + 0.0:.6g}"
    return one_line(str(value))
