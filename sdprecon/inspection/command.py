"""Recognises what a file or folder holds, and describes it for the `info` command.

It uses the same readers as the other commands, so it shows what they would understand.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from sdprecon.batches.folder import read_jobs
from sdprecon.config.document import Document, read_yaml
from sdprecon.config.request import Request, or_bundled
from sdprecon.corrections.scale import Times
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.description import is_yaml, request_of
from sdprecon.datasets.readers import recognise
from sdprecon.datasets.readers.base import Reader
from sdprecon.datasets.readers.siemens import SiemensFile
from sdprecon.datasets.readers.sinograms import InterfileSinogram
from sdprecon.datasets.sources import Selection, Source, read_layout
from sdprecon.errors import InputError, naming
from sdprecon.evaluation.curves import Curves
from sdprecon.evaluation.preview import array_png, preview_png, sinogram_png
from sdprecon.evaluation.scanner_picture import scanner_png
from sdprecon.evaluation.study_picture import study_png
from sdprecon.exporting.sources import open_image
from sdprecon.formats.arrays import StoredArray, array_names, is_array_file, open_array
from sdprecon.formats.bids import missing_fields, read_fields
from sdprecon.formats.curves import read_curves
from sdprecon.formats.folders import BATCH, CHECKPOINT, CURVES, RECORD, SIDECAR
from sdprecon.formats.images import image_format
from sdprecon.formats.interfile.header import read_header
from sdprecon.formats.interfile.layout import read_sinogram_header
from sdprecon.formats.normalisation import is_normalisation, read_normalisation
from sdprecon.formats.siemens.files import RawFile
from sdprecon.formats.siemens.header import model_of
from sdprecon.formats.siemens.norm import read_components
from sdprecon.formats.siemens.sinogram import check_uncompressed
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image, mean_image
from sdprecon.inspection.facts import (
    Facts,
    dataset_facts,
    frames_facts,
    geometry_facts,
    value_facts,
)
from sdprecon.runs.checkpoint import read_checkpoint
from sdprecon.runs.folder import open_run
from sdprecon.runs.study_folder import frame_times
from sdprecon.system.outputs import check_output, write_output
from sdprecon.system.paths import resolve_path
from sdprecon.system.resources import choose_threads

_HEADERS = (".hs", ".hv", ".hdr", ".h33", ".stir")
_WHOLE_ARRAY = 2**26  # elements; a larger one is read in slabs


@dataclass(frozen=True)
class _Found:
    """`draw` takes a title, and gives a PNG file's bytes."""

    kind: str
    facts: Facts
    draw: Callable[[str], bytes] | None = None


def inspect(name: Path | str, *, plot: Path | str | None = None, force: bool = False) -> Facts:
    """Describe a dataset, config, image, array, run or batch as a dictionary of plain values.

    `name` is a path, or the name of a bundled config. The result always has `path`, `kind`,
    `doubts` (assumptions that the user should check) and `plot` (the picture's path, or None). The
    other keys depend on the kind.

    If `plot` names a .png file, a picture of the values is written there; an existing file is
    replaced only with `force`. Asking for a picture of something without values is refused.
    """
    path = resolve_path(or_bundled(name))
    picture = None if plot is None else check_output(plot, (".png",), force)
    found = _folder(path) if path.is_dir() else _file(path)
    if isinstance(found, Request):
        found = _scans(found, keep_terms=picture is not None)
    if picture:
        if found.draw is None:
            raise InputError(f"{path}: this {found.kind} holds no values to draw")
        write_output(picture, found.draw(path.name))
    facts = {"path": str(path), "kind": found.kind, **found.facts}
    return facts | {"doubts": facts.get("doubts", []), "plot": picture and str(picture)}


def _folder(path: Path) -> _Found | Request:
    if (path / RECORD).is_file():
        return _run(path)
    if is_normalisation(path):
        record = read_normalisation(path).record
        return _Found("normalisation", {k: v for k, v in record.items() if k != "format_version"})
    if (path / BATCH).is_file():
        jobs = read_jobs(path)
        swept = list(dict.fromkeys(key for _, settings, _ in jobs for key in settings))
        unfinished = [name for name, _, run in jobs if not run]
        return _Found("batch", {"jobs": len(jobs), "sweep": swept, "unfinished": unfinished})
    if saved := [*path.glob(CHECKPOINT), *sorted(path.glob(f"bed*/{CHECKPOINT}"))]:
        done = {str(f.relative_to(path)): read_checkpoint(f).state["iteration"] for f in saved}
        return _Found("unfinished run", {"iterations_saved": done})
    if any(file.name.lower() in ("dataset.yaml", "prompts.hs") for file in path.iterdir()):
        return _data(path)
    if image_format(path):
        return _image(path)
    raise InputError(f"{path}: holds no run, batch, dataset.yaml, prompts.hs or DICOM series")


def _file(path: Path) -> _Found | Request:
    suffix = path.suffix.lower()
    if path.name in (RECORD, BATCH):
        return _folder(path.parent)
    if is_yaml(path):
        return _config(read_yaml(path))
    if suffix == ".lut":
        return _config(Document.from_values({"scanner": {"crystals": path}}, str(path)))
    match recognise(path):
        case InterfileSinogram():
            return _sinogram_header(path)
        case SiemensFile(raw=raw):
            return _siemens(raw)
        case Reader():
            return _data(path)
    if is_array_file(path):
        return _arrays(path)
    if suffix in _HEADERS and suffix not in (".hv", ".h33") and _is_interfile(path):
        read_header(path)  # names the dialect
        raise InputError(f"{path}: an Interfile header must end in .hs, .hv or .h33")
    if image_format(path):
        return _image(path)
    headers = [other for other in map(path.with_suffix, _HEADERS) if other.is_file()]
    if headers and headers[0] != path:
        raise InputError(f"{path}: raw data; name its header, {headers[0].name}")
    raise InputError(
        f"{path}: not a dataset, header, array or image; raw binary needs a dataset YAML"
    )


def _is_interfile(path: Path) -> bool:
    with path.open("rb") as stream:
        return b"interfile" in stream.read(200).lower()


def _data(path: Path) -> Request:
    return request_of(Document.from_values({"input": {"data": path}}, str(path)), path.name)


def _scans(request: Request, keep_terms: bool) -> _Found:
    """Several frames are described as one, from the first start to the last end."""
    source = Source(request, choose_threads(None))

    def load(bed: int) -> Dataset:
        frames = source.frames(bed)
        whole = (min(frames)[0], max(end for _, end in frames)) if frames else None
        return source.load(Selection(bed, whole), keep_terms=keep_terms)

    if source.beds == 1:
        dataset = load(0)
        return _Found("dataset", dataset_facts(dataset), partial(_dataset_png, dataset))
    paths = [bed if isinstance(bed, Path) else bed.origin or Path() for bed in source.scans]
    beds = [{"path": str(path), **dataset_facts(load(bed))} for bed, path in enumerate(paths)]
    middle = len(paths) // 2

    def draw(title: str) -> bytes:
        return _dataset_png(load(middle), f"{title}: {paths[middle].name}")

    doubts = list(dict.fromkeys(doubt for bed in beds for doubt in bed["doubts"]))
    return _Found("bed positions", {"beds": beds, "doubts": doubts}, draw)


def _dataset_png(dataset: Dataset, title: str) -> bytes:
    data = dataset.measurement
    return sinogram_png(data.counts[:], data.layout, title, dataset.radial_profiles())


def _sinogram_header(path: Path) -> _Found | Request:
    stored = read_sinogram_header(path)
    try:
        data = stored.header.data_path()
    except InputError:
        data = None
    # STIR gives its templates an empty data file.
    if data and data.stat().st_size:
        return _data(path)
    doubts = [*stored.doubts, f"{path.name}: its data file is missing or empty, as for a template"]
    facts = geometry_facts(stored.layout, stored.placement, stored.grid)
    return _Found("sinogram header", facts | {"doubts": doubts})


def _siemens(raw: RawFile) -> _Found | Request:
    path = raw.header.path
    if raw.kind == "norm":
        parts = {name: value_facts([part]) for name, part in read_components(raw)._asdict().items()}
        facts = {"model": model_of(raw.header).name, "components": parts}
        return _Found("norm file", facts | {"files": list(map(str, raw.files()))})
    check_uncompressed(raw.header)
    try:
        raw.payload()
    except InputError as error:
        layout, placement, _ = read_layout(path)
        facts = geometry_facts(layout, placement, None) | {"doubts": [str(error)]}
        return _Found(f"{raw.kind} header", facts)
    return _data(path)


def _config(document: Document) -> _Found | Request:
    request = request_of(document, document.name)
    config = request.config
    if config.input.measured and document.path.is_file():
        return _data(document.path)
    if config.datasets:
        return request
    with naming(document.name):
        facts: Facts = {}
        if layout := config.scanner and config.scanner.layout():
            facts = geometry_facts(layout, Placement(), config.image.grid(layout))
    if config.input.phantom:
        facts["phantom"] = str(config.input.phantom)
        facts["simulation"] = config.input.simulation.model_dump(mode="json")
    if crystals := layout and layout.crystals:
        facts["doubts"] = list(crystals.doubts)
        return _Found("config", facts, partial(scanner_png, crystals))
    return _Found("config", facts)


def _image(path: Path) -> _Found:
    source = open_image(path)
    facts = {"format": image_format(path), **frames_facts(source.images, source.frames_s)}
    doubts = [*source.doubts, *([] if source.images[0].unit else ["its unit is not stated"])]
    if facts["format"] == "Interfile":
        header = read_header(path)
        said = {header.word(f"patient {key}", "unknown") for key in ("orientation", "rotation")}
        if said & {"unknown", "other"}:
            doubts.append(
                f"the patient's position is not stated: alone it is {header.placement().position}, "
                "and with data it is the data's"
            )
    return _Found(
        "image", facts | {"doubts": doubts}, partial(_image_png, source.images, source.frames_s)
    )


def _image_png(frames: Sequence[Image], frames_s: Sequence[Times] | None, title: str) -> bytes:
    if len(frames) == 1:
        return preview_png(frames[0], title)
    if frames_s is None:
        return preview_png(mean_image(frames), f"{title}: the mean of {len(frames)} frames")
    mean = mean_image(frames, [end - start for start, end in frames_s])
    return study_png(mean, frames, Curves(frames_s, {}), None, title)


def _run(path: Path) -> _Found:
    run = open_run(path)
    frames, record = run.frames(), run.record
    frames_s = frame_times(record) if "frames" in record else None
    told = (
        "stages",
        "prior",
        "stopped",
        "final",
        "fit",
        "scatter",
        "reference",
        "beds",
        "versions",
    )
    facts = {key: record[key] for key in told if key in record}
    facts |= {"image": frames_facts(frames, frames_s), "rois": list(record["rois"])}
    if frames_s:
        facts["curves"] = list(read_curves(path / CURVES).means)
        facts["bids_needs"] = missing_fields(read_fields(path / SIDECAR))
    facts |= {"files": list(record["inputs"]), "doubts": record.get("doubts", [])}
    return _Found("run", facts, partial(_image_png, frames, frames_s))


def _arrays(path: Path) -> _Found:
    names = array_names(path)
    if names == []:
        raise InputError(f"{path}: holds no arrays of numbers")
    arrays = {name or path.stem: open_array(path, name or None) for name in names or [""]}
    facts = {
        "arrays": {name: _array_facts(array) for name, array in arrays.items()},
        "doubts": ["an array has no geometry; a dataset YAML names it and describes the scanner"],
    }
    name = max(arrays, key=lambda name: math.prod(arrays[name].shape))
    drawable = len(arrays[name].shape) > 1 and min(arrays[name].shape) > 0
    return _Found("arrays", facts, (lambda t: _draw(arrays[name], t, name)) if drawable else None)


def _array_facts(array: StoredArray) -> Facts:
    rest = (slice(None),) * (len(array.shape) - 1)
    step = max(1, _WHOLE_ARRAY // max(1, math.prod(array.shape[1:])))
    rows = array.shape[0] if array.shape else 0
    slabs = (
        [(slice(row, row + step), *rest) for row in range(0, rows, step)] if rows > step else [()]
    )
    return {"shape": list(array.shape), **value_facts(map(array.read, slabs))}


def _draw(array: StoredArray, title: str, name: str) -> bytes:
    """The two longest axes; any others are summed."""
    down, across = sorted(np.argsort(array.shape, kind="stable")[-2:].tolist())
    others = tuple(axis for axis in range(len(array.shape)) if axis not in (down, across))
    values = array.read().sum(others, dtype=np.float64)
    summed = ", summed over the rest" * bool(others)
    return array_png(values, f"{title}: {name}, axis {down} down, {across} across{summed}")
