"""Decides how an image is shown: its orientation, its slices and its colours.

The functions that take an image expect one that `upright` has turned.
"""

from dataclasses import dataclass

import numpy as np

from sdprecon.geometry.image import Image
from sdprecon.projection.filters import AxisFilter

ACTIVITY_COLOURS, INVERTED_GREY, DIFFERENCE_COLOURS = "inferno", "gray_r", "RdBu_r"

_FOCUS_SMOOTHING_MM = 20.0
_FOCUS_REACH_MM = 150.0  # keeps a whole-body view off the brain and the bladder
_WINDOW_SAMPLES = 500_000


@dataclass(frozen=True)
class Plane:
    """A view of an upright image, looking along the array axis `axis`.

    `letters` holds the patient's directions at the left, right, top and bottom of the picture, such
    as R for right and A for anterior.
    """

    name: str
    axis: int
    letters: str

    @property
    def across_down(self) -> list[int]:
        """The two array axes that run across and down the picture, in that order."""
        return [axis for axis in range(3) if axis != self.axis]


AXIAL = Plane("axial", 2, "RLAP")
CORONAL = Plane("coronal", 1, "RLSI")
SAGITTAL = Plane("sagittal", 0, "APSI")


def upright(image: Image) -> Image:
    """Return the image with its axes running towards the patient's left, back and feet.

    Axes are only swapped and flipped, and values that are not finite become zero. Any plane of the
    result, once transposed, is in radiological orientation.
    """
    turned = image.turned_like(np.diag([-1.0, -1.0, -1.0, 1.0]))
    data = turned.data.astype(np.float32)
    if not np.isfinite(data).all():  # the test is much quicker than the repair
        np.nan_to_num(data, copy=False, posinf=0, neginf=0)
    return Image(data, turned.affine, image.unit)


def planes_of(image: Image) -> list[Plane]:
    """Return the planes in which to show an upright image: its one plane in 2D, or all three."""
    planes = [AXIAL, CORONAL, SAGITTAL]
    return [plane for plane in planes if image.data.shape[plane.axis] == 1][:1] or planes


def size_mm(image: Image, plane: Plane) -> np.ndarray:
    """Return the width and the height, in mm, of one view of an upright image."""
    return (image.voxel_mm * image.data.shape)[plane.across_down]


def extent_text(image: Image) -> str:
    """Return an image's size along those of its axes that have several voxels: "80 x 60 mm"."""
    shape = np.array(image.data.shape)
    extents = (image.voxel_mm * shape)[(shape > 1) | (shape.max() == 1)]
    return " x ".join(f"{mm:.0f}" for mm in extents) + " mm"


def focus(image: Image) -> tuple[int, ...]:
    """Return the indices of the voxel through which to cut the slices that are shown.

    It lies in an active structure, preferably near the middle. A 2D image, or one with no positive
    value, gives its central voxel.
    """
    shape = image.data.shape
    if min(shape) == 1 or not image.data.max() > 0:
        return tuple(n // 2 for n in shape)
    widths = np.minimum(2 * (_FOCUS_SMOOTHING_MM / image.voxel_mm // 2) + 1, shape).astype(int)
    score = image.data
    for axis, (size, width) in enumerate(zip(shape, widths, strict=True)):
        reach = np.arange(size) - np.arange(size)[:, None] + width // 2
        score = AxisFilter(((reach >= 0) & (reach < width)) / width, axis)(score)
    offsets = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in shape))
    reaches = _FOCUS_REACH_MM / image.voxel_mm
    reaches[2] = min(reaches[2], shape[2] / 2)  # the end slices are the noisiest
    for offset, voxels in zip(offsets, reaches, strict=True):
        score /= (1 + (offset / voxels) ** 2).astype(np.float32)
    # The smoothed peak is a plateau around a small spot: centre on the activity under it.
    peak = np.unravel_index(score.argmax(), shape)
    box = [slice(max(p - w // 2, 0), p + w // 2 + 1) for p, w in zip(peak, widths, strict=True)]
    weights = np.maximum(image.data[tuple(box)], 0).astype(np.float64) ** 2
    if not weights.any():
        return tuple(n // 2 for n in shape)
    centre = [np.average(index, weights=weights) for index in np.indices(weights.shape)]
    return tuple(int(side.start + round(c)) for side, c in zip(box, centre, strict=True))


def robust_peak(values: np.ndarray) -> float:
    """Return the value for the top of a colour scale, or 0 if no value is positive.

    It is the maximum, unless a few values lie so far above the rest that they would leave the rest
    dark.
    """
    positive = values[values > 0]
    if positive.size == 0:
        return 0.0
    sample = positive[:: positive.size // _WINDOW_SAMPLES + 1]
    top = _top_of(sample)
    # A hot spot of more than a few voxels still leaves a body dark, if there is one around it.
    dark = sample[sample < 0.02 * top]
    if dark.size > 0.97 * sample.size and dark.sum() > 0.03 * sample.sum():
        top = _top_of(dark)
    return float(min(positive.max(), top))


def _top_of(sample: np.ndarray) -> float:
    body = sample[sample >= 0.05 * np.quantile(sample, 0.99)]
    bulk = 1.25 * np.quantile(body, 0.995, method="nearest")
    # Small structures of moderate contrast, such as a phantom's inserts, stay on the scale too.
    details = min(np.quantile(body, 0.9999, method="lower"), 5 * np.median(body))
    return float(max(bulk, details))


def window(values: np.ndarray) -> tuple[float, float]:
    """Return the ends (low, high) of a colour scale that includes zero and is never empty.

    Outliers are left off the scale, and so are negative values that reach less than 2 % of its top.
    """
    low, high = 0.0 - robust_peak(-values), robust_peak(values)
    if -low < 0.02 * high:
        low = 0.0
    return (low, high) if high > low else (0.0, 1.0)


def levels(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Map values from `low` to `high` onto the uint8 palette indices 0 to 255, with clipping."""
    return np.rint((np.clip(values, low, high) - low) / (high - low) * 255).astype(np.uint8)


def palette(name: str) -> np.ndarray:
    """Return the named matplotlib colour map as uint8 RGB values of shape (256, 3)."""
    from matplotlib import colormaps

    return colormaps[name](np.arange(256), bytes=True)[:, :3]


def ticks(low: float, high: float, most: int = 5) -> list[float]:
    """Return round values between `low` and `high`, which make at most `most` intervals."""
    from matplotlib.ticker import MaxNLocator

    unit = 10.0 ** np.floor(np.log10(high - low))  # the locator has an absolute resolution
    values = MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]).tick_values(low / unit, high / unit)
    slack = 1e-6 * (high - low)
    return [float(v * unit) + 0.0 for v in values if low - slack <= v * unit <= high + slack]


def one_line(text: str) -> str:
    """Make text fit to draw, by turning control characters and undecodable bytes into spaces."""
    return "".join(c if c.isprintable() else " " for c in text)
