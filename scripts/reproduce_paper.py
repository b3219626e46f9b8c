"""Repeat the experiments of Guo et al. (2022), and set each claim beside what is measured here.

    python scripts/reproduce_paper.py [--out DIR] [--seeds N] [--brain IMAGE [--slice N]]
                                      [--3d [--beta-factors F ...] [--rings N]]

Run again, it keeps finished runs and continues the others. See docs/validation/reproduction.md.
"""

import argparse
import logging
import sys
from pathlib import Path

from reproduction import clinical, planar
from reproduction.claims import Claim
from reproduction.figures import Figure, write_figure
from reproduction.runs import Runner
from reproduction.stand_in import RINGS
from reproduction.table import write_table

import sdprecon


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--out", type=Path, default=Path("reproduction"), metavar="DIR", help="the results' folder")
    add("--seeds", type=int, default=5, metavar="N", help="noise realisations in 2D (5)")
    add("--3d", action="store_true", dest="clinical", help="add the 3D and TOF experiments")
    add("--beta-factors", type=float, nargs="+", default=[1, 0.5, 2], metavar="F", help="in 3D")
    add("--rings", type=int, default=RINGS, metavar="N", help="a shorter scanner is quicker")
    add("--brain", type=Path, metavar="IMAGE", help="an image to scan as the 2D brain")
    add("--slice", type=int, metavar="N", help="its axial slice (the middle one)")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    if arguments.slice is not None and not arguments.brain:
        parser.error("--slice needs --brain")
    return arguments


def reproduce(arguments: argparse.Namespace) -> str:
    """Writes every result, and gives the table as Markdown."""
    out, brain = arguments.out.expanduser(), {}
    if arguments.brain:
        brain = {"input.phantom": str(arguments.brain), "input.slice": arguments.slice}
    # One thread makes the logged seconds comparable with the paper's CPU time.
    parts = [planar.experiments(Runner(out / "runs", threads=1), arguments.seeds, brain)]
    if arguments.clinical:
        parts.append(
            clinical.experiments(Runner(out / "runs"), arguments.rings, arguments.beta_factors)
        )
    claims: list[Claim] = []
    for part in parts:
        for result in part:
            if isinstance(result, Figure):
                write_figure(result, out)
            else:
                claims.append(result)
        table = write_table(claims, out)
    return table


def main() -> int:
    arguments = parse_arguments()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        print(reproduce(arguments), end="")
    except (sdprecon.InputError, sdprecon.RunError, OSError) as error:
        # This script has no --force.
        message = str(error).replace("--force starts again", "--out names another folder")
        print(f"Error: {message}", file=sys.stderr)
        return 2 if isinstance(error, sdprecon.InputError) else 1
    except KeyboardInterrupt:
        print("Stopped; the same command continues", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
