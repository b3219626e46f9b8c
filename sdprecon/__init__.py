"""Penalised-likelihood PET reconstruction. These names are the public API; all else is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sdprecon.errors import InputError, RunError
from sdprecon.version import __version__

if TYPE_CHECKING:
    from sdprecon.api.commands import (
        batch,
        evaluate,
        export,
        normalise,
        prepare,
        reconstruct,
        simulate,
        tune,
    )
    from sdprecon.api.dense_dataset import open_dataset
    from sdprecon.api.projector import Projector
    from sdprecon.api.solving import solve
    from sdprecon.geometry.image import Image
    from sdprecon.runs.folder import Run, open_run

__all__ = [
    "Image",
    "InputError",
    "Projector",
    "Run",
    "RunError",
    "__version__",
    "batch",
    "evaluate",
    "export",
    "normalise",
    "open_dataset",
    "open_run",
    "prepare",
    "reconstruct",
    "simulate",
    "solve",
    "tune",
]

_HOMES = {
    "Image": "geometry.image",
    "Projector": "api.projector",
    "Run": "runs.folder",
    "open_dataset": "api.dense_dataset",
    "open_run": "runs.folder",
    "solve": "api.solving",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `sdprecon --help` does not wait for the numerical libraries."""
    if name not in __all__:
        raise AttributeError(f"module 'sdprecon' has no attribute {name!r}")
    return getattr(import_module(f"sdprecon.{_HOMES.get(name, 'api.commands')}"), name)


def __dir__() -> list[str]:
    return __all__
