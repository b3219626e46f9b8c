"""Lays out a picture pixel by pixel, for the previews.

It draws on matplotlib's Agg renderer directly, because importing and building figures and axes
would take longer than a 2D reconstruction. Text is never parsed as mathtext.
"""

import io
import warnings
import zlib
from collections.abc import Sequence

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.font_manager import FontProperties
from PIL import Image as Bitmap
from PIL import ImageDraw

from sdprecon.evaluation.display import levels, one_line, ticks

_PAPER = (24, 24, 28)
_PANEL = (40, 40, 46)
_INK = (230, 230, 230)
_BAR_PX = 14
_LONGEST_TEXT = 200


class Sheet:
    """A dark picture to draw on. Positions (x, y) are in pixels from its top left corner."""

    def __init__(self, width: int, height: int) -> None:
        self.width = width
        self._renderer = RendererAgg(width, height, 72)
        self._pixels = np.asarray(self._renderer.buffer_rgba())
        self._words = self._pixels.view(np.uint32)[:, :, 0]  # whole pixels are copied far faster
        self._words[:] = _words(np.array([_PAPER]))

    def paste(
        self, indices: np.ndarray, colours: np.ndarray, x: int, y: int, width: int, height: int
    ) -> None:
        """Stretch a picture over the rectangle whose top left corner is (x, y).

        `indices` is a uint8 array (rows, columns) of indices into the (256, 3) palette `colours`.
        """
        bitmap = Bitmap.fromarray(np.ascontiguousarray(indices))
        stretched = bitmap.resize((width, height), Bitmap.Resampling.BILINEAR)
        self._words[y : y + height, x : x + width] = _words(colours).take(np.asarray(stretched))

    def fill(self, colour: tuple[int, int, int], x: int, y: int, width: int, height: int) -> None:
        """Fill the rectangle whose top left corner is (x, y) with an RGB colour."""
        self._pixels[y : y + height, x : x + width, :3] = colour

    def plot(
        self,
        curves: Sequence[tuple[np.ndarray, tuple[int, int, int]]],
        x: int,
        y: int,
        width: int,
        height: int,
    ) -> None:
        """Draw each curve in its RGB colour across a rectangle, whose values run from 0 up to 1."""
        bitmap = Bitmap.new("RGB", (2 * width, 2 * height), _PANEL)  # halved below, to smooth it
        for values, colour in curves:
            across = np.linspace(0, 2 * width - 1, len(values))
            down = (1 - values) * (2 * height - 3)
            ImageDraw.Draw(bitmap).line(np.stack([across, down], 1).ravel().tolist(), colour, 3)
        self._pixels[y : y + height, x : x + width, :3] = np.asarray(bitmap.reduce(2))

    def dots(
        self, layers: Sequence[tuple[np.ndarray, tuple[int, int, int]]], x: int, y: int, side: int
    ) -> None:
        """Draw each layer's (n, 2) points in its RGB colour, in a square that runs from 0 to 1."""
        square = self._pixels[y : y + side, x : x + side, :3]
        square[:] = _PANEL
        for points, colour in layers:
            across, down = np.clip((points * side).astype(int), 0, side - 1).T
            square[down, across] = colour

    def text(
        self,
        text: str,
        x: float,
        y: float,
        *,
        anchor: float = 0.5,
        size: int = 12,
        room: float = np.inf,
        colour: tuple[int, int, int] = _INK,
    ) -> None:
        """Write one line of text, centred vertically on y and shortened to fit `room` pixels.

        With an `anchor` of 0 the text starts at x, with 0.5 it is centred on x, and with 1 it ends
        there.
        """
        font = FontProperties(family=["DejaVu Sans"], size=size)
        pen = self._renderer.new_gc()
        pen.set_foreground(f"#{bytes(colour).hex()}")
        text = one_line(text[:_LONGEST_TEXT])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph |Matplotlib currently does not support")
            while True:
                width = self._renderer.get_text_width_height_descent(text, font, False)[0]
                if width <= room or len(text) < 3:
                    break
                text = text[: min(int(len(text) * room / width), len(text) - 2)] + "…"
            if text.strip():
                self._renderer.draw_text(pen, x - anchor * width, y + 0.36 * size, text, font, 0)

    def ramp(self, colours: np.ndarray, x: int, y: int, height: int) -> None:
        """Draw a palette as an upright bar without ticks, with its last colour at the top."""
        self.paste(levels(np.linspace(1, 0, height), 0, 1)[:, None], colours, x, y, _BAR_PX, height)

    def colour_bar(
        self, colours: np.ndarray, low: float, high: float, unit: str, x: int, y: int, height: int
    ) -> None:
        """Draw an upright colour bar, from `high` at its top left corner (x, y) down to `low`.

        The ticks go to its right. The unit goes below, and is shortened at the sheet's edge.
        """
        self.ramp(colours, x, y, height)
        for value in ticks(low, high):
            row = y + round((high - value) / (high - low) * (height - 1))
            self._pixels[row, x + _BAR_PX : x + _BAR_PX + 4] = 255
            self.text(f"{value:g}", x + _BAR_PX + 7, row, anchor=0, size=11)
        self.text(unit, x, y + height + 16, anchor=0, size=11, room=self.width - x - 2)

    def png(self) -> bytes:
        """Return the picture as the bytes of a PNG file."""
        file = io.BytesIO()
        bitmap = Bitmap.fromarray(self._pixels).convert("RGB")
        bitmap.save(file, "png", compress_type=zlib.Z_RLE)  # on noise, quicker and no larger
        return file.getvalue()


def _words(colours: np.ndarray) -> np.ndarray:
    """Rows of RGB values as opaque pixels of 32 bits."""
    return np.insert(colours.astype(np.uint8), 3, 255, axis=1).copy().view(np.uint32)[:, 0]
