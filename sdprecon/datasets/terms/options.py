"""How data is to be read. A command sets this once, and it holds for whichever reader is used."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.corrections.scatter import Scatter
from sdprecon.datasets.dataset import Dataset


@dataclass(frozen=True)
class Options:
    """Choices that change the time and memory that reading takes, but none of the values.

    `threads` is None for all the CPUs that may be used. With `separate`, each term is also held on
    its own, in `Dataset.terms`. The other two bring back earlier work on the same data: `scatter`
    is its estimate, and `recall` may give the whole dataset that two sections describe.
    """

    threads: int | None = None
    separate: bool = False
    scatter: Scatter | None = None
    recall: Callable[[ScannerSection | None, MeasuredInput], Dataset | None] = lambda *_: None


_options = ContextVar("reading_options", default=Options())  # noqa: B039 (it is frozen)


def options() -> Options:
    """Give the options that are in force."""
    return _options.get()


@contextmanager
def reading_options(**changes: Any) -> Iterator[None]:
    """Change some fields of `Options` for the data that is read within this block."""
    token = _options.set(replace(options(), **changes))
    try:
        yield
    finally:
        _options.reset(token)


def long_steps(input: MeasuredInput) -> list[str]:
    """Name the steps of reading this input that take long, and that `prepare` takes only once."""
    steps = {
        "bins the events": input.events is not None,
        "estimates the randoms": input.delayeds is not None,
        "estimates the scatter": input.scatter == "estimate",
    }
    return [step for step, needed in steps.items() if needed]
