"""The `sdprecon` command. Its modules import the numerical libraries only when they run."""

import os
import sys
from typing import Annotated

import typer

from sdprecon.cli import batch, configs, evaluate, info, project, reconstruct, simulate
from sdprecon.cli.output import print_error, show_notices
from sdprecon.errors import InputError, RunError
from sdprecon.version import __version__
from sdprecon.workflow.signals import handle_early_signals

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    simulate.simulate,
    reconstruct.reconstruct,
    batch.batch,
    evaluate.evaluate,
    project.project,
    info.info,
    configs.configs,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Penalised-likelihood PET reconstruction. Research software, not a medical device."""


def main() -> None:
    """Exit 0 when done, 2 for bad input, 1 for a run that failed."""
    # The kernels do their own threading; idle BLAS threads would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    show_notices()
    handle_early_signals()
    try:
        try:
            app(prog_name="sdprecon")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes standard output again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (InputError, RunError, OSError, MemoryError) as error:
        print_error(str(error) or "out of memory")
        sys.exit(2 if isinstance(error, InputError) else 1)
