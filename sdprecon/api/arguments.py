"""Checking what a Python caller passes in place of a config file and its arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sdprecon.config.document import Document
from sdprecon.config.request import Request, as_changes, request_from
from sdprecon.errors import InputError
from sdprecon.geometry.layout import Layout

Section = Mapping[str, Any]
Shape = tuple[int, ...]


def request_of(
    caller: str,
    scanner: Section,
    image: Section | None,
    settings: Section | None,
    table: bool = False,
) -> tuple[Request, Layout]:
    """Validate the two sections and the dotted settings as one config. Errors name `caller`.

    The scanner must be a table of crystals if `table` is set, and otherwise must not be.
    """
    document = Document.from_values({"scanner": scanner, "image": image or {}}, caller)
    request = request_from(document, as_changes(settings))
    if request.config.scanner is None or not request.config.scanner.given:
        raise request.error("scanner", "describe the scanner, as in {'preset': 'd710'}")
    layout = request.config.scanner.layout()
    if table and not layout.crystals:
        raise request.error("scanner", "events need crystals or a polygon")
    if layout.crystals and not table:
        raise request.error(
            "scanner",
            "a table of crystals has no sinogram; give its events to Projector.from_events, or as "
            "input.events to reconstruct",
        )
    return request, layout


def sinogram_axes(layout: Layout, views: int | None = None) -> dict[str, int]:
    """The names and sizes of a dense sinogram's axes, for all views or for that many."""
    tof = {"tof": layout.tof.bins} if layout.tof else {}
    return tof | {"view": views or layout.views, "bin": layout.bins, "plane": layout.planes}


def real_numbers(name: str, values: ArrayLike) -> np.ndarray:
    """Give the values as an array of any shape, in their own type and order."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name}: cannot be taken as an array: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name}: expected real numbers, not {array.dtype}")
    return array


def real_array(name: str, values: ArrayLike, *forms: dict[str, int]) -> np.ndarray:
    """Give the values as an array with the axes of one of `forms`, in their own type and order.

    The last axis may be left out where its size is 1, so 2D data need not have a third axis.
    """
    array = real_numbers(name, values)
    shapes = [tuple(axes.values()) for axes in forms]
    for shape in shapes:
        if shape in (array.shape, (*array.shape, 1)):
            return array.reshape(shape)
    wanted = " or ".join(f"{tuple(axes.values())} ({', '.join(axes)})" for axes in forms)
    swapped = any(_long_sides(shape) == _long_sides(array.shape) for shape in shapes)
    hint = "; its axes seem to be in another order" * swapped
    raise InputError(f"{name}: expected shape {wanted}, not {array.shape}{hint}")


def _long_sides(shape: Shape) -> list[int]:
    return sorted(size for size in shape if size != 1)
