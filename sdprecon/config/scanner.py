"""The `scanner` section, which describes a preset, rings, a parallel beam or a table."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, Strict, model_validator

from sdprecon.config.array_source import ArraySource
from sdprecon.config.crystals import PolygonSection, read_crystals
from sdprecon.config.fields import Count, FilePath, Integer, Number, Positive, Section, Whole
from sdprecon.errors import InputError
from sdprecon.formats.interfile.layout import read_sinogram_header
from sdprecon.formats.siemens.models import MODELS, Model
from sdprecon.geometry.crystal_depth import CrystalDepth, Material
from sdprecon.geometry.crystals import Crystals
from sdprecon.geometry.detectors import Gaps, has_own_bins
from sdprecon.geometry.layout import Layout, Segment, distinct_segments, span_segments
from sdprecon.geometry.nearby import nearby_cylinder
from sdprecon.geometry.rebinning import centred_on
from sdprecon.geometry.scanner import MM_PER_PS, Energy, Scanner, TimeOfFlight

Size = Annotated[Count, Field(lt=2**16)]

# These go with a file that has its own table of crystals.
TABLE_KEYS = {"field_radius_mm", "max_axial_difference_mm", "crystal_mm"}
# These describe no lines, so they go with any scanner, and with a file that names its own.
DETECTOR_KEYS = {"energy", "crystal_depth_mm", "crystal_material", "coincidence_window_ns"}
DETECTOR_KEYS |= {"sectors", "min_sector_difference", "reverse_z"}
BINNING = {"span", "max_ring_difference", "views", "view_mashing", "tof"}
_D710_PHYSICS = {
    "tof": TimeOfFlight(55, 89.0, 550.0),
    "energy": Energy(425, 650, 0.124),
}
_D710_RING = {"detectors": 576, "radius_mm": 576 * 4 / (2 * math.pi), "bins": 155}
_D710 = {
    "detectors": 576,
    "radius_mm": 414.5,
    "rings": 24,
    "ring_pitch_mm": 6.54,
    "bins": 381,
    "view_offset_deg": -5.021,
    "span": 2,
}


def _siemens(model: Model) -> dict[str, Any]:
    names = "views", "bins", "span", "max_ring_difference", "tof", "energy"
    return vars(model.scanner) | {name: getattr(model, name) for name in names}


_PRESETS: dict[str | None, dict[str, Any]] = {
    None: {},
    "d710-2d": _D710_RING | _D710_PHYSICS,
    "d710": _D710 | _D710_PHYSICS,
    "d690": _D710 | _D710_PHYSICS,
    **{preset: _siemens(model) for preset, model in MODELS.items()},
}


_DEPTHS = {
    **dict.fromkeys(("d710-2d", "d710", "d690"), CrystalDepth(25.0, "lyso")),
    **dict.fromkeys(("mmr", "mct", "vision"), CrystalDepth(20.0, "lso")),
}


class EnergySection(Section):
    """The window of accepted energies. The data's header or the preset supplies the rest."""

    low_kev: Annotated[Positive, Field(lt=511)] | None = None
    """The lowest accepted energy."""
    high_kev: Annotated[Positive, Field(gt=511)] | None = None
    """The highest accepted energy."""
    resolution: Annotated[Positive, Field(lt=1)] | None = None
    """The FWHM at 511 keV as a fraction, such as 0.11."""


class TofSection(Section):
    """Time of flight. A preset supplies what is left out; events with times need only `fwhm_ps`."""

    bins: Size | None = None
    """Number of TOF bins before mashing."""
    bin_ps: Positive | None = None
    """Width of a TOF bin before mashing."""
    fwhm_ps: Positive | None = None
    """Coincidence timing resolution."""
    mashing: Size = 1
    """Neighbouring TOF bins merged into one; it divides `bins`."""
    along_line: bool | None = None
    """Whether bins measure along oblique lines, as in Siemens and Interfile data, or across z."""


class ScannerSection(Section):
    """The scanner and the binning of its lines. Keys override the preset."""

    preset: Literal["d710-2d", "d710", "d690", "mmr", "mct", "vision"] | None = None
    """The paper's single ring, the GE Discovery 690/710, or Siemens' mMR, mCT or Vision 600."""
    like: FilePath | None = None
    """Instead of all other keys: an Interfile header or template, whose scanner is taken."""
    geometry: Literal["ring", "parallel"] = "ring"
    """Rings of detectors, or parallel lines in evenly spaced views."""
    detectors: Annotated[Count, Field(lt=2**17)] | None = None
    """Detectors in one ring, gaps included."""
    radius_mm: Positive | None = None
    """Ring radius, including the mean depth of interaction."""
    rings: Size | None = None
    """Number of rings; 1 by default."""
    ring_pitch_mm: Positive | None = None
    """Axial distance between rings."""
    views: Size | None = None
    """Views over 180 degrees; half the detectors by default."""
    view_mashing: Size | None = None
    """Neighbouring views merged into one, instead of `views`."""
    bins: Size | None = None
    """Radial bins in a view."""
    bin_size_mm: Positive | None = None
    """Spacing of evenly spaced bins: arc-corrected or parallel-beam data."""
    radial_offset_bins: Number | None = None
    """Radial position of bin `bins // 2`, in bins; 0.5 centres an even number of bins."""
    view_offset_deg: Number | None = None
    """Angle of the first view."""
    angular_range_deg: Annotated[Number, Field(ge=-360, le=360)] | None = None
    """A parallel beam's views times their spacing: 180 by default, or 360; negative turns back."""
    strip_bins: Positive | None = None
    """Width of a bin's strip in bin spacings: 2 for one ring without `bin_size_mm`, else 1."""
    span: Size | None = None
    """Axial compression: 1 (the default), an odd number, or GE's 2."""
    max_ring_difference: Whole | None = None
    """Largest ring difference; `rings` - 1 by default, and 0 for a parallel beam."""
    segment_order: Literal["ascending", "positive-first", "negative-first"] = "ascending"
    """Segments along the plane axis: ..., -1, 0, +1, ...; or 0, +1, -1, ...; or 0, -1, +1, ..."""
    segments: tuple[tuple[Integer, Integer, Size], ...] | None = None
    """Each segment's [lowest ring difference, highest, planes] in order, instead of `span`."""
    tof: bool | TofSection = False
    """Time of flight: true for the preset's, or its keys. Siemens raw data keeps its own."""
    crystals: ArraySource | None = None
    """Instead of rings: rows of x, y, z in mm, and perhaps a normal; or a CASToR .lut file."""
    polygon: PolygonSection | None = None
    """Instead of rings: flat sides of blocks, which make such a table."""
    crystal_mm: tuple[Positive, Positive] | None = None
    """A table's crystal size, across and along z; by default from their spacing."""
    field_radius_mm: Positive | None = None
    """A table's lines are used within this distance of the axis; by default 0.85 of its radius."""
    max_axial_difference_mm: Positive | None = None
    """A table's crystals that are further apart along z are not in coincidence."""
    reverse_z: bool = False
    """Whether the events' z runs into the gantry, as [GATE's](events.md#gates-axes) does."""
    crystal_depth_mm: Annotated[bool, Strict()] | Annotated[Positive, Field(le=100)] | None = None
    """Models [deep crystals](detectors.md#deep-crystals); true for the preset's."""
    crystal_material: Material | None = None
    """What deep crystals are made of; by default the preset's, or else lyso."""
    stops: Annotated[Count, Field(le=360)] = 1
    """A table lists the crystals of so many stops of moving heads, which do not pair up."""
    sectors: Annotated[Count, Field(ge=2, le=1024)] | None = None
    """The number of sectors around the scanner; by default a table's flat sides."""
    min_sector_difference: Whole | None = None
    """Sectors that are fewer apart are not in coincidence."""
    coincidence_window_ns: Annotated[Positive, Field(le=1000)] | None = None
    """Sorts singles: those within this time after one make pairs with it."""
    energy: EnergySection | None = None
    """The energy window and resolution, which a scatter estimate needs."""

    @model_validator(mode="after")
    def _possible(self) -> ScannerSection:
        # The binning or a table's keys alone may be meant for a file that names its scanner.
        if not self.keys_given <= BINNING | TABLE_KEYS:
            usual = _PRESETS[self.preset]
            # A file will say which views are merged, if the preset's are not its detectors' own.
            uneven = "views" in usual and usual["detectors"] % (2 * usual["views"])
            known = self.model_copy(update={"view_mashing": None}) if uneven else self
            known.layout(tof_in_ps=True)
        return self

    @property
    def given(self) -> bool:
        """Whether any key that describes the lines departs from its default."""
        return bool(self.keys_given)

    @property
    def keys_given(self) -> set[str]:
        """The keys that describe the lines and depart from their defaults."""
        return set(self.model_dump(exclude_defaults=True)) - DETECTOR_KEYS

    @property
    def has_table(self) -> bool:
        """Whether this describes a table of crystals."""
        return bool(self.crystals or self.polygon)

    @property
    def tof_mashing(self) -> int:
        return self.tof.mashing if isinstance(self.tof, TofSection) else 1

    def layout(self, tof_in_ps: bool = False) -> Layout:
        """Give the sinogram layout that the preset and the keys that override it describe.

        Missing or contradictory keys raise an `InputError`. The layout's TOF bins are those after
        mashing: there are `bins / mashing` of them, each `bin_ps x mashing` wide. If the events
        have their `tof_in_ps`, and not in bins, TOF bins that are left out are chosen to suit.
        """
        if self.like:
            self._refuse("like", *sorted(self.keys_given - {"like"}))
            return replace(read_sinogram_header(self.like).layout, depth=self.depth())
        if table := self.crystals or self.polygon:
            self._refuse("crystals", *["polygon"] * bool(self.crystals))
            limits = self.field_radius_mm, self.max_axial_difference_mm
            return self.layout_of(read_crystals(table, self.crystal_mm, *limits, self.stops))
        self._refuse("a scanner without crystals or polygon", *sorted(TABLE_KEYS), "stops")
        return self._layout(_PRESETS[self.preset], self.tof is not False, tof_in_ps)

    def layout_of(
        self, crystals: Crystals, fwhm_ps: float | None = None, step_ps: float | None = None
    ) -> Layout:
        """Give the cylinder near a table. A file's own timing applies unless `tof` is given."""
        allowed = {"crystals", "polygon", "tof", "stops", *TABLE_KEYS}
        self._refuse("a table of crystals", *sorted(self.keys_given - allowed))
        if isinstance(self.tof, TofSection):
            fwhm_ps, step_ps = self.tof.fwhm_ps or fwhm_ps, self.tof.bin_ps or step_ps
        if self.tof is False and "tof" in self.model_fields_set:
            fwhm_ps = None
        elif self.tof is not False and fwhm_ps is None:
            raise InputError("tof needs fwhm_ps")
        depth = self.depth()
        crystals = self.grouped(crystals.at_mean_depth(depth) if depth else crystals)
        return replace(nearby_cylinder(crystals, fwhm_ps, step_ps), depth=depth)

    def grouped(self, crystals: Crystals) -> Crystals:
        """Give the crystals with this section's sectors."""
        if not (self.sectors or self.min_sector_difference):
            return crystals
        least = self.min_sector_difference or 0
        crystals = replace(crystals, sectors=self.sectors, min_sector_difference=least)
        if (sectors := crystals.sector_numbers()[1]) == 1:
            raise InputError("min_sector_difference needs sectors, unless there are flat sides")
        if least > sectors // 2 or sectors * crystals.stops > 4096:
            raise InputError(f"no two of {sectors} sectors are {least} apart, or they are too many")
        return crystals

    def depth(self) -> CrystalDepth | None:
        """Give the crystals' depth and material, if deep crystals are asked for."""
        usual = _DEPTHS.get(self.preset or "")
        if not self.crystal_depth_mm:
            self._refuse("a scanner without crystal_depth_mm", "crystal_material")
            return None
        if self.geometry == "parallel":
            raise InputError("crystal_depth_mm does not go with a parallel beam")
        if self.crystal_depth_mm is not True:
            material = self.crystal_material or (usual.material if usual else "lyso")
            return CrystalDepth(self.crystal_depth_mm, material)
        if usual is None:
            raise InputError("crystal_depth_mm: true needs a preset; give the depth in mm")
        return replace(usual, material=self.crystal_material or usual.material)

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that describe the scanner."""
        return tuple(filter(None, (self.like, self.crystals.file if self.crystals else None)))

    def layout_within(self, stored: Layout) -> Layout:
        """Give the layout for a file that has the bins of `stored`, from the preset's scanner.

        The preset's binning applies where the file's can be merged into it, and otherwise the
        file's own. The file's TOF bins are kept, unless `tof` is set to false. If its views do not
        divide half of the detectors, `view_mashing` counts them, and is lowered until it divides.
        """
        usual = dict(_PRESETS[self.preset])
        usual.update(bins=stored.bins, bin_size_mm=stored.bin_size_mm)
        usual["max_ring_difference"] = max(segment.highest for segment in stored.segments)
        if usual["span"] % (span := max(s.highest - s.lowest + 1 for s in stored.segments)):
            usual["span"] = span
        if stored.views % usual["views"] and 2 * stored.views != stored.scanner.detectors:
            usual["views"] = stored.views
        if self.tof is not False and stored.tof is None:
            raise InputError("the file has no TOF bins")
        wanted = self.tof is not False if "tof" in self.model_fields_set else stored.tof is not None
        section = self
        if self.view_mashing and stored.scanner.detectors % (2 * stored.views):
            most = min(self.view_mashing, stored.views)
            views = stored.views // max(n for n in range(1, most + 1) if stored.views % n == 0)
            if self.views not in (None, views):
                raise InputError(f"view_mashing {most} gives {views} views, not {self.views}")
            section = self.model_copy(update={"views": views, "view_mashing": None})
        layout = section._layout(usual | {"tof": stored.tof}, wanted, tof_in_ps=False)
        return centred_on(stored, layout) if self.view_offset_deg is None else layout

    def _layout(self, usual: dict[str, Any], with_tof: bool, tof_in_ps: bool) -> Layout:
        keys = usual | self.model_dump(exclude_none=True)
        rings = keys.get("rings", 1)
        if self.geometry == "parallel":
            self._refuse("a parallel beam", "preset", "radius_mm", "view_mashing")
            _require(keys, "a parallel beam", "views", "bins", "bin_size_mm")
            keys = {"detectors": 2 * keys["views"], "max_ring_difference": 0} | keys
        else:
            self._refuse("a ring", "angular_range_deg")
            _require(keys, "a ring without a preset", "detectors", "radius_mm", "bins")
        if self.angular_range_deg == 0:
            raise InputError("angular_range_deg must not be 0")
        if rings > 1:
            _require(keys, "more than one ring", "ring_pitch_mm")
        scanner = Scanner(
            keys["detectors"],
            keys.get("radius_mm", math.inf),
            rings,
            keys.get("ring_pitch_mm", 4.0),
            keys.get("view_offset_deg", 0.0),
        )
        largest = min(usual.get("max_ring_difference", rings), rings - 1)
        if self.max_ring_difference is not None or self.geometry == "parallel":
            largest = keys["max_ring_difference"]
        bin_size_mm = keys.get("bin_size_mm")
        return Layout(
            scanner,
            self._views(scanner.detectors, None if self.detectors else usual.get("views")),
            keys["bins"],
            self._segments(rings, keys.get("span", 1), largest),
            bin_size_mm,
            self.radial_offset_bins or 0.0,
            self.strip_bins or (2.0 if rings == 1 and bin_size_mm is None else 1.0),
            self._tof(usual.get("tof"), scanner if tof_in_ps else None) if with_tof else None,
            self.angular_range_deg or 180.0,
            depth=self.depth(),
        )

    def energy_window(self, stated: dict[str, float] | None = None) -> Energy | None:
        """Give the energy window, or None if a part of it is unknown.

        Each part comes from `energy`, or else from what the data's header has `stated`, or else
        from `like` or the preset. An `energy` section that stays incomplete is refused.
        """
        keys = dict(vars(_PRESETS[self.preset]["energy"])) if self.preset else {}
        keys |= read_sinogram_header(self.like).header.energy() if self.like else {}
        keys |= stated or {}
        if self.energy:
            keys |= self.energy.model_dump(exclude_none=True)
            _require(keys, "scanner.energy:", *EnergySection.model_fields)
        return Energy(**keys) if len(keys) == len(EnergySection.model_fields) else None

    def gaps(self, layout: Layout) -> Gaps | None:
        """Give the preset's gaps, if it has any and `layout` still has its detectors' own bins."""
        model = MODELS.get(self.preset or "")
        if model and layout.scanner.detectors == model.scanner.detectors and has_own_bins(layout):
            return model.gaps
        return None

    def _refuse(self, what: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) != ScannerSection.model_fields[name].default:
                raise InputError(f"{name} does not go with {what}")

    def _views(self, detectors: int, usual: int | None) -> int:
        if (views := self.views or usual) and not self.view_mashing:
            return views
        mashing = self.view_mashing or 1
        views, rest = divmod(detectors, 2 * mashing)
        if rest:
            raise InputError(
                f"view_mashing {mashing} does not divide half of {detectors} detectors"
            )
        if self.views not in (None, views):
            raise InputError(f"view_mashing {mashing} gives {views} views, not {self.views}")
        return views

    def _segments(self, rings: int, span: int, largest: int) -> tuple[Segment, ...]:
        if self.segments is not None:
            self._refuse("segments", "span", "max_ring_difference", "segment_order")
            return distinct_segments([Segment(*numbers) for numbers in self.segments])
        segments = span_segments(rings, span, largest)
        if self.segment_order == "ascending":
            return segments
        sign = -1 if self.segment_order == "positive-first" else 1
        return tuple(sorted(segments, key=lambda s: (abs(s.ring_difference), sign * s.lowest)))

    def _tof(self, usual: TimeOfFlight | None, ring: Scanner | None) -> TimeOfFlight:
        keys: dict[str, Any] = dict(vars(usual)) if usual else {}
        if isinstance(self.tof, TofSection):
            keys |= self.tof.model_dump(exclude_none=True)
        if (
            ring
            and math.isfinite(ring.radius_mm)
            and keys.keys() - {"along_line"} == {"fwhm_ps", "mashing"}
        ):
            # An odd number of bins, a quarter of the resolution wide, that reach across the ring.
            keys["bin_ps"] = keys["fwhm_ps"] / 4
            reach = ring.radius_mm / MM_PER_PS / keys["bin_ps"] / self.tof_mashing
            keys["bins"] = (2 * math.ceil(min(reach, 2**16)) + 1) * self.tof_mashing
        _require(keys, "tof", "bins", "bin_ps", "fwhm_ps")
        bins, rest = divmod(keys["bins"], self.tof_mashing)
        if rest:
            raise InputError(f"TOF mashing {self.tof_mashing} does not divide {keys['bins']} bins")
        bin_ps = keys["bin_ps"] * self.tof_mashing
        return TimeOfFlight(bins, bin_ps, keys["fwhm_ps"], keys.get("along_line", False))


def _require(keys: dict[str, Any], what: str, *names: str) -> None:
    if missing := [name for name in names if name not in keys]:
        raise InputError(f"{what} needs {' and '.join(missing)}")


def scanner_keys(layout: Layout) -> dict[str, Any]:
    """Give the keys of a `scanner` section that describes exactly this layout, without a preset.

    TOF bins are written as they are after mashing. `along_line` is left out where it changes
    nothing, since earlier releases do not know it.
    """
    scanner, tof = layout.scanner, layout.tof and dict(vars(layout.tof))
    if tof and not layout.has_oblique_tof:
        del tof["along_line"]
    keys = {
        "geometry": "parallel" if math.isinf(scanner.radius_mm) else "ring",
        "detectors": scanner.detectors,
        "radius_mm": None if math.isinf(scanner.radius_mm) else scanner.radius_mm,
        "rings": scanner.rings,
        "ring_pitch_mm": scanner.ring_pitch_mm,
        "views": layout.views,
        "bins": layout.bins,
        "bin_size_mm": layout.bin_size_mm,
        "radial_offset_bins": layout.radial_offset_bins,
        "view_offset_deg": scanner.view_offset_deg,
        "angular_range_deg": None if layout.angular_range_deg == 180 else layout.angular_range_deg,
        "strip_bins": layout.strip_bins,
        "segments": [[s.lowest, s.highest, s.planes] for s in layout.segments],
        "tof": tof,
        "crystal_depth_mm": layout.depth and layout.depth.depth_mm,
        "crystal_material": layout.depth and layout.depth.material,
    }
    return {name: value for name, value in keys.items() if value is not None}
