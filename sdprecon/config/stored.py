"""The top-level keys for what comes with a scan, and for what `simulate` and `prepare` store."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from sdprecon.config.fields import Count, FilePath, NonNegative, Number, Positive, Section, Whole
from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid

FORMAT_VERSION = 1
PREPARED_VERSION = 2  # it adds the keys that `prepare` writes
LISTMODE_VERSION = 3  # it adds `event_list`
DEPTH_VERSION = 4  # it adds deep crystals, their response by angle, and dynamic studies


def check_version(value: object) -> object:
    """Refuse a `format_version` that is newer than any that is known."""
    if isinstance(value, int) and value > DEPTH_VERSION:
        raise InputError(
            f"version {value} is newer than the {DEPTH_VERSION} that this sdprecon reads"
        )
    return value


FormatVersion = Annotated[Count, BeforeValidator(check_version)]


class TofListFiles(Section):
    """The TOF bins with counts, sorted by view, bin, plane and TOF bin, in .npy files."""

    starts: FilePath
    """Where the entries of each (view, bin) begin, and at last their number; int64."""
    plane: FilePath
    """Each entry's plane; uint16."""
    tof_bin: FilePath
    """Each entry's TOF bin, counted from 0; uint16."""
    counts: FilePath
    """Each entry's counts; float32."""
    background: FilePath
    """Each entry's expected background; float32."""
    factors: FilePath | None = None
    """Where they differ between TOF bins, all the factors as (tof, view, bin, plane)."""


class StoredGrid(Section):
    """A grid in the scanner's frame."""

    shape: tuple[Count, Count, Count]
    """Voxels along x, y and z."""
    voxel_mm: tuple[Positive, Positive, Positive]
    """Their size."""
    centre_mm: tuple[Number, Number, Number]
    """The grid's middle."""

    def grid(self) -> Grid:
        """Give it as a `Grid`."""
        return Grid(self.shape, self.voxel_mm, self.centre_mm)


class EventListFiles(Section):
    """The events of a table of crystals, as `simulate` and `prepare` store them."""

    files: dict[str, FilePath]
    """The .npy files of the events, their terms and the crystals, by name."""
    crystal_mm: tuple[Positive, Positive]
    """A crystal's size, across and along z."""
    field_radius_mm: Positive
    """Lines further from the axis are not in coincidence."""
    max_axial_difference_mm: Positive | None = None
    """Nor are crystals that are further apart along z."""
    scale: Positive = 1.0
    """A factor of every pair, from the duration and the calibration."""
    geometric: bool = True
    """Whether each pair's solid angle is one of its factors."""
    attenuation_grid: StoredGrid | None = None
    """The grid of the stored attenuation map, which is in 1/mm."""


class TermFiles(Section):
    """The parts of `input.factors` and `input.background`. A reconstruction does not read them."""

    normalisation: FilePath | None = None
    """The factors without the attenuation, and with any calibration."""
    attenuation_factors: FilePath | None = None
    """Survival probabilities."""
    randoms: FilePath | None = None
    """Expected random counts."""
    scatter: FilePath | None = None
    """Expected scattered counts."""
    background: FilePath | None = None
    """Any other expected counts."""


class ScatterFacts(Section):
    """What is known of the estimate of scatter that the background includes."""

    rounds: Whole
    """How often it was simulated."""
    settled: bool
    """Whether the last round changed it little."""
    scale: NonNegative
    """Its fitted total over the one that the physics alone gives."""
    fraction: NonNegative
    """Scatter / (scatter + trues)."""


class PetricSection(Section):
    """The prior of a PETRIC problem."""

    beta: NonNegative
    """The penalisation factor."""
    epsilon: NonNegative
    """The term added to the prior's denominator."""


class Companions(Section):
    """What may come with a scan."""

    voxel_units: bool | None = None
    """Whether line integrals are in x voxels, not mm; true by default for Interfile counts."""
    start: FilePath | None = None
    """An image to start from."""
    kappa: FilePath | None = None
    """An image of weights for the prior."""
    truth: FilePath | None = None
    """The true image."""
    true_curves: FilePath | None = None
    """The true mean of each ROI over time, in the form of a dynamic run's curves.csv."""
    reference: FilePath | None = None
    """A converged image."""
    rois: dict[str, FilePath] = {}  # noqa: RUF012 (pydantic copies defaults)
    """Masks by name. In a dynamic run, an image of labels gives NAME_N for each label N."""
    petric: PetricSection | FilePath | None = None
    """The prior of a PETRIC problem, or the PETRIC folder whose prior and images are taken."""


class StoredParts(Section):
    """What `simulate` and `prepare` store beside the arrays of `input`."""

    tof_list: TofListFiles | None = None
    """Sparse TOF data; the arrays of `input` are then sums over the TOF bins."""
    event_list: EventListFiles | None = None
    """Events of a table of crystals; the scanner and the sinograms are then a nearby cylinder's."""
    terms: TermFiles = TermFiles()
    """Each term on its own, as (view, bin, plane)."""
    scatter_estimate: ScatterFacts | None = None
    """The figures of an estimate of scatter."""
    in_air: FilePath | None = None
    """A (view, bin) mask of the lines that miss the body, as 0.2.0 wrote it. It is not used."""
    doubts: tuple[str, ...] = ()
    """What was assumed in making the data."""
    provenance: dict[Any, Any] = {}  # noqa: RUF012
    """Any record of how the data was made."""
