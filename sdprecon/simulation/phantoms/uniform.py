"""Draws the SDP paper's uniform phantom: four hot and two cold discs in a warm one.

The paper gives the inserts' radii and contrasts. The outer radius and the inserts' places are our
choice.
"""

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.simulation.phantoms.phantom import WATER_PER_MM, Canvas, Phantom
from sdprecon.simulation.phantoms.shapes import cylinder, on_circle

_PIXEL_MM = 300 / 256
_BODY_PIXELS, _RING_PIXELS, _BACKGROUND_PIXELS = 100, 60, 25
_INSERTS = (("hot", 4), ("hot", 6), ("cold", 8), ("cold", 10), ("hot", 12), ("hot", 14))
_ACTIVITY = {"hot": 10.0, "cold": 0.0}


def uniform(grid: Grid) -> Phantom:
    """Return the uniform phantom, with an activity of 1, hot discs of 10 and cold discs of 0.

    It is the same in every slice. The number in an ROI's name, such as `hot_4` or `cold_8`, is its
    radius in the paper's pixels of 300 / 256 mm. The ROI `background` is a central disc, and `all`
    is the union of the other ROIs.
    """
    canvas = Canvas(grid)
    canvas.paint(cylinder(grid, (0, 0), _BODY_PIXELS * _PIXEL_MM), 1.0, WATER_PER_MM)
    for place, (kind, pixels) in enumerate(_INSERTS):
        disc = cylinder(grid, on_circle(_RING_PIXELS * _PIXEL_MM, 60 * place), pixels * _PIXEL_MM)
        canvas.add(disc, _ACTIVITY[kind] - 1)
        canvas.mark(f"{kind}_{pixels}", disc)
    canvas.mark("background", cylinder(grid, (0, 0), _BACKGROUND_PIXELS * _PIXEL_MM))
    if canvas.rois:
        canvas.rois["all"] = np.any(list(canvas.rois.values()), axis=0)
    return canvas.finish()
