"""A scan of a config's phantom, simulated one bed position at a time."""

import logging
import math
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.request import Request
from sdprecon.corrections.scale import BQ_PER_ML, COUNTS_PER_MM, DECAYS_PER_ML
from sdprecon.corrections.scatter import Scatter, single_scatter
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.terms.attenuation_map import read_map
from sdprecon.errors import naming
from sdprecon.formats.exam import Exam
from sdprecon.formats.images import image_files, read_image
from sdprecon.geometry.grid import Placement, check_scale, triple
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import Energy
from sdprecon.model.memory import check_memory
from sdprecon.simulation.acquisition import Acquisition, Physics
from sdprecon.simulation.listmode import ListModeAcquisition
from sdprecon.simulation.phantoms import Phantom, make_phantom, phantom_from_image
from sdprecon.simulation.phantoms.from_image import with_attenuation
from sdprecon.version import __version__

_MODELLED = "attenuation", "normalisation", "randoms", "scatter"
_SCATTER_REACH = 0.5  # of the ring's radius: how far beyond its ends activity adds to the scatter


class Simulated:
    """Data that is made by simulating a scan of the config's phantom.

    `layout` and `grid` are those of one bed position. The phantom spans all the positions, which
    overlap along z. They share one scale of activity, which the counts of the middle position set,
    so a voxel has the same true value in every position that sees it. For Compton scatter the
    phantom is drawn beyond the first and the last position too.
    """

    def __init__(self, request: Request, threads: int) -> None:
        config = request.config
        if config.scanner is None:
            raise request.error(
                "scanner", "a simulation needs a scanner, such as {preset: d710-2d}"
            )
        self._request, self._threads, self._settings = request, threads, config.input.simulation
        self.beds = self._settings.beds
        self.layout = config.scanner.layout()
        with naming(request.document.name):
            self.grid = config.image.grid(self.layout)
            check_scale(self.layout, self.grid)
        slices = self.grid.shape[2]
        if (self.layout.tof or self.layout.crystals) and not self._settings.noise:
            kind = "TOF data" if self.layout.tof else "a list"
            raise request.error(
                "input.simulation.noise", f"{kind} is drawn event by event, so it has noise"
            )
        if self.beds > 1 and self.layout.scanner.rings == 1:
            raise request.error("input.simulation.beds", "several bed positions need several rings")
        if config.input.attenuation_map and not self._settings.attenuation:
            raise request.error("input.attenuation_map", "has no effect, since attenuation is off")
        self._stride = max(1, slices - round(self._settings.bed_overlap * slices))
        self._energy, self._margin = _compton_energy(request, self.layout), 0
        if self._energy and slices > 1:
            reach_mm = _SCATTER_REACH * self.layout.scanner.radius_mm
            self._margin = math.ceil(reach_mm / self.grid.voxel_mm[2])
        length = slices + (self.beds - 1) * self._stride + 2 * self._margin
        self._whole = replace(self.grid, shape=(*self.grid.shape[:2], length))
        self._scale: float | None = None
        self.most_counts = float(np.max(self._settings.counts))
        check_memory(self.layout, self._whole, self.most_counts, images=8, what="The simulation")

    @cached_property
    def _phantom(self) -> tuple[Phantom, Placement]:
        given = self._request.config.input
        if isinstance(given.phantom, Path):
            image = read_image(given.phantom)
            with naming(given.phantom):
                phantom, placement = phantom_from_image(image, self._whole, given.slice)
        else:
            moved = np.array([0, 0, self._settings.axial_centre_mm])
            grid = replace(self._whole, centre_mm=triple(self._whole.centre_mm + moved))
            placement = Placement(origin_ras_mm=triple(Placement().signs * moved + 0))
            phantom = make_phantom(str(given.phantom), grid)
        if given.attenuation_map:
            doubts: list[str] = []
            mu = read_map(given.attenuation_map, None, doubts)
            for doubt in doubts:
                logging.getLogger(__name__).warning(doubt)
            with naming(f"attenuation_map: {given.attenuation_map.file}"):
                phantom = with_attenuation(phantom, mu, placement.affine(self._whole))
        return phantom, placement

    def _files(self) -> tuple[Path, ...]:
        given, scanner = self._request.config.input, self._request.config.scanner
        images = given.phantom, given.attenuation_map and given.attenuation_map.file
        files = [file for path in images if isinstance(path, Path) for file in image_files(path)]
        return (*files, *(scanner.files if scanner else ()))

    def _slices(self, bed: int) -> slice:
        first = self._margin + bed * self._stride
        return slice(first, first + self.grid.shape[2])

    def _placement(self, bed: int) -> Placement:
        whole = self._phantom[1]
        moved_mm = (bed - (self.beds - 1) / 2) * self._stride * self.grid.voxel_mm[2]
        origin = triple(whole.origin_ras_mm + whole.signs * (0, 0, moved_mm))
        return replace(whole, origin_ras_mm=origin)

    def counts_of(self, bed: int) -> float:
        """Give the expected prompts of one bed position."""
        counts = self._settings.counts
        return counts[bed] if isinstance(counts, tuple) else counts

    def attenuation_map(self) -> Image:
        """Give the phantom's attenuation in 1/mm, over all the bed positions."""
        phantom, whole = self._phantom
        return Image(phantom.attenuation_per_mm, whole.affine(self._whole), "1/mm")

    def _compton(self, bed: int, values: np.ndarray) -> Scatter | None:
        if self._energy is None:
            return None
        whole, placement = self._phantom[1], self._placement(bed)
        activity, mu = Image(values, whole.affine(self._whole)), self.attenuation_map()
        return single_scatter(self.layout, activity, mu, placement, self._energy, self._threads)

    def _physics(self, bed: int) -> Physics:
        settings = self._settings
        return Physics(
            self.counts_of(bed), settings.scatter_fraction, settings.random_fraction,
            settings.psf_fwhm_mm, settings.attenuation, settings.efficiency_spread, settings.noise,
        )  # fmt: skip

    def _acquire(self, bed: int) -> Acquisition | ListModeAcquisition:
        phantom, part, physics = self._phantom[0], self._slices(bed), self._physics(bed)
        with naming(self._request.document.where(("input", "phantom"))):
            return (ListModeAcquisition if self.layout.crystals else Acquisition)(
                self.layout, self.grid, phantom.activity[..., part],
                phantom.attenuation_per_mm[..., part], physics, self._threads, self._scale,
                self._compton(bed, phantom.activity),
            )  # fmt: skip

    def load(self, bed: int) -> Dataset:
        """Simulate one bed position, counted from 0, and give it with its true image and its ROIs.

        The truth is in counts/mm, or for a table of crystals in decays/ml, unless `activity_bq_ml`
        puts it in Bq/ml. The placement moves with the bed, so that the images of all positions lie
        in one patient frame.
        """
        if self._settings.curves:
            raise self._request.error(
                "input.simulation.curves",
                "a dynamic study is a list of events; `sdprecon simulate` writes it, and its "
                "folder can then be given as DATA",
            )
        if self._scale is None and bed != self.beds // 2:
            self._acquire_middle()
        acquisition = self._acquire(bed) if bed != self.beds // 2 else self._acquire_middle()
        (phantom, _), part, placement = self._phantom, self._slices(bed), self._placement(bed)
        affine, given = placement.affine(self.grid), self._request.config.input
        unit = DECAYS_PER_ML if self.layout.crystals else COUNTS_PER_MM
        unit = BQ_PER_ML if self._settings.activity_bq_ml else unit
        # The model is exact, and the phantom is the activity at the start.
        exact = Exam(corrections=(*_MODELLED, "decay") if given.half_life_s else _MODELLED)
        masks = {name: mask[..., part] for name, mask in phantom.rois.items()}
        return Dataset(
            acquisition.measure(self._settings.seed, bed),
            placement,
            self.grid,
            unit,
            truth=Image(phantom.activity[..., part] * np.float32(acquisition.scale), affine, unit),
            rois={name: Image(mask, affine) for name, mask in masks.items() if mask.any()},
            files=self._files(),
            provenance=self.provenance(),
            exam=given.stated_exam().over(exact),
        )

    def provenance(self) -> dict[str, Any]:
        """Give what a dataset records of how it was simulated."""
        given, unused = self._request.config.input, set() if self._settings.curves else {"curves"}
        return {
            "sdprecon": __version__,
            "phantom": str(given.phantom),
            **({"attenuation_map": str(mu.file)} if (mu := given.attenuation_map) else {}),
            "slice": given.slice,
            "simulation": self._settings.model_dump(mode="json", exclude=unused),
        }

    @property
    def phantom(self) -> Phantom:
        """The whole phantom, which for Compton scatter reaches beyond the bed positions."""
        return self._phantom[0]

    @property
    def placement(self) -> Placement:
        """Where the middle of the whole phantom lies."""
        return self._phantom[1]

    def whole_image(self, values: np.ndarray) -> Image:
        """Give an array of the whole phantom's shape its place."""
        return Image(values, self.placement.affine(self._whole))

    def scanned(self, values: np.ndarray, unit: str = "") -> Image:
        """Give the slices of such an array that a scan of one bed position covers."""
        return Image(values[..., self._slices(0)], self.placement.affine(self.grid), unit)

    def acquire(self, decays_ml: np.ndarray, whole: Acquisition | None = None) -> Acquisition:
        """Scan such an array with rings. It may be a part of the activity of a `whole` scan."""
        activity, mu = (self.scanned(a).data for a in (decays_ml, self.phantom.attenuation_per_mm))
        with naming(self._request.document.where(("input", "phantom"))):
            return Acquisition(
                self.layout, self.grid, activity, mu, self._physics(0), self._threads, 1.0,
                self._compton(0, decays_ml), whole,
            )  # fmt: skip

    def _acquire_middle(self) -> Acquisition | ListModeAcquisition:
        self._scale = self._settings.activity_bq_ml
        acquisition = self._acquire(self.beds // 2)
        self._scale = acquisition.scale
        return acquisition


def _compton_energy(request: Request, layout: Layout) -> Energy | None:
    """The energy window if Compton scatter is to be simulated, and otherwise None."""
    settings, scanner = request.config.input.simulation, request.config.scanner
    if settings.scatter_model != "compton" or not settings.scatter_fraction or scanner is None:
        return None
    needs = {
        "a ring of detectors, not a parallel beam": math.isfinite(layout.scanner.radius_mm),
        "attenuation, which is off": settings.attenuation,
        "the energy window, scanner.energy": scanner.energy_window(),
    }
    for what, present in needs.items():
        if not present:
            raise request.error("input.simulation.scatter_model", f"compton needs {what}")
    return scanner.energy_window()
