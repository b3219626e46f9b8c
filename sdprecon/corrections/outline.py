"""Which lines miss the body, judged by its attenuation. Only scatter and randoms fall in them."""

import numpy as np

from sdprecon.geometry.layout import Layout

_CLEAR = 0.98  # the survival of a line through 2 mm of water
_BODY = 0.6  # through 5 cm; less is a holder or a table, beside which a source may hang in air
_MARGIN_MM = 12.0  # for blur, and for a map that is a little out of place


def lines_in_air(least_survival: np.ndarray, layout: Layout) -> np.ndarray | None:
    """Return the (views, bins) mask of paths that pass clear of the body's outline in every plane.

    `least_survival` is each path's lowest probability of survival. Without a body it gives None.
    """
    if not least_survival.min(where=least_survival > 0, initial=1) < _BODY:
        return None
    radial_mm, hit = layout.radial_mm(), (least_survival > 0) & (least_survival < _CLEAR)
    low = np.where(hit, radial_mm, np.inf).min(axis=1, keepdims=True)
    high = np.where(hit, radial_mm, -np.inf).max(axis=1, keepdims=True)
    return (radial_mm < low - _MARGIN_MM) | (radial_mm > high + _MARGIN_MM)
