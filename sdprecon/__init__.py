"""Penalised-likelihood PET reconstruction. These names are the public API; all else is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sdprecon.errors import InputError, RunError
from sdprecon.version import __version__

if TYPE_CHECKING:
    from sdprecon.api import batch, evaluate, reconstruct, simulate, tune
    from sdprecon.geometry.image import Image
    from sdprecon.workflow.runs import Run, open_run

__all__ = [
    "Image",
    "InputError",
    "Run",
    "RunError",
    "__version__",
    "batch",
    "evaluate",
    "open_run",
    "reconstruct",
    "simulate",
    "tune",
]

_HOMES = {"Image": "geometry.image", "Run": "workflow.runs", "open_run": "workflow.runs"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `sdprecon --help` does not wait for the numerical libraries."""
    if name not in __all__:
        raise AttributeError(f"module 'sdprecon' has no attribute {name!r}")
    return getattr(import_module(f"sdprecon.{_HOMES.get(name, 'api')}"), name)
