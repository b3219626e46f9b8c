"""The data of a request, measured or simulated, which is loaded one bed and one frame at a time."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sdprecon.config.request import Request
from sdprecon.config.schema import Config
from sdprecon.corrections.scale import Scale, Times, common_unit
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.description import Named, beds_of, described, document_of, is_yaml
from sdprecon.datasets.readers import recognise
from sdprecon.datasets.scan import Scan
from sdprecon.datasets.simulated import Simulated
from sdprecon.datasets.stored.reading import read_scan, with_companions
from sdprecon.datasets.stored.writing import EXAM
from sdprecon.errors import InputError, naming
from sdprecon.formats.exam import exam_from_record
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.layout import Layout
from sdprecon.system.paths import find_path


class Selection(NamedTuple):
    """What one image is made of: a bed position, counted from 0, and a time frame or all of it."""

    bed: int = 0
    frame_s: Times | None = None

    @property
    def name(self) -> str:
        """The name of its folder, among several."""
        return f"bed{self.bed + 1}"


class Source:
    """The request's `beds` bed positions. Opening it reads and simulates no counts."""

    def __init__(self, request: Request, threads: int) -> None:
        self._request, self._threads, config = request, threads, request.config
        if not (config.datasets or config.input.measured or config.input.phantom):
            raise request.error("input", "name a phantom, data, counts or events")
        self.scans, self._descriptions = beds_of(config), dict[int, Config]()
        simulated = config.input.phantom and not config.datasets
        self.simulated = Simulated(request, threads) if simulated else None
        self.beds = self.simulated.beds if self.simulated else len(self.scans)
        if (bed := config.input.bed) and bed > self.beds:
            raise request.error("input.bed", f"the data has {self.beds} bed positions, not {bed}")

    def description(self, bed: int) -> Config:
        """Give the keys that describe one bed position's scan."""
        if bed not in self._descriptions:
            self._descriptions[bed] = described(self.scans[0 if self.simulated else bed])
        return self._descriptions[bed]

    def frames(self, bed: int) -> list[Times]:
        """Give the time frames that are asked for, or else those that the bed's dataset lists."""
        return self._request.config.input.frames or self.description(bed).input.frames

    def selections(self) -> list[Selection]:
        """Give all the bed positions, or the one of `input.bed`, each with its time frame."""
        only, found = self._request.config.input.bed, []
        for bed in [only - 1] if only else range(self.beds):
            if len(frames := self.frames(bed)) > 1:
                start, end = frames[0]
                raise InputError(
                    f"input.frame_s: lists {len(frames)} frames; `sdprecon batch` reconstructs "
                    f"them all, and --set 'input.frame_s=[{start:g}, {end:g}]' chooses one"
                )
            found.append(Selection(bed, frames[0] if frames else None))
        return found

    def load(self, selection: Selection | None = None, **options: Any) -> Dataset:
        """Read or simulate a selection, by default the first. `options` are `Scan.dataset`'s."""
        bed, frame = selection or self.selections()[0]
        if self.simulated:
            return self.completed(self.simulated.load(bed), bed)
        config = self.description(bed)
        with naming(_yaml_of(config) or ("" if config.origin else self._request.document.name)):
            dataset = read_scan(config, self._threads, frame, **options)
        return self.completed(dataset, bed)

    def check_joinable(self, selections: Sequence[Selection]) -> None:
        """Refuse bed positions whose images would not be in one unit. This reads no counts."""
        if self.simulated:
            return
        configs = [self.description(each.bed) for each in selections]
        names = [
            config.origin or each.name for config, each in zip(configs, selections, strict=True)
        ]
        scales = []
        for config, each, name in zip(configs, selections, names, strict=True):
            with naming(name):
                scales.append(self._planned_scale(config, each.frame_s))
        common_unit(scales, names)

    def _planned_scale(self, config: Config, frame: Times | None) -> Scale:
        """A stored dataset's factors include its times, of which only its exam still tells."""
        if config.tof_list or config.event_list:
            scale = Scale(config.input.unit or "")
        else:
            scan = Scan(config, self._threads)
            scale = scan.planned_scale(frame, [])
            voxel_units = scan.voxel_units if config.voxel_units is None else config.voxel_units
            if voxel_units and not scale.unit:
                scale = replace(scale, unit="STIR's unit, which follows the voxel size")
        exam = exam_from_record(config.provenance.get(EXAM))
        if scale.is_rate or not exam.times_s:
            return scale
        return replace(scale, is_rate=not exam.total_of_s, half_life_s=exam.scale().half_life_s)

    def completed(self, dataset: Dataset, bed: int) -> Dataset:
        """Give the counts and terms of a bed with the images and the YAML that come with them."""
        config = self.description(bed)
        if path := _yaml_of(config):
            dataset = replace(dataset, files=(path, *dataset.files))
        return with_companions(dataset, config, self._threads)


def _yaml_of(config: Config) -> Path | None:
    return config.origin if config.origin and is_yaml(config.origin) else None


def read_layout(data: Named) -> tuple[Layout, Placement, bool]:
    """Give the layout, the placement and `Dataset.voxel_units` of data, without reading any array.

    The files of values need not exist, though an Interfile header that describes the counts must.
    A DICOM attenuation map that exists gives its position and origin, as it does to the dataset.
    """
    if len(beds := beds_of(data)) > 1:
        raise InputError(f"{data}: lists {len(beds)} bed positions; name one of them")
    config = beds[0] if isinstance(beds[0], Config) else _geometry_keys(beds[0])
    with naming(_yaml_of(config) or ""):
        if config.event_list:
            dataset = read_scan(config, 1)
            return dataset.measurement.layout, dataset.placement, False
        scan, stated = Scan(config, 1), config.voxel_units
        return (
            scan.geometry.layout,
            scan.placement(),
            scan.voxel_units if stated is None else stated,
        )


def _geometry_keys(path: Path) -> Config:
    document = document_of(path)
    if "event_list" in document.values:
        return described(path)
    kept = {"format_version", "scanner", "voxel_units"}
    values = {key: value for key, value in document.values.items() if key in kept}
    if isinstance(given := document.values.get("input"), dict):
        kept = {"position", "origin_ras_mm"}
        for key in ("counts", "events", "attenuation_map"):
            source = (
                given[key][0] if isinstance(given.get(key), list) and given[key] else given.get(key)
            )
            name = str(source.get("file") if isinstance(source, dict) else source)
            found = find_path(name, document.path.parent)
            if found and (key == "attenuation_map" or recognise(found)):
                kept.add(key)
            if key != "attenuation_map" and name.lower().endswith((".hs", ".hdr", ".stir")):
                kept.add(key)
        values["input"] = {key: value for key, value in given.items() if key in kept}
    return replace(document, values=values).validate(Config).read_from(document.path)
