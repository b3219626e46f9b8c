"""Reads data of any kind, by choosing the reader that suits its path.

The data may be a simulated folder, a dataset YAML, an Interfile header, a PETRIC folder, a PETSIRD
file or Siemens raw data.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from sdprecon.config.data import MeasuredInput
from sdprecon.config.dataset_file import describe
from sdprecon.config.document import read_yaml
from sdprecon.config.request import Request
from sdprecon.datasets.attenuation_map import scan_placement
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.description import raw_input_key
from sdprecon.datasets.folder import read_dataset_yaml
from sdprecon.datasets.petric import PROMPTS, read_petric
from sdprecon.datasets.terms.assembly import dataset_from
from sdprecon.datasets.terms.geometry import geometry_of
from sdprecon.errors import InputError, naming
from sdprecon.formats.folders import DATASET, IMAGE
from sdprecon.formats.gate import is_root
from sdprecon.formats.images import image_files, image_format
from sdprecon.formats.interfile.header import read_header
from sdprecon.formats.petsird.versions import is_petsird
from sdprecon.formats.siemens.files import open_raw, raw_header_path
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.layout import Layout
from sdprecon.system.paths import find_path, resolve_path

_HEADERS = ".hs", ".hdr", ".stir"
_Leaf = TypeVar("_Leaf")
Frames = Sequence[tuple[float, float]]


def _is_yaml(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml", ".json")


def _description(path: Path | str) -> Path:
    """The YAML file or Interfile header that describes the data at `path`."""
    path = resolve_path(path)
    if path.is_dir():
        found = find_path(DATASET, path) or find_path(PROMPTS, path)
        if found is None:
            raise InputError(f"{path}: holds neither {DATASET} nor PETRIC's {PROMPTS}")
        return found
    if _is_yaml(path) or path.suffix.lower() == ".hs" or is_petsird(path):
        return path
    if header := raw_header_path(path):
        return header
    if is_root(path):
        raise InputError(
            f"{path}: a GATE file has no geometry; name it as input.events in a dataset YAML that "
            "describes the scanner"
        )
    if path.suffix.lower() in (".hdr", ".h33", ".stir"):
        read_header(path)  # names the dialect
    raise InputError(
        f"{path}: expected a dataset YAML, an Interfile .hs header, Siemens raw data or a folder; "
        "an array needs a dataset YAML that names it and describes the scanner"
    )


def _alone(file: Path, frames: Frames = ()) -> MeasuredInput:
    """The input of a header that is named as the data."""
    if is_petsird(file):
        key = "events"
    else:
        key = "counts" if file.suffix.lower() == ".hs" else raw_input_key(open_raw(file))
    return MeasuredInput.model_validate({key: file, "frame_s": frames or None})


def read_dataset(path: Path | str, frames: Frames = ()) -> Dataset:
    """Read one bed position from a dataset YAML or its folder, a .hs header or a PETRIC folder.

    A header that is named alone gives only counts, with no normalisation, attenuation or
    background, even if it lies in a PETRIC folder. For data with several bed positions, pass one of
    its `bed_paths`. Any `frames` replace the data's own `input.frame_s`.
    """
    file = _description(path)
    if _is_yaml(file):
        document = read_yaml(file)
        if frames and isinstance(document.values.get("input"), dict):
            document.assign(("input", "frame_s"), frames, "the settings")
        return read_dataset_yaml(document)
    if resolve_path(path).is_dir() and not frames:
        return read_petric(file.parent)
    dataset = dataset_from(None, None, _alone(file, frames))
    if file.suffix.lower() != ".hs":
        return dataset
    alone = f"{file.name} comes alone: no normalisation, attenuation or background is modelled"
    return replace(dataset, doubts=(*dataset.doubts, alone))


def read_layout(path: Path | str) -> tuple[Layout, Placement, bool]:
    """Give the layout, the placement and `Dataset.voxel_units` of data, without reading any array.

    The files of values need not exist, though an Interfile header that describes the counts must.
    A DICOM attenuation map that exists gives its position and origin, as it does to the dataset.
    """
    file = _description(path)
    if not _is_yaml(file):
        geometry = geometry_of(None, _alone(file), [])
        return geometry.layout, geometry.placement, geometry.stored is not None
    document = read_yaml(file)
    if "event_list" in document.values:
        dataset = read_dataset_yaml(document)
        return dataset.measurement.layout, dataset.placement, False
    kept = {"format_version", "scanner", "voxel_units", "beds"}
    values = {key: value for key, value in document.values.items() if key in kept}
    if isinstance(given := document.values.get("input"), dict):
        kept = {"position", "origin_ras_mm"}
        for key in ("counts", "events", "attenuation_map"):
            source = given.get(key)
            name = str(source.get("file") if isinstance(source, dict) else source)
            found = find_path(name, file.parent)
            if found and (key == "attenuation_map" or _describes_itself(found)):
                kept.add(key)
            if key != "attenuation_map" and name.lower().endswith(_HEADERS):
                kept.add(key)
        values["input"] = {key: value for key, value in given.items() if key in kept}
    described = describe(replace(document, values=values))
    if described.beds:
        raise InputError(f"{file}: lists {len(described.beds)} bed positions; name one of them")
    with naming(file):
        geometry = geometry_of(described.scanner, described.input, [])
        placement = scan_placement(described.input, geometry.stated)
    stated = described.voxel_units
    return geometry.layout, placement, geometry.stored is not None if stated is None else stated


def _describes_itself(path: Path) -> bool:
    return is_root(path) or is_petsird(path) or raw_header_path(path) is not None


def listed_frames(path: Path | str) -> list[tuple[float, float]]:
    """Give the time frames that a dataset YAML lists, or that of its first bed position."""
    file = _description(bed_paths(path)[0])
    if not _is_yaml(file):
        return []
    document = read_yaml(file)
    given = document.values.get("input")
    values = {"input": {"frame_s": given.get("frame_s") if isinstance(given, dict) else None}}
    return describe(replace(document, values=values)).input.frames


def read_input(path: Path | str) -> MeasuredInput:
    """Give the `input` section of data, or of its first bed position, without reading any array."""
    file = _description(bed_paths(path)[0])
    return describe(read_yaml(file)).input if _is_yaml(file) else _alone(file)


def bed_paths(path: Path | str) -> list[Path]:
    """Give the path of each bed position's dataset, or `[path]` if the data lists no `beds`."""
    file = _description(path)
    if _is_yaml(file) and "beds" in (document := read_yaml(file)).values:
        beds = describe(document).beds
        if not beds or len(set(beds)) < len(beds):
            raise InputError(f"{document.where(('beds',))}: list each bed position once")
        return list(beds)
    return [Path(path)]


def named_files(*paths: Path | str) -> list[Path]:
    """List the existing files that data, images or configs consist of, without reading any array.

    Commands use this to avoid writing over their input. A YAML file brings all that it names, a
    header its data file, and a PETRIC folder its sinograms and images. A DICOM series is not
    opened, which takes long. What cannot be read is passed over, and left to its reader to report.
    """
    found: dict[Path, None] = {}
    waiting = [resolve_path(path) for path in paths]
    while waiting:
        if (path := waiting.pop()) not in found:
            found[path] = None
            with suppress(InputError, OSError):
                waiting += _parts(path)
    return [path for path in found if path.is_file()]


def _parts(path: Path) -> list[Path]:
    if path.is_dir():
        names = [DATASET if find_path(DATASET, path) else IMAGE]
        if find_path(PROMPTS, path):
            patterns = "*.[Hh][SsVv]", "*/*.[Hh][Vv]"
            names = [str(file) for pattern in patterns for file in path.glob(pattern)]
            names += [DATASET, "penalisation_factor.txt"]
        return [file for name in names if (file := find_path(name, path))]
    if _is_yaml(path):
        values = {key: part for key, part in read_yaml(path).values.items() if key != "provenance"}
        found = (find_path(text, path.parent) for text in _leaves(values, str) if text.strip())
        return [file for file in found if file]
    if path.suffix.lower() == ".hs":
        return [read_header(path).data_path()]
    if header := raw_header_path(path):
        return [header, open_raw(header).payload().path]
    return [] if image_format(path) in (None, "DICOM") else list(image_files(path))


def input_files(requests: Iterable[Request]) -> list[Path]:
    """List the config file of each request, and the `named_files` of all the paths that it uses."""
    configs: set[Path] = set()
    named: set[Path] = set()
    for request in requests:
        configs.add(request.document.path)
        named.update(_leaves(request.config.model_dump(exclude={"sweep"}), Path))
    return [*filter(Path.is_file, configs), *named_files(*filter(Path.exists, named))]


def _leaves(value: object, kind: type[_Leaf]) -> Iterator[_Leaf]:
    if isinstance(value, kind):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item, kind)
