"""The `image` section, and the part of `input` that describes measured data."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator, model_validator

from sdprecon.config.array_source import ArraySource, Axes
from sdprecon.config.attenuation_map import AttenuationMap
from sdprecon.config.events import EventSources
from sdprecon.config.exam import ExamSection
from sdprecon.config.fields import Count, NonNegative, Number, Positive, Section
from sdprecon.config.frames import LATEST_S, checked_text, frames_in, periods_in
from sdprecon.errors import InputError
from sdprecon.formats.exam import Exam
from sdprecon.geometry.grid import Grid, Placement, Position, default_grid
from sdprecon.geometry.layout import Layout


def _across(value: object) -> object:
    """One value stands for x and y."""
    if isinstance(value, list | tuple):
        return value
    return [value, value]


Times = tuple[NonNegative, ...]
_WORD_FIRST = Field(union_mode="left_to_right")
_FRAMES = BeforeValidator(checked_text)
_TWO_OR_THREE = Field(min_length=2, max_length=3)
Shape = Annotated[tuple[Count, ...], _TWO_OR_THREE, BeforeValidator(_across)]
Lengths = Annotated[tuple[Positive, ...], _TWO_OR_THREE, BeforeValidator(_across)]


class ImageSection(Section):
    """The image grid. What is left out comes from the data, or else from the scanner."""

    shape: Shape | None = None
    """Voxels across, or [x, y], or [x, y, z]."""
    voxel_mm: Lengths | None = None
    """Voxel size across, or [x, y], or [x, y, z]; without `shape` the field of view is kept."""
    fov_mm: Lengths | None = None
    """Field of view across, or [x, y], or [x, y, z], instead of `voxel_mm` or `shape`."""
    centre_mm: Annotated[tuple[Number, ...], _TWO_OR_THREE] | None = None
    """The middle of the image in the scanner's frame, as [x, y] or [x, y, z]."""

    @model_validator(mode="after")
    def _not_overdetermined(self) -> ImageSection:
        if self.shape and self.voxel_mm and self.fov_mm:
            raise InputError("give two of shape, voxel_mm and fov_mm, and set the third to null")
        return self

    def grid(self, layout: Layout, suggested: Grid | None = None) -> Grid:
        """Give the image grid that this section describes, in the scanner's frame.

        Along each axis, field of view = number of voxels x voxel size, with the number rounded to a
        whole one. What the section leaves open comes from `suggested`, or else from the layout's
        default grid. So `shape` alone keeps the voxel size and changes the field of view, whereas
        `voxel_mm` alone keeps the field of view. Several slices are refused for one ring.
        """
        base = suggested or default_grid(layout)
        (nx, dx), (ny, dy), (nz, dz) = (self._axis(axis, base) for axis in range(3))
        if layout.scanner.rings == 1 and nz > 1:
            raise InputError(f"image: one ring gives one slice, not {nz}")
        centre = self.centre_mm or ()
        x, y, z = (*centre, *base.centre_mm[len(centre) :])
        return Grid((nx, ny, nz), (dx, dy, dz), (x, y, z))

    def _axis(self, axis: int, base: Grid) -> tuple[int, float]:
        count, voxel, fov = (
            values[axis] if values and axis < len(values) else None
            for values in (self.shape, self.voxel_mm, self.fov_mm)
        )
        if count is None:
            extent = fov or base.shape[axis] * base.voxel_mm[axis]
            count = max(1, round(min(extent / (voxel or base.voxel_mm[axis]), 2**62)))
        return int(count), voxel or (fov / count if fov else base.voxel_mm[axis])


class MeasuredInput(Section):
    """Measured data: mean = product of factors x (line integrals + additive) + background terms."""

    counts: ArraySource | None = None
    """The prompts, with no correction applied: an array, or a Siemens sinogram."""
    events: EventSources | None = None
    """Instead of `counts`: a Siemens list, a GATE or PETSIRD file, or an array of events."""
    frame_s: Annotated[Times | tuple[Times, ...] | str | Path | None, _FRAMES] = None
    """[Time frames](dynamic.md#frames): [start, end], a list, "12x5, 6x10", or a BIDS sidecar."""
    acquisition_s: Times | tuple[Times, ...] | None = None
    """When the scanner was counting: [start, end], or a list of those. The image is then a rate."""
    duration_s: Positive | None = None
    """How long the scan took, for data that has no times of its own; it makes the image a rate."""
    half_life_s: Positive | None = None
    """The isotope's half-life, to correct for decay to the scan's start; else the header's."""
    axes: Axes | None = None
    """The arrays' axes in order, from view, bin, plane and tof; needed if sizes leave a doubt."""
    factors: ArraySource | None = None
    """Anything that multiplies the line integrals."""
    normalisation: Annotated[Literal["geometric"] | ArraySource | None, _WORD_FIRST] = None
    """What `normalise` wrote, a Siemens norm, efficiencies of bins or crystals, or geometric."""
    normalisation_correction: ArraySource | None = None
    """Reciprocals of the efficiencies; 0 marks a dead bin."""
    attenuation_factors: ArraySource | None = None
    """Survival probabilities, from 0 to 1."""
    attenuation_correction: ArraySource | None = None
    """Reciprocals of the survival probabilities (ACFs), from 1 up."""
    attenuation_map: AttenuationMap | None = None
    """An image from which the attenuation factors are computed."""
    background: ArraySource | None = None
    """Expected counts added outside the product of factors."""
    additive: ArraySource | None = None
    """A term added to the line integrals, inside the product, as in STIR."""
    randoms: ArraySource | None = None
    """Expected random counts."""
    delayeds: EventSources | None = None
    """Delayed coincidences, as events or as a sinogram, from which randoms are estimated."""
    scatter: Annotated[Literal["estimate"] | ArraySource | None, _WORD_FIRST] = None
    """Expected scattered counts; or estimate, from `attenuation_map` and `scanner.energy`."""
    calibration: Annotated[Literal["norm"] | Positive | None, _WORD_FIRST] = None
    """Bq/ml for one unit of the uncalibrated image, a rate if times are known; or an mMR's norm."""
    branching_fraction: Annotated[Positive, Field(le=1)] | None = None
    """The share of decays that give a positron, such as 0.967; it turns decays/ml/s into Bq/ml."""
    unit: str | None = None
    """The image's unit; Bq/ml by default where `calibration` is given."""
    position: Position | None = None
    """How the patient lies: head or feet first, supine or prone; HFS by default."""
    origin_ras_mm: tuple[Number, Number, Number] | None = None
    """The scanner's centre in the patient's RAS frame."""
    exam: ExamSection | None = None
    """The times, the dose and the weight, which `export` writes so that viewers can show SUV."""

    @field_validator("position", mode="before")
    @classmethod
    def _stated(cls, value: object) -> object:
        # Falling back to the default would mirror the image without a word.
        if value is None:
            raise InputError("is empty; give HFS, HFP, FFS or FFP, or remove the key")
        return value

    @field_validator("frame_s", "acquisition_s")
    @classmethod
    def _rising(cls, given: Any) -> Any:
        for frame in (periods_in(given) or [()]) if isinstance(given, tuple) else ():
            if len(frame) != 2 or not frame[0] < frame[1] < LATEST_S:
                times = ", ".join(f"{seconds:g}" for seconds in frame[:3])
                raise InputError(
                    f"expected [start, end] in seconds with start < end, not [{times}]"
                )
        return given

    @field_validator("acquisition_s")
    @classmethod
    def _in_order(cls, given: Any) -> Any:
        for before, after in pairwise(periods_in(given)):
            if after[0] < before[1]:
                raise InputError(
                    f"{after[0]:g} s comes before the end of the last, {before[1]:g} s"
                )
        return given

    @model_validator(mode="after")
    def _each_effect_once(self) -> MeasuredInput:
        for rivals in (
            ("counts", "events"),
            ("normalisation", "normalisation_correction"),
            ("attenuation_factors", "attenuation_correction", "attenuation_map"),
            ("randoms", "delayeds"),
            ("acquisition_s", "duration_s"),
        ):
            given = [name for name in rivals if getattr(self, name) is not None]
            if len(given) > 1:
                raise InputError(f"{' and '.join(given)} describe the same thing; give one")
        return self

    @property
    def measured(self) -> bool:
        """Whether there are counts or events."""
        return self.counts is not None or self.events is not None

    @property
    def has_randoms(self) -> bool:
        """Whether randoms or delayeds are given, which replace those that raw data brings."""
        return self.randoms is not None or self.delayeds is not None

    @property
    def frames(self) -> list[tuple[float, float]]:
        """The start and end of each time frame: none, one or several."""
        return frames_in(self.frame_s).times_s

    @property
    def acquisition(self) -> list[tuple[float, float]]:
        """The periods in which the scanner is said to have been counting, if any are given."""
        if self.duration_s:
            return [(0.0, self.duration_s)]
        return periods_in(self.acquisition_s)

    def stated_exam(self) -> Exam:
        """Give what `exam` and `half_life_s` say."""
        return Exam(half_life_s=self.half_life_s).over(self.exam.exam() if self.exam else Exam())

    def placement(self, default: Placement | None = None) -> Placement:
        """Give the patient's position and the scanner's centre in the patient's RAS frame, in mm.

        What the section leaves out comes from `default`, or else is HFS and (0, 0, 0).
        """
        default = default or Placement()
        return Placement(
            self.position or default.position, self.origin_ras_mm or default.origin_ras_mm
        )
