"""The schema of every config and dataset YAML. A field's docstring is its entry in the manual."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PrivateAttr, model_validator

from sdprecon.config.data import ImageSection, MeasuredInput
from sdprecon.config.fields import (
    Count,
    FilePath,
    NonNegative,
    Number,
    Positive,
    Section,
    Whole,
    WordOrFile,
)
from sdprecon.config.scanner import ScannerSection
from sdprecon.config.stored import Companions, FormatVersion, StoredParts
from sdprecon.errors import InputError
from sdprecon.simulation.phantoms import NAMES

Relaxed = Literal["bsrem", "sdp-p1", "sdp-p2", "sdp-m1", "sdp-m2"]
Algorithm = Literal["auto", "osem", "bsrem", "sdp-p1", "sdp-p2", "sdp-m1", "sdp-m2", "svrg"]
Fraction = Annotated[NonNegative, Field(lt=1)]
Width = Annotated[NonNegative, Field(le=100)]
Widths = Width | tuple[Width, Width, Width]
Activity = Annotated[NonNegative, Field(le=1e12)]
Total = Annotated[Positive, Field(le=1e13)]

_SCHEDULE, _RATIONAL, _WEIGHTS = ("lambda0", "a"), ("rho", "delta1", "delta2"), ("nu1", "nu2")
PARAMETER_NAMES: dict[str, tuple[str, ...]] = {
    "bsrem": _SCHEDULE,
    "sdp-m1": _SCHEDULE,
    "sdp-m2": (*_SCHEDULE, *_RATIONAL),
    "sdp-p1": (*_SCHEDULE, *_WEIGHTS, "j0", "j1"),
    "sdp-p2": (*_SCHEDULE, *_RATIONAL, *_WEIGHTS, "j0", "j1"),
}


class GridSection(ImageSection):
    """The image grid. What is left out comes from the data, or else from the scanner."""

    like: FilePath | None = None
    """An image whose grid the reconstruction takes instead."""


class CurvesSection(Section):
    """The activity of the phantom's regions over time, which makes the scan a dynamic study."""

    times_s: Annotated[tuple[NonNegative, ...], Field(min_length=2)]
    """Rising times, from 0 to the scan's end. The curves are straight between them."""
    bq_ml: Annotated[dict[str, tuple[Activity, ...]], Field(min_length=1, max_length=200)]
    """Each ROI's mean at those times, without decay; the name rest stands for all other voxels."""

    @model_validator(mode="after")
    def _one_value_a_time(self) -> CurvesSection:
        times = self.times_s
        if times[0] or times[-1] > 1e6 or any(a >= b for a, b in pairwise(times)):
            raise InputError("times_s must begin with 0 and rise, to at most 1e6")
        for name, values in self.bq_ml.items():
            if len(values) != len(times):
                raise InputError(f"bq_ml.{name} has {len(values)} values for {len(times)} times")
        if not any(map(any, self.bq_ml.values())):
            raise InputError("bq_ml is 0 at all times")
        return self


class Simulation(Section):
    """How the phantom becomes counts."""

    counts: Total | tuple[Total, ...] = 1e7
    """Expected prompts in a bed position, or a list with one total for each."""
    activity_bq_ml: Annotated[Positive, Field(ge=1e-6, le=1e12)] | None = None
    """Calibrates the scan: the Bq/ml, at its start, that a value of 1 in the phantom stands for."""
    curves: CurvesSection | None = None
    """Makes a dynamic study, of events with times, instead of `activity_bq_ml`."""
    scatter_fraction: Fraction = 0.25
    """Scatter / (trues + scatter)."""
    scatter_model: Literal["blurred", "compton"] = "blurred"
    """The scatter's shape: a blurred projection, or single scatter in `scanner.energy`."""
    random_fraction: Fraction = 0.25
    """Randoms / all prompts."""
    psf_fwhm_mm: Widths = 0.0
    """Gaussian blur of the phantom: one width, or [x, y, z]."""
    attenuation: bool = True
    """Whether the phantom attenuates; an image file does as water, unless there is a map."""
    efficiency_spread: Fraction = 0.0
    """Relative spread of crystal efficiencies; above 0, planes also count their ring pairs."""
    noise: bool = True
    """Poisson noise; without it the counts are their means. TOF data always has noise."""
    seed: Whole = 0
    """Seed of the noise."""
    beds: Annotated[Count, Field(le=100)] = 1
    """Number of bed positions."""
    bed_overlap: Annotated[NonNegative, Field(le=0.9)] = 0.25
    """Share of the slices that neighbouring bed positions have in common."""
    axial_centre_mm: Annotated[Number, Field(ge=-2000, le=2000)] = 0.0
    """The z, towards the feet, of a built-in phantom that lies in the middle of the scan."""

    @model_validator(mode="after")
    def _one_total_a_bed(self) -> Simulation:
        if isinstance(self.counts, tuple) and len(self.counts) != self.beds:
            raise InputError(f"counts lists {len(self.counts)} totals for {self.beds} beds")
        if self.curves and (self.beds > 1 or self.activity_bq_ml):
            raise InputError(
                "curves give the Bq/ml of one bed position; leave out beds and activity_bq_ml"
            )
        return self


class Input(MeasuredInput):
    """The data: a phantom, a dataset, or measured arrays."""

    phantom: Annotated[str | Path, WordOrFile(*NAMES)] | None = None
    """What to simulate: brain, uniform, acr, nema, torso, head, or an image file."""
    slice: Whole | None = None
    """For 2D, the image file's axial slice, counted from the feet; the middle by default."""
    simulation: Simulation = Simulation()
    """How the phantom becomes counts."""
    data: FilePath | Config | None = None
    """A dataset's folder or YAML, a header or a PETRIC folder. The other keys override its own."""
    bed: Count | None = None
    """Reconstruct only this bed position, counted from 1."""

    @model_validator(mode="after")
    def _nothing_unused(self) -> Input:
        terms = [name for name in MeasuredInput.model_fields if getattr(self, name) is not None]
        terms = [key for key in terms if key not in ("attenuation_map", "half_life_s", "exam")]
        terms = [key for key in terms if not (key == "frame_s" and self.simulation.curves)]
        if terms and self.phantom and not self.data:
            hints = {
                "counts": "; the simulated total is simulation.counts",
                "frame_s": "; simulation.curves makes it change with time",
                "calibration": "; simulation.activity_bq_ml calibrates a simulation",
            }
            raise InputError(
                f"{terms[0]} describes measured arrays, and has no effect with a phantom"
                + hints.get(terms[0], "")
            )
        if self.slice is not None and not isinstance(self.phantom, Path) and not self.data:
            raise InputError("slice needs a phantom that is an image file")
        if self.simulation.axial_centre_mm and isinstance(self.phantom, Path):
            raise InputError("simulation.axial_centre_mm needs a built-in phantom")
        if self.measured and "simulation" in self.model_fields_set:
            raise InputError("simulation has no effect with measured counts")
        return self


class Model(Section):
    """The system model."""

    psf_fwhm_mm: Widths = 0.0
    """Gaussian PSF in the model: one width, or [x, y, z]."""
    support: Annotated[str | Path, WordOrFile("cylinder", "full")] = "cylinder"
    """Where activity may lie: cylinder (inscribed, and seen in every view), full, or a mask."""


class Prior(Section):
    """The relative difference prior. A PETRIC folder brings its own defaults."""

    beta: NonNegative | None = None
    """The prior's weight; by default derived from the data."""
    noise: Annotated[Positive, Field(lt=1)] | None = None
    """Instead of `beta`: the relative noise wanted in the body, such as 0.1."""
    gamma: NonNegative = 2.0
    """Edge preservation."""
    epsilon: NonNegative | None = None
    """Added to the denominator; by default 0.01 of the uniform image that explains the counts."""
    convention: Literal["paper", "stir"] | None = None
    """Unweighted neighbours (the default), or STIR's halved sum with distance weights."""
    kappa: Annotated[str | Path, WordOrFile("none", "computed")] | None = None
    """Voxel weights: none, computed (from the counts), or an image; by default the dataset's."""

    @model_validator(mode="after")
    def _one_strength(self) -> Prior:
        if self.beta is not None and self.noise is not None:
            raise InputError("give beta or noise, not both")
        return self


class Parameters(Section):
    """One row of the paper's tables. What is left out is derived from the data."""

    lambda0: Positive | None = None
    """The first step; iteration k takes lambda0 / (a k + 1)."""
    a: NonNegative | None = None
    """How fast the step falls."""
    rho: Positive | None = None
    """P2, M2: the limit of alpha."""
    delta1: Positive | None = None
    """P2, M2: how many subiterations alpha takes to approach rho."""
    delta2: Positive | None = None
    """P2, M2: alpha starts at delta2 / delta1; by default it equals delta1."""
    nu1: Positive | None = None
    """P1, P2: the least nu, taken at edges."""
    nu2: Positive | None = None
    """P1, P2: the largest nu, taken in smooth areas."""
    j0: Whole | None = None
    """P1, P2: the last subiteration with nu = 1; 3 by default."""
    j1: Whole | None = None
    """P1, P2: the last subiteration that updates nu; 1000 by default."""

    @model_validator(mode="after")
    def _ordered(self) -> Parameters:
        if (self.nu1 is None) != (self.nu2 is None):
            raise InputError("give both nu1 and nu2")
        for low, high in (("nu1", "nu2"), ("j0", "j1")):
            values = getattr(self, low), getattr(self, high)
            if None not in values and values[0] > values[1]:
                raise InputError(f"{low} ({values[0]:g}) must not exceed {high} ({values[1]:g})")
        return self


class Stage(Section):
    """One algorithm, run for some iterations."""

    name: Algorithm | None = None
    """The algorithm; auto by default, and in `before` the main one."""
    subsets: Count | None = None
    """Number of subsets; by default from the views and counts, and in `before` the main one's."""
    iterations: Annotated[Whole, Field(le=10**8)] | None = None
    """Number of iterations; by default 3 for osem, 25 for the others; auto runs to tolerance."""
    tof: bool = True
    """Whether to use TOF, if the data has it."""
    parameters: dict[Relaxed, dict[Count, Parameters]] = {}  # noqa: RUF012 (pydantic copies it)
    """Rows of parameters, by algorithm and number of subsets."""

    @model_validator(mode="after")
    def _rows_fit_their_algorithms(self) -> Stage:
        for name, rows in self.parameters.items():
            for subsets, row in rows.items():
                for key in row.model_dump(exclude_none=True).keys() - PARAMETER_NAMES[name]:
                    known = ", ".join(PARAMETER_NAMES[name])
                    raise InputError(f"parameters.{name}.{subsets}.{key}: {name} has only {known}")
        return self


class AlgorithmSection(Stage):
    """The main stage, which the log follows, and what comes before it."""

    tolerance: Annotated[Positive, Field(lt=1)] | None = None
    """auto stops at this estimated relative distance to the minimiser; 0.003 without iterations."""
    start: Annotated[str | Path, WordOrFile("ones", "uniform", "osem")] | None = None
    """ones, uniform (explains the counts), osem (half a pass, smoothed) or an image."""
    before: tuple[Stage, ...] = ()
    """Stages that run first, each starting from the image of the last."""
    seed: Whole = 0
    """Seed of the subset order in svrg."""
    t: Positive | None = None
    """BSREM, SDP: where a voxel that reaches 0 is put; by default 1e-4 of the uniform image."""
    upper: Positive | None = None
    """BSREM, SDP: the upper bound U; by default there is none."""

    @model_validator(mode="after")
    def _possible(self) -> AlgorithmSection:
        if self.tolerance and self.name not in (None, "auto"):
            raise InputError(
                f"only auto stops by tolerance; give {self.name} a number of iterations"
            )
        if self.t and self.upper and 2 * self.t >= self.upper:
            raise InputError("t must be less than half of upper")
        for stage in self.before:
            if stage.iterations is None:
                raise InputError("each stage in before needs its iterations")
        return self


class Output(Section):
    """What a run writes."""

    folder: str | None = None
    """The run folder, from the working directory; by default runs/NAME."""
    reference: Annotated[str | Path, WordOrFile("none", "paper", "converged")] | None = None
    """For NRMSD: none, paper (1000 x BSREM(24)), converged or an image; else the dataset's."""
    gradient_angles: bool = False
    """Log the mean angle between successive subset gradients, in smooth and variable areas."""
    checkpoint_seconds: NonNegative = 60.0
    """Least time between checkpoints; 0 writes one after each iteration."""


class _Sections(Section):
    """These keys come first in the manual."""

    format_version: FormatVersion = 1
    """The version of this format."""
    scanner: ScannerSection | None = None
    """The scanner; a dataset brings its own."""
    image: GridSection = GridSection()
    """The image grid."""
    input: Input = Field(default_factory=Input)
    """The data."""
    beds: tuple[FilePath | Config, ...] = ()
    """A dataset for each bed position. Keys of the scan that stand beside this apply to all."""
    model: Model = Model()
    """The system model."""
    prior: Prior = Prior()
    """The prior."""
    algorithm: AlgorithmSection = AlgorithmSection()
    """The solver."""
    output: Output = Output()
    """What a run writes."""
    sweep: dict[str, Any] = {}  # noqa: RUF012
    """For `batch`: dotted keys, each with the list of values that its jobs take."""


class Config(StoredParts, Companions, _Sections):
    """A config, or the description of a scan: both take the same keys."""

    _origin: Path | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _one_source(self) -> Config:
        if self.beds and (self.input.data or self.input.phantom):
            raise InputError(
                "beds names the data, so input.data and input.phantom do not go with it"
            )
        if len(set(map(repr, self.beds))) < len(self.beds):
            raise InputError("beds: list each bed position once")
        if self.input.phantom and not self.input.data and (self.tof_list or self.event_list):
            raise InputError("tof_list and event_list hold measured counts, and a phantom has none")
        return self

    @property
    def origin(self) -> Path | None:
        """The file or folder that this was read from, if it describes a dataset."""
        return self._origin

    @property
    def datasets(self) -> tuple[Path | Config, ...]:
        """The datasets that this names, as `beds` or as `input.data`."""
        return (self.input.data,) if self.input.data else self.beds

    @property
    def is_dynamic_phantom(self) -> bool:
        """Whether the data is a phantom that changes with time, and has yet to be simulated."""
        return bool(self.input.phantom and self.input.simulation.curves and not self.datasets)

    def read_from(self, origin: Path) -> Config:
        """Give a copy that knows its `origin`."""
        copy = self.model_copy()
        copy._origin = origin
        return copy

    def with_input(self, **keys: Any) -> Config:
        """Give a copy with other values in `input`, which are not validated."""
        return self.model_copy(update={"input": self.input.model_copy(update=keys)})
