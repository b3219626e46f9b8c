"""This module defines the options that commands share, so each has one name and one meaning."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdprecon.cli.completion import Completer, config_names, one_of

if TYPE_CHECKING:
    from sdprecon.config.request import Change

# The schema has these names too, but importing it would slow down --help and completion.
TUNABLE = ("bsrem", "sdp-p1", "sdp-p2", "sdp-m1", "sdp-m2")
ALGORITHMS = ("auto", "osem", *TUNABLE, "svrg")


def option(name: str, metavar: str | None, text: str, complete: Completer | None = None) -> Any:
    """Return a Typer option with the help `text`, in which `metavar` stands for its value.

    The shell completes that value with `complete`, or else as a path.
    """
    return typer.Option(
        name, metavar=metavar, help=text, show_default=False, autocompletion=complete
    )


Data = Annotated[
    str | None,
    typer.Argument(
        metavar="DATA",
        help="Read the scan from this dataset folder, YAML description, Interfile header, PETRIC "
        "folder or file of raw data. Without it, the config's input is used.",
        show_default=False,
    ),
]
Config = Annotated[
    str | None,
    option(
        "--config",
        "CONFIG",
        "Take the settings from this YAML file, or from the bundled config of this name. "
        "`sdprecon configs` lists those.",
        config_names,
    ),
]
Set = Annotated[
    list[str] | None,
    option(
        "--set",
        "KEY=VALUE",
        "Change one key of the config, as in image.shape=128. Repeat it to change several.",
    ),
]
Out = Annotated[Path | None, option("--out", "DIR", "Write to this folder.")]
Algorithm = Annotated[
    str | None,
    option(
        "--algorithm",
        "NAME",
        f"Use one of {', '.join(ALGORITHMS)}. If no config names one, auto is used.",
        one_of(ALGORITHMS),
    ),
]
Beta = Annotated[
    str | None,
    option(
        "--beta",
        "B",
        "Give the prior this weight; a larger one makes a smoother image. If no config gives "
        "one, it is derived from the data.",
    ),
]
Noise = Annotated[
    str | None,
    option(
        "--noise",
        "N",
        "Choose beta so that the body has this relative noise, such as 0.1 for 10 %. "
        "Use it instead of --beta.",
    ),
]
Subsets = Annotated[str | None, option("--subsets", "M", "Divide the data into this many subsets.")]
Iterations = Annotated[str | None, option("--iterations", "N", "Run this many iterations.")]
Seed = Annotated[
    str | None,
    option("--seed", "N", "Draw the noise from this seed. The same seed repeats a scan."),
]
Threads = Annotated[
    int | None,
    option("--threads", "N", "Use this many threads. The default is one for each CPU at hand."),
]
Force = Annotated[
    bool, option("--force", None, "Replace an earlier result. Your own files are never replaced.")
]
Strict = Annotated[
    bool, option("--strict", None, "Exit with status 1 if an image does not explain its counts.")
]
Json = Annotated[bool, option("--json", None, "Print the result as one JSON document.")]

_KEYS = {
    "algorithm": "algorithm.name",
    "beta": "prior.beta",
    "noise": "prior.noise",
    "subsets": "algorithm.subsets",
    "iterations": "algorithm.iterations",
    "tolerance": "algorithm.tolerance",
    "like": "image.like",
    "reference": "output.reference",
    "seed": "input.simulation.seed",
}


def changes(assignments: list[str] | None, **flags: str | None) -> list[Change | str]:
    """Return the changes to the config that --set and the flags that are short for it ask for.

    The flags come last, so they win over --set, and those that are None are left out. Values are
    not checked here; the config's schema does that.
    """
    from sdprecon.config.request import Change

    given = [
        Change(_KEYS[name], value, f"--{name}")
        for name, value in flags.items()
        if value is not None
    ]
    return [*(assignments or ()), *given]
