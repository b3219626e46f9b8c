"""Lists the files that data and configs consist of, without reading any array.

So no command writes over its input, and a finished run can tell whether its inputs are the same.
"""

import glob
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from sdprecon.config.document import read_yaml
from sdprecon.config.layers import RUN_SECTIONS
from sdprecon.config.request import Request
from sdprecon.config.schema import Config
from sdprecon.datasets.description import Named, beds_of, described, document_of, is_yaml
from sdprecon.datasets.readers import recognise
from sdprecon.datasets.stored.petric import PROMPTS, petric_companions
from sdprecon.errors import InputError
from sdprecon.formats.folders import DATASET, IMAGE
from sdprecon.formats.images import image_files, image_format
from sdprecon.system.paths import find_path, resolve_path


def named_files(*paths: Path | str) -> list[Path]:
    """List the existing files that data, images or configs consist of, without reading any array.

    A YAML file brings all that it names, a header its data file, and a PETRIC folder its sinograms
    and images. A DICOM series is not opened, which takes long. What cannot be read is passed over,
    and left to its reader to report.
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
    if reader := recognise(path):
        return list(reader.files())
    if path.is_dir():
        names = [DATASET if find_path(DATASET, path) else IMAGE]
        if find_path(PROMPTS, path):
            patterns = "*.[Hh][SsVv]", "*/*.[Hh][Vv]"
            names = [str(file) for pattern in patterns for file in path.glob(pattern)]
            names += [DATASET, "penalisation_factor.txt"]
        return [file for name in names if (file := find_path(name, path))]
    if is_yaml(path):
        values = {key: part for key, part in read_yaml(path).values.items() if key != "provenance"}
        found = (find_path(text, path.parent) for text in _leaves(values, str) if text.strip())
        starred = (text for text in _leaves(values, str) if "*" in text)
        matches = (glob.glob(pattern, root_dir=path.parent) for pattern in starred)  # noqa: PTH207
        return [*filter(None, found), *(path.parent / name for names in matches for name in names)]
    return [] if image_format(path) in (None, "DICOM") else list(image_files(path))


def input_files(requests: Iterable[Request]) -> list[Path]:
    """List the config file of each request, and the `named_files` of all the paths that it uses."""
    configs: set[Path] = set()
    named: set[Path] = set()
    for request in requests:
        configs.add(request.document.path)
        inline = (each for each in request.config.datasets if not isinstance(each, Path))
        configs.update(each.origin for each in inline if each.origin)
        named.update(_leaves(request.config.model_dump(exclude={"sweep"}), Path))
    return [*filter(Path.is_file, configs), *named_files(*filter(Path.exists, named))]


def scan_files(config: Config, bed: int | None = None) -> list[Path]:
    """List the files that reading one bed position would open today, or those of every bed.

    They include each YAML on the way to the scan, and what its patterns, folders and DICOM series
    now hold. Unlike `named_files`, this lists nothing else, and refuses what it cannot read.
    """
    scans = list(_scans(config))
    # The bed positions of a phantom share one description.
    chosen = scans if bed is None or len(scans) == 1 else [scans[bed]]
    files = []
    for yamls, scan in chosen:
        description = described(scan)
        keys = description.model_dump(exclude={*RUN_SECTIONS, "image", "terms", "petric"})
        paths = [*_leaves(keys, Path)]
        if isinstance(description.petric, Path):
            paths += petric_companions(description.petric)
        files += [*yamls, *(file for path in paths for file in _files_of(path))]
    return list(dict.fromkeys(files))


def _scans(data: Named, above: tuple[Path, ...] = ()) -> Iterator[tuple[tuple[Path, ...], Named]]:
    """Each bed position, after the YAML files that lead to it. A command's config is not one."""
    origin = document_of(data).path if isinstance(data, Path) else data.origin
    yamls = (*above, origin) if origin and is_yaml(origin) and origin.is_file() else above
    if beds_of(data)[0] is data:
        yield yamls, data
    else:
        for each in described(data).datasets:
            yield from _scans(each, yamls)


def _files_of(path: Path) -> list[Path]:
    if reader := recognise(path):
        return list(reader.files())
    return [file for file in image_files(path) if file.is_file()]


def _leaves[Leaf](value: object, kind: type[Leaf]) -> Iterator[Leaf]:
    if isinstance(value, kind):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item, kind)
