"""What any source of data gives."""

from dataclasses import dataclass, field
from pathlib import Path

from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.image import Image
from sdprecon.model.measurement import Measurement


@dataclass(frozen=True)
class PetricPrior:
    """The weight of STIR's relative difference prior, and the term that smooths it at zero."""

    beta: float
    epsilon: float


@dataclass(frozen=True, eq=False)
class Dataset:
    """One bed position, with whatever came with it.

    `grid` is a suggestion. With `voxel_units`, as in Interfile, the factors multiply line integrals
    in units of the x voxel size, not mm. `files` are all that were read, and `doubts` are the
    assumptions that a user should check.
    """

    measurement: Measurement
    placement: Placement = field(default_factory=Placement)
    grid: Grid | None = None
    unit: str = ""
    voxel_units: bool = False
    start: Image | None = None
    kappa: Image | None = None
    truth: Image | None = None
    reference: Image | None = None
    rois: dict[str, Image] = field(default_factory=dict)
    petric: PetricPrior | None = None
    files: tuple[Path, ...] = ()
    doubts: tuple[str, ...] = ()
    provenance: dict = field(default_factory=dict)
