"""An estimate of the memory that a job needs, made before it is allocated."""

import logging
import math

from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.system.resources import require_memory

_RUNTIME_BYTES = 300e6  # Python, LLVM and the working blocks of a few views
_BYTES_PER_TOF_BIN = 16  # two indices, counts and background, and one column twice while joined
_BYTES_PER_DEPTH_VOXEL = 40  # a column's blur has 1 to 2 entries for each, which are held thrice


def check_memory(
    layout: Layout,
    grid: Grid,
    counts: float,
    images: int,
    what: str,
    copies: int = 0,
    listed: bool = False,
) -> None:
    """Raise `InputError` if a job is estimated to need more memory than this process may use.

    `images` is how many image-sized arrays the job holds. `counts` bounds the number of TOF bins
    that hold counts, and is ignored without TOF. `copies` is how many more values it keeps for each
    bin. `what` names the job in messages. An estimate above 1 GB is logged. `listed` says that
    the counts are a short list, beside which only the factors and the background are held.
    """
    lines = math.prod(layout.shape)
    needed = _RUNTIME_BYTES + 4 * images * grid.size + projector_bytes(layout, grid)
    needed += 4 * (2 if listed else 3) * lines
    if layout.tof is None:
        needed += 0 if listed else 4 * copies * lines
    else:
        needed += (_BYTES_PER_TOF_BIN + 4 * copies) * min(counts, lines * layout.tof.bins)
    require_memory(needed, what)
    if needed > 1e9:
        logging.getLogger(__name__).info(f"{what} needs about {needed / 1e9:.1f} GB of memory")


def projector_bytes(layout: Layout, grid: Grid) -> int:
    """Return an estimate of the size of the tables and padded images of a projector and a PSF."""
    nx, ny, nz = grid.shape
    depth_voxels = layout.depth.depth_mm / min(grid.voxel_mm[:2]) if layout.depth else 0
    psf = _BYTES_PER_DEPTH_VOXEL * nx * ny * math.ceil(depth_voxels)
    if layout.scanner.rings == nz == 1 and layout.tof is None:
        return psf + 16 * max(nx, ny) ** 2 + layout.views * (256 * layout.bins + 100 * max(nx, ny))
    return psf + 6 * 4 * nx * ny * 48 * math.ceil(nz / 48) + 200 * layout.views * layout.bins
