"""The detection that a scanner's description implies, before any normalisation scan."""

import numpy as np

from sdprecon.corrections.detector.penetration import depth_response
from sdprecon.geometry.crystals import Crystals
from sdprecon.geometry.layout import Layout
from sdprecon.model.listmode.detection import NO_MODULES, NO_RESPONSE, Detection
from sdprecon.model.listmode.pair_kernels import Modules


def described_detection(layout: Layout, crystals: Crystals | None = None) -> Detection:
    """Give the detection of a table, or of the `crystals` of rings, with efficiencies of 1."""
    crystals = crystals or layout.crystals
    assert crystals is not None
    response = depth_response(crystals, layout.depth) if layout.depth else NO_RESPONSE
    ones = np.ones(len(crystals), np.float32)
    return Detection(crystals, ones, modules=coincidence_groups(crystals), response=response)


def coincidence_groups(crystals: Crystals) -> Modules:
    """Give the table whose factor is 0 for crystals of different stops, or of near sectors."""
    if crystals.stops == 1 and crystals.min_sector_difference == 0:
        return NO_MODULES
    group, sectors = crystals.stop_numbers(), 1
    if crystals.min_sector_difference:
        sector, sectors = crystals.sector_numbers()
        group = group * sectors + sector
    stop, sector = np.divmod(np.arange(crystals.stops * sectors), sectors)
    paired = stop[:, None] == stop
    paired &= sector_difference(sector[:, None], sector, sectors) >= crystals.min_sector_difference
    return Modules(
        group.astype(np.int32),
        np.zeros(len(crystals), np.int32),
        np.where(paired, 0, -1).astype(np.int64),
        np.zeros((*paired.shape, 2), np.int32),
        np.ones(1, np.float32),
    )


def sector_difference(one: np.ndarray, other: np.ndarray, sectors: int) -> np.ndarray:
    """Give how many sectors apart two are, the shorter way round."""
    return np.minimum((one - other) % sectors, (other - one) % sectors)
