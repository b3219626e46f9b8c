"""Converts a CT in Hounsfield units (HU) to attenuation at 511 keV, and checks its scale."""

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.image import Image

WATER_PER_MM = 0.0096

# Carney et al., Medical Physics 33, 976 (2006): for each kVp, the HU at which bone begins, and
# the slope above that in 1/mm for each HU.
_BONE = {
    80: (50, 3.64e-6),
    100: (52, 4.43e-6),
    110: (43, 4.92e-6),
    120: (47, 5.10e-6),
    130: (37, 5.51e-6),
    140: (30, 5.64e-6),
}
_USUAL_KVP = 120
_AIR, _NEARLY_AIR = -1000, -850
_PEAK_HU = 150  # how far soft tissue lies from water
_FEWEST_PIXELS = 8  # across; a smaller map has no surroundings to look at
_SAMPLED_SLICES = 16


def per_mm(image: Image, kvp: float | None, doubts: list[str]) -> np.ndarray:
    """Return a CT's attenuation at 511 keV in 1/mm, which is negative below -1000 HU.

    It is 0.0096 (1 + HU / 1000) up to the HU at which bone begins, and rises more slowly from
    there. That point and slope are interpolated for the tube's voltage `kvp`, by default 120.
    Padding becomes air, and a CT whose air is not near -1000 raises `InputError`.
    """
    values = _without_padding(image, doubts)
    _check_scale(Image(values, image.affine).turned_like(np.eye(4)).data, doubts)
    kvp = kvp or _USUAL_KVP
    if not min(_BONE) <= kvp <= max(_BONE):
        doubts.append(
            f"attenuation_map: bone is scaled for {min(max(kvp, min(_BONE)), max(_BONE))} kVp, the "
            f"nearest to {kvp:g} with a published rule"
        )
    start, slope = (
        float(np.interp(kvp, list(_BONE), column)) for column in zip(*_BONE.values(), strict=True)
    )
    soft = WATER_PER_MM * (1 + np.minimum(values, start) / 1000)
    return soft + slope * np.maximum(values - start, 0)


def _radius(shape: tuple[int, ...]) -> np.ndarray:
    """Each pixel's distance from the middle, which is 1 on the ellipse that just fits a slice."""
    x, y = ((2 * np.arange(count) + 1) / count - 1 for count in shape[:2])
    return np.hypot(x[:, None], y)


def _without_padding(image: Image, doubts: list[str]) -> np.ndarray:
    """Padding that no header declares is one value in the corners, which mostly borders on air."""
    turned = image.turned_like(np.eye(4))
    data = turned.data
    corners = np.sort(data[[0, 0, -1, -1], [0, -1, 0, -1], data.shape[2] // 2])
    value = corners[2]
    few = min(data.shape[:2]) < _FEWEST_PIXELS or (corners == value).sum() < 2
    if few or value < _NEARLY_AIR:
        return image.data
    from scipy import ndimage

    padding = np.zeros(data.shape, bool)
    beside = air = 0
    for index in range(data.shape[2]):
        plane = data[..., index]
        flat = ndimage.binary_propagation(padding[..., index], mask=plane == value, border_value=1)
        edge = ndimage.binary_dilation(flat, iterations=2) & ~flat
        beside, air = beside + edge.sum(), air + (plane[edge] < _NEARLY_AIR).sum()
        padding[..., index] = flat
    # A uniform phantom that fills the map reaches its middle, as padding does not.
    if air <= beside / 4 or padding[_radius(data.shape) < 0.6].mean() > 0.4:
        return image.data
    doubts.append(f"attenuation_map: {value:g} HU around its edge is taken as padding, and as air")
    cleared = Image(np.where(padding, np.float32(_AIR), data), turned.affine)
    return cleared.turned_like(image.affine).data


def _check_scale(data: np.ndarray, doubts: list[str]) -> None:
    """Air surrounds the patient and tissue lies 1000 above it, whatever the scale's offset."""
    cause = "the rescale intercept may be missing or wrong; air must be -1000 and water 0"
    if data.min() > _NEARLY_AIR:
        raise InputError(
            f"its unit is given as HU, but its values run from {data.min():g} to {data.max():g}, "
            f"with no air: {cause}"
        )
    if min(data.shape[:2]) < _FEWEST_PIXELS:
        return
    sample = data[..., :: data.shape[2] // _SAMPLED_SLICES + 1]
    radius = _radius(data.shape)
    around = float(np.median(sample[(radius > 0.8) & (radius < 1)]))
    above = np.mean(np.abs(sample - around - 1000) < _PEAK_HU)
    seen = f"its surroundings are at {around:g} HU, and {above:.0%} of it is about 1000 higher"
    # Padding can supply the low values that the first test looks for.
    if around > _NEARLY_AIR and above > 0.05 and np.mean(sample[radius < 0.9] < _NEARLY_AIR) < 1e-3:
        raise InputError(f"{seen}: {cause}")
    if around < _AIR - _PEAK_HU and np.mean(np.abs(sample) < _PEAK_HU) < above / 10:
        doubts.append(f"attenuation_map: {seen}: {cause}")
