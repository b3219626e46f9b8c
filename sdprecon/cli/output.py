"""This module prints results to standard output, and all other messages to standard error."""

import logging
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sdprecon.evaluation.table import Table


def print_json(value: object) -> None:
    """Print a value to standard output as one JSON document."""
    from sdprecon.formats.json_text import json_text

    sys.stdout.write(json_text(value))


def print_table(table: Table) -> None:
    """Print a table to standard output, with text aligned to the left and numbers to the right."""
    import rich.box
    import rich.console
    import rich.table
    from rich.text import Text

    from sdprecon.evaluation.table import format_cell

    shown = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False)
    for n, name in enumerate(table.columns):
        words = any(isinstance(row[n], str) for row in table.rows)
        shown.add_column(Text(name), justify="left" if words else "right", overflow="fold")
    for row in table.rows:
        shown.add_row(*(Text(format_cell(cell)) for cell in row))
    # A pipe has no width to respect.
    console = rich.console.Console(width=None if sys.stdout.isatty() else 1000)
    with console.capture() as captured:
        console.print(Text(table.title, style="bold"), shown, sep="\n")
    print(*(line.rstrip() for line in captured.get().splitlines()), "", sep="\n")


def print_error(message: str) -> None:
    """Print "Error:" and the message to standard error, in colour if that is a terminal."""
    if not sys.stderr.isatty():
        print(f"Error: {message}", file=sys.stderr)
        return
    from rich.console import Console
    from rich.text import Text

    Console(stderr=True, soft_wrap=True).print(Text("Error:", style="bold red"), Text(message))


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        clear_bar = "\r\033[K" if sys.stderr.isatty() else ""
        print(f"{clear_bar}{prefix}{record.getMessage()}", file=sys.stderr)


def show_notices() -> None:
    """Send the notices and warnings of the `sdprecon` logger to standard error, and only there."""
    logger = logging.getLogger("sdprecon")
    logger.handlers, logger.propagate = [_Notices()], False
    logger.setLevel(logging.INFO)
