"""This module assembles the `sdprecon` command from its subcommands.

Their modules import the numerical libraries only when they run, so that --help is quick.
"""

import gc
import io
import os
import sys
import traceback
from inspect import cleandoc
from typing import Annotated, Any

import typer

from sdprecon.cli import (
    batch,
    configs,
    evaluate,
    export,
    info,
    normalise,
    prepare,
    project,
    reconstruct,
    simulate,
    tune,
)
from sdprecon.cli.output import print_error, show_notices
from sdprecon.errors import InputError, RunError
from sdprecon.system.caches import cache_folder
from sdprecon.system.signals import handle_early_signals
from sdprecon.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    epilog="Run `sdprecon COMMAND --help` to see what a command takes.\n\n"
    "\b\nExample:\n  sdprecon reconstruct --config brain_high.yaml",
    rich_markup_mode=None,
)
for command in (
    simulate.simulate,
    normalise.normalise,
    prepare.prepare,
    reconstruct.reconstruct,
    batch.batch,
    tune.tune,
    evaluate.evaluate,
    export.export,
    project.project,
    info.info,
    configs.configs,
):
    # Typer prints a docstring above the flags, but its example belongs below them.
    text, mark, example = cleandoc(command.__doc__ or "").partition("\b\nExample")
    app.command(help=text, epilog=mark + example)(command)


def _print_version(context: typer.Context, asked: bool) -> None:
    if asked and not context.resilient_parsing:  # which is set while the shell completes a word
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
    """Reconstruct PET images by penalised likelihood.

    This is research software, not a medical device.
    """


class _Expendable(io.FileIO):
    """Standard error. Notices that nobody reads any more are no reason to lose a run."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data) or len(data)
        except OSError:
            return len(data)


class _NoDicomForNibabel:
    """Nibabel imports pydicom if it can, which takes 0.2 s, for an extension that we ignore."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pydicom":
            callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
            if "nibabel.nifti1" in callers:
                raise ImportError("not needed")


def _prepare_process() -> None:
    # Importing the libraries makes many objects and no garbage; searching them costs a short run.
    gc.set_threshold(100_000)
    sys.meta_path.insert(0, _NoDicomForNibabel())
    # The kernels do their own threading; idle BLAS threads would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # With a read-only home, matplotlib would complain and list the fonts anew in every run.
    if not (os.environ.get("MPLCONFIGDIR") or os.access(os.path.expanduser("~"), os.W_OK)):  # noqa: PTH111
        os.environ["MPLCONFIGDIR"] = str(cache_folder("matplotlib") or "")
    # A name that the locale cannot spell is no reason to lose the result.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    if (usual := sys.__stderr__) and sys.stderr is usual and not usual.isatty():
        raw = io.BufferedWriter(_Expendable(2, "w", closefd=False))
        sys.stderr = io.TextIOWrapper(raw, usual.encoding, usual.errors, line_buffering=True)


def main() -> None:
    """Run the command line, and exit with 0 when done, 2 for bad input, or 1 if a run failed."""
    _prepare_process()
    show_notices()
    handle_early_signals()
    try:
        try:
            app(prog_name="sdprecon")
        finally:
            gc.freeze()
            sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes standard output again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (InputError, RunError, OSError, MemoryError) as error:
        print_error(str(error) or "out of memory")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        if os.environ.get("SDPRECON_TRACEBACK"):
            raise
        print_error(
            f"sdprecon failed in a way that it did not foresee: {error!r}. Please report it, with "
            "what the same command prints when SDPRECON_TRACEBACK=1 is set"
        )
        sys.exit(1)
