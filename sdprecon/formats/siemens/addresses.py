"""What the bin addresses of a list mean: bins of another layout, or the ends of their lines."""

import math

import numpy as np

from sdprecon.errors import InputError
from sdprecon.formats.siemens.header import tof_order
from sdprecon.formats.siemens.word_kernels import AddressTables
from sdprecon.geometry.detectors import crystal_positions, detector_pairs, pairs_by_plane
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.rebinning import rebinning

_LEFT_OUT = -(2**56)  # it makes any sum of parts negative


def address_limits(stored: Layout) -> np.ndarray:
    """Give the first address that no delayed can have, and the first that no prompt can.

    Delayeds may be in a TOF bin of their own, after those of the prompts.
    """
    bins = stored.tof.bins if stored.tof else 1
    return math.prod(stored.shape) * np.array([bins + (bins > 1), bins])


def address_tables(stored: Layout, layout: Layout) -> tuple[AddressTables, AddressTables]:
    """Give the tables that index the prompts in `layout`, and the delayeds in it without TOF."""
    new = rebinning(stored, layout)

    def tables(tof_bins: int, tof: np.ndarray) -> AddressTables:
        def parts(indices: np.ndarray, stride: int) -> np.ndarray:
            return np.where(indices >= 0, indices * stride * tof_bins, _LEFT_OUT)

        sinograms = (tof[:, None] + parts(new.planes, 1)).ravel()
        bins, views = parts(new.bins, layout.planes), parts(new.views, layout.bins * layout.planes)
        return AddressTables(bins, views, sinograms)

    prompts = tables(layout.tof.bins if layout.tof else 1, new.tof[tof_order(len(new.tof))])
    return prompts, tables(1, np.zeros(len(new.tof) + 1, int))


def address_ends(addresses: np.ndarray, stored: Layout) -> tuple[np.ndarray, np.ndarray | None]:
    """Give the (2, 3, events) positions of the two detectors in mm, and any TOF in ps."""
    scanner, rings = stored.scanner, pairs_by_plane(stored)
    if len(rings.first) > stored.planes or 2 * stored.views < scanner.detectors:
        raise InputError("its bins merge several lines, so its events cannot go to a table")
    rest, radial = np.divmod(addresses, stored.bins)
    rest, view = np.divmod(rest, stored.views)
    place, plane = np.divmod(rest, stored.planes)
    crystals = np.stack(rings[:2])[:, plane] * scanner.detectors
    ends = crystal_positions(scanner, crystals + detector_pairs(stored)[:, view, radial])
    if stored.tof is None:
        return ends, None
    signed = np.array([*tof_order(stored.tof.bins), 0]) - stored.tof.bins // 2
    return ends, signed[place] * stored.tof.bin_ps
