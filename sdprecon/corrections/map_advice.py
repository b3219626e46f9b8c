"""Says where the counts contradict an attenuation map, and which key would mend that."""

from typing import get_args

import numpy as np

from sdprecon.corrections.alignment import find_misfit
from sdprecon.corrections.map_sample import Move
from sdprecon.geometry.grid import Placement, Position
from sdprecon.model.measurement import Measurement


def map_doubts(
    data: Measurement, survival: np.ndarray, placement: Placement, in_scanner_frame: bool
) -> list[str]:
    """Say where the counts contradict the map. `data.factors` includes its `survival`.

    A map that is `in_scanner_frame`, as Interfile's is, cannot be moved by the scan's placement.
    """
    misfit = find_misfit(data, survival)
    if misfit is None:
        return []
    found = (
        f"attenuation_map: {misfit.outside:.0%} of the counts lie on lines where the map is air or "
        "absent"
    )
    if misfit.spread:
        found = f"attenuation_map: corrected by it, the views' totals differ by {misfit.spread:.0%}"
    if in_scanner_frame:
        return [
            f"{found}; check that it covers the whole object, the direction of its axes, and the "
            "`scaling factor` and `first pixel offset` in its header"
        ]
    if not misfit.moves:
        return [
            f"{found}; check that it covers the whole object, the voxel size in its header, "
            "input.origin_ras_mm and input.position"
        ]
    # A symmetric object fits several mirrorings, of which a position is the likeliest mistake.
    mirrors = sorted((m for m in misfit.moves if m.flips), key=lambda move: -len(move.flips))
    moves = [*mirrors[:2], *(move for move in misfit.moves if not move.flips)]
    return [f"{found}. It fits better {', or '.join(_remedy(move, placement) for move in moves)}"]


def _remedy(move: Move, placement: Placement) -> str:
    if not move.flips:
        origin = np.rint(placement.origin_ras_mm - placement.signs * move.shift_mm)
        return (
            f"shifted by about {np.linalg.norm(move.shift_mm):.0f} mm (input.origin_ras_mm near "
            f"{origin.astype(int).tolist()})"
        )
    signs = placement.signs * [-1 if axis in move.flips else 1 for axis in range(3)]
    mirrored = f"mirrored in the scanner's {' and '.join('xyz'[axis] for axis in move.flips)}"
    for position in get_args(Position):
        if (Placement(position).signs == signs).all():
            return f"{mirrored} (input.position: {position})"
    return f"{mirrored} (check its affine, and input.position)"
