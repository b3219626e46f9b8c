"""Reads data of any kind, by choosing the reader that suits its path.

The data may be a simulated folder, a dataset YAML, an Interfile header or a PETRIC folder.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import MeasuredInput
from sdprecon.config.dataset_file import describe
from sdprecon.config.document import read_yaml
from sdprecon.config.request import Request
from sdprecon.datasets.attenuation_map import scan_placement
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.folder import read_dataset_yaml
from sdprecon.datasets.petric import PROMPTS, read_petric
from sdprecon.datasets.terms.assembly import dataset_from, geometry_of
from sdprecon.errors import InputError, naming
from sdprecon.formats.folders import DATASET, IMAGE
from sdprecon.formats.images import image_files, image_format
from sdprecon.formats.interfile.header import read_header
from sdprecon.formats.interfile.layout import read_sinogram_header
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.layout import Layout
from sdprecon.system.paths import find_path, resolve_path

_Leaf = TypeVar("_Leaf")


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
    if _is_yaml(path) or path.suffix.lower() == ".hs":
        return path
    if path.suffix.lower() in (".hdr", ".h33", ".stir"):
        read_header(path)  # names the dialect
    raise InputError(
        f"{path}: expected a dataset YAML, an Interfile .hs header or a folder; "
        "an array needs a dataset YAML that names it and describes the scanner"
    )


def read_dataset(path: Path | str) -> Dataset:
    """Read one bed position from a dataset YAML or its folder, a .hs header or a PETRIC folder.

    A header that is named alone gives only counts, with no normalisation, attenuation or
    background, even if it lies in a PETRIC folder. For data with several bed positions, pass one of
    its `bed_paths`.
    """
    file = _description(path)
    if _is_yaml(file):
        return read_dataset_yaml(read_yaml(file))
    if resolve_path(path).is_dir():
        return read_petric(file.parent)
    dataset = dataset_from(None, None, MeasuredInput(counts=ArraySource(file=file)))
    alone = f"{file.name} comes alone: no normalisation, attenuation or background is modelled"
    return replace(dataset, doubts=(*dataset.doubts, alone))


def read_layout(path: Path | str) -> tuple[Layout, Placement, bool]:
    """Give the layout, the placement and `Dataset.voxel_units` of data, without reading any array.

    The files of values need not exist, though an Interfile header that describes the counts must.
    A DICOM attenuation map that exists gives its position and origin, as it does to the dataset.
    """
    file = _description(path)
    if not _is_yaml(file):
        stored = read_sinogram_header(file)
        return stored.layout, stored.placement, True
    document = read_yaml(file)
    kept = {"format_version", "scanner", "voxel_units", "beds"}
    values = {key: value for key, value in document.values.items() if key in kept}
    if isinstance(given := document.values.get("input"), dict):
        counts = given.get("counts")
        name = counts.get("file") if isinstance(counts, dict) else counts
        kept = {"position", "origin_ras_mm", "counts" if str(name).lower().endswith(".hs") else ""}
        mu = given.get("attenuation_map")
        if find_path(str(mu.get("file") if isinstance(mu, dict) else mu), file.parent):
            kept.add("attenuation_map")
        values["input"] = {key: value for key, value in given.items() if key in kept}
    described = describe(replace(document, values=values))
    if described.beds:
        raise InputError(f"{file}: lists {len(described.beds)} bed positions; name one of them")
    with naming(file):
        layout, _, header, _ = geometry_of(described.scanner, described.input, [])
        said = header.placement if header and header.header.states_position() else None
        placement = scan_placement(described.input, said)
    stated = described.voxel_units
    return layout, placement, header is not None if stated is None else stated


def read_input(path: Path | str) -> MeasuredInput:
    """Give the `input` section of data, or of its first bed position, without reading any array."""
    file = _description(bed_paths(path)[0])
    return describe(read_yaml(file)).input if _is_yaml(file) else MeasuredInput()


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
