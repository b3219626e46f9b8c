"""The `Dataset`, which is the form that all data takes, whether it was read or simulated."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sdprecon.corrections.scale import Scale
from sdprecon.corrections.scatter import Scatter
from sdprecon.evaluation.fit.modelled import Modelled
from sdprecon.formats.exam import Exam
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.image import Image
from sdprecon.geometry.scanner import Energy
from sdprecon.model.lazy import Values
from sdprecon.model.measurement import Measurement, dead_lines

TIME_FRAME = "time_frame"
"""The key in `Dataset.provenance` of data that may be one point of a curve of activity."""


@dataclass(frozen=True)
class PetricPrior:
    """The settings of STIR's relative difference prior that come with a PETRIC problem.

    `beta` is the prior's weight. `epsilon`, in the image's unit, is added to its denominator, and
    keeps it smooth where the image is zero.
    """

    beta: float
    epsilon: float


@dataclass(frozen=True, eq=False)
class Dataset:
    """The measurement of one bed position and one time frame, with whatever came with it."""

    measurement: Measurement
    placement: Placement = field(default_factory=Placement)
    grid: Grid | None = None
    """A suggestion, which a config can override."""
    unit: str = ""
    """The unit of the reconstructed image."""
    voxel_units: bool = False
    """Whether the factors multiply line integrals in x voxels, as in Interfile, and not in mm."""
    attenuation: Image | None = None
    """The map, in 1/mm."""
    modelled: Modelled = field(default_factory=Modelled)
    """What the test of fit needs to know of the terms."""
    start: Image | None = None
    kappa: Image | None = None
    truth: Image | None = None
    reference: Image | None = None
    rois: dict[str, Image] = field(default_factory=dict)
    petric: PetricPrior | None = None
    files: tuple[Path, ...] = ()
    """All the files that were read."""
    doubts: tuple[str, ...] = ()
    """The assumptions that a user should check."""
    provenance: dict = field(default_factory=dict)
    energy: Energy | None = None
    scatter: Scatter | None = None
    """The estimate that reading made. `scatter_facts` describes that, or a prepared one."""
    scatter_facts: dict | None = None
    terms: dict[str, Sinogram] = field(default_factory=dict)
    """The parts of the factors and the background, if they were stored or asked for."""
    exam: Exam = field(default_factory=Exam)
    scale: Scale = field(default_factory=Scale)
    """What reading made of the times and the calibration, which the factors include."""

    def radial_profiles(self) -> dict[str, np.ndarray]:
        """Sum the `counts` and the background's parts over the live bins of all views and planes.

        The parts are `randoms`, `scatter` and `background`, as far as `terms` has them.
        """
        data = self.measurement
        live = ~dead_lines(data.factors)

        def profile(values: Values) -> np.ndarray:
            views = zip(values, live, strict=True)
            return np.sum([(view * mask).sum(axis=1) for view, mask in views], 0, float)

        names = [name for name in ("randoms", "background", "scatter") if name in self.terms]
        parts = {name: profile(self.terms[name].block()) for name in names}
        parts = parts or {"background": profile(data.background)}
        return {"counts": profile(data.counts)} | {k: v for k, v in parts.items() if v.any()}
