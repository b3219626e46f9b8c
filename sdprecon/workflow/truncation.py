"""Activity that the scanner saw beyond the image's ends is put into its end slices."""

import logging

import numpy as np

from sdprecon.formats.dataset import Dataset
from sdprecon.geometry.grid import Grid, default_grid

_NOTICEABLE = 0.2  # of the most active plane


def warn_if_too_short(dataset: Dataset, grid: Grid) -> None:
    data, layout = dataset.measurement, dataset.measurement.layout
    # A phantom that was simulated on this grid ends where the grid does.
    if layout.scanner.rings == 1 or ("simulation" in dataset.provenance and grid == dataset.grid):
        return
    index = int(np.argmin([abs(segment.ring_difference) for segment in layout.segments]))
    planes = np.flatnonzero(layout.segment_of_plane() == index)
    # In slices of half the ring pitch, a plane is 1 wide, or as a tube 3.
    reach_mm = (layout.segments[index].step - 0.6) * layout.scanner.ring_pitch_mm / 2
    offsets_mm = np.abs(layout.axial_mm()[planes] - grid.centre_mm[2])
    beyond = offsets_mm + reach_mm > grid.shape[2] * grid.voxel_mm[2] / 2
    if not beyond.any():
        return
    counts, background, factors = (
        array[:, :, planes[0] : planes[-1] + 1].sum(axis=(0, 1), dtype=np.float64)
        for array in (data.counts, data.background, data.factors)
    )
    activity = (counts - background) / np.where(factors > 0, factors, np.inf)
    if activity[beyond].max() > _NOTICEABLE * activity.max():
        whole = default_grid(layout)
        logging.getLogger(__name__).warning(
            "The scanner saw activity at or beyond the ends of the image, so its end slices may "
            f"read high; {whole.shape[2]} slices of {whole.voxel_mm[2]:g} mm cover all that it sees"
        )
