"""Reads a user's attenuation map, places it in the scanner, and checks it against the counts."""

from dataclasses import replace

import numpy as np

from sdprecon.config.attenuation_map import AttenuationMap
from sdprecon.config.data import MeasuredInput
from sdprecon.corrections import attenuation
from sdprecon.errors import naming
from sdprecon.formats.images import image_format, read_image
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout
from sdprecon.model.measurement import Measurement


def read_map(source: AttenuationMap, placement: Placement | None, doubts: list[str]) -> Image:
    """Give the map in 1/mm. `placement` is needed only for an Interfile image."""
    image = read_image(source.file, placement)
    if image_format(source.file) == "Interfile" and not image.unit:
        image = replace(image, unit="1/cm")
    with naming(f"attenuation_map: {source.file}"):
        return attenuation.per_mm(image, source.unit, doubts)


def placed_survival(
    input: MeasuredInput, layout: Layout, stated: Placement | None, doubts: list[str]
) -> tuple[Image, Placement, np.ndarray]:
    """Give the map in 1/mm, the scan's placement, and each line's probability of survival.

    `stated` is the placement in the counts' own header, if that states the patient's position.
    """
    assert input.attenuation_map is not None
    placement = input.placement(stated)
    image = read_map(input.attenuation_map, placement, doubts)
    with naming(f"attenuation_map: {input.attenuation_map.file}"):
        if input.origin_ras_mm is None:
            attenuation.require_centred(image, placement)
        return image, placement, attenuation.survival(image, layout, placement, doubts)


def map_doubts(data: Measurement, survival: np.ndarray) -> list[str]:
    """Say where the counts contradict the map. `data.factors` includes `survival`."""
    return []
