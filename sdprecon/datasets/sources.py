"""The data of a request, measured or simulated, which is loaded one bed and one frame at a time."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sdprecon.config.frames import Frames, frames_in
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
from sdprecon.datasets.study.study import Study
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
        self._frames: dict[int, Frames] = {}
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

    @property
    def chosen_beds(self) -> list[int]:
        """All the bed positions, counted from 0, or the one of `input.bed`."""
        only = self._request.config.input.bed
        return [only - 1] if only else [*range(self.beds)]

    def frames(self, bed: int) -> list[Times]:
        """Give the time frames that are asked for, or else those that the bed's dataset lists.

        They are on the events' clock.
        """
        if bed not in self._frames:
            frames, from_start, doubts = frames_in(self._frame_key(bed))
            noted = list(doubts)
            if from_start and not self.simulated:
                with self._naming(bed):
                    start_s = self._scan(bed).frames_start_s(frames[-1][1], noted)
                frames = [(round(a + start_s, 9), round(b + start_s, 9)) for a, b in frames]
            self._frames[bed] = Frames(frames, False, tuple(noted))
        return self._frames[bed].times_s

    def _frame_key(self, bed: int) -> Any:
        return self._request.config.input.frame_s or self.description(bed).input.frame_s

    def _scan(self, bed: int) -> Scan:
        return Scan(self.description(bed), self._threads)

    def _naming(self, bed: int) -> AbstractContextManager[None]:
        config = self.description(bed)
        return naming(_yaml_of(config) or ("" if config.origin else self._request.document.name))

    def is_study(self) -> bool:
        """Tell whether there are several time frames. Those of several beds are refused."""
        if not any(len(self.frames(bed)) > 1 for bed in self.chosen_beds):
            return False
        if self.simulated:
            raise InputError("input.frame_s: `sdprecon simulate` makes a phantom's study first")
        if len(self.chosen_beds) > 1:
            raise InputError(
                f"input.frame_s: a study is of one bed position, and the data has {self.beds}. "
                "--set input.bed=1 chooses one, and `sdprecon batch` stitches each frame's beds"
            )
        return True

    def selections(self) -> list[Selection]:
        """Give the chosen bed positions, each with its one time frame."""
        found = []
        for bed in self.chosen_beds:
            if len(frames := self.frames(bed)) > 1:
                start, end = frames[0]
                raise InputError(
                    f"input.frame_s: lists {len(frames)} frames, which only `sdprecon reconstruct` "
                    f"and `batch` take; --set 'input.frame_s=[{start:g}, {end:g}]' chooses one"
                )
            found.append(Selection(bed, frames[0] if frames else None))
        return found

    def study(self, folder: Path | None) -> Study:
        """Read all the frames of the one chosen bed position. `folder` may hold their events."""
        (bed,) = self.chosen_beds
        frames = self.frames(bed)
        with self._naming(bed):
            study = Study(self._scan(bed), frames, folder, self._threads)
        study.whole = self.completed(study.whole, bed)
        return study

    def load(self, selection: Selection | None = None, **options: Any) -> Dataset:
        """Read or simulate a selection, by default the first. `options` are `Scan.dataset`'s."""
        bed, frame = selection or self.selections()[0]
        if self.simulated:
            return self.completed(self.simulated.load(bed), bed)
        config = self.description(bed)
        with self._naming(bed):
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
        if isinstance(sidecar := self._frame_key(bed), Path):
            dataset = replace(dataset, files=(*dataset.files, sidecar))
        if frames := self._frames.get(bed):
            dataset = replace(dataset, doubts=tuple(dict.fromkeys(frames.doubts + dataset.doubts)))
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
