"""Turns a command's DATA, config and changes into a request, and finds the beds that it names."""

import re
from dataclasses import replace
from pathlib import Path

from sdprecon.config.document import Document, read_yaml
from sdprecon.config.layers import DATA, RUN_SECTIONS, adopt_settings, validated
from sdprecon.config.request import (
    DEFAULT_CONFIG,
    Changes,
    Request,
    apply_changes,
    find_config,
    or_bundled,
)
from sdprecon.config.scanner import DETECTOR_KEYS
from sdprecon.config.schema import Config
from sdprecon.config.stored import StoredParts
from sdprecon.datasets.readers import recognise
from sdprecon.datasets.stored.petric import PROMPTS, petric_keys
from sdprecon.errors import InputError
from sdprecon.formats.folders import DATASET
from sdprecon.formats.interfile.header import read_header
from sdprecon.system.paths import find_path, resolve_path

Named = Path | Config  # a dataset by its path, or written out
_MOST_LEVELS = 8


def is_yaml(path: Path) -> bool:
    """Tell whether a file is named as a config or a description is."""
    return path.suffix.lower() in (".yaml", ".yml", ".json")


def load_request(
    config: Path | str | None = None, data: Path | str | None = None, changes: Changes = ()
) -> Request:
    """Read a config, apply `data` and then `changes` to it, and give the validated request.

    `config` is a file or the name of a bundled config. `data` replaces the config's whole `input`
    section. With neither, `DEFAULT_CONFIG` applies. A scanner's or GATE's own file becomes
    `input.events` or `input.counts`, and any other `input.data`.

    The request is named after the data if that is given, and otherwise after the config. A
    dataset.yaml takes the name of its folder.
    """
    if data is not None and config is None and _plans_a_run(or_bundled(data)):
        config, data = data, None
    if config is None and data is not None:
        document = Document.from_values({}, "the settings")
    elif (path := find_config(config or DEFAULT_CONFIG)).suffix.lower() == ".hs":
        document = Document.from_values({"scanner": {"like": path}}, str(path), path.parent)
    else:
        document = read_yaml(path)
    raw = data is not None and _put_data(document, data)
    apply_changes(document, changes)
    request = request_of(document, document.name)
    if raw:
        name = re.sub(r"(?i)(\.[ls]\.hdr(\.stir)?|\.[^.]*)$", "", Path(str(data)).name)
        return replace(request, name=name or "events")
    source = document.path if data is None else resolve_path(document.at(DATA))
    source = source.parent if source.name == DATASET else source
    return replace(request, name=source.resolve().name if source.is_dir() else source.stem)


def request_of(document: Document, name: str) -> Request:
    """Validate a command's document, with the keys that pass between it and its datasets."""
    adopt_settings(document, document_of)
    return Request(validated(document, document_of), document, name)


def _plans_a_run(data: Path | str) -> bool:
    """Such a file is taken as the config, so that the run's record spells out its keys."""
    path = find_path(data, Path())
    if path is None or path.suffix.lower() not in (".yaml", ".yml"):
        return False
    document = read_yaml(data)
    return bool(document.values.keys() & RUN_SECTIONS or document.at(("input", "phantom")))


def _put_data(document: Document, data: Path | str) -> bool:
    """Put DATA in the place of the config's own, and tell whether it is a scanner's file."""
    for key in ("input", "beds", *StoredParts.model_fields):
        document.values.pop(key, None)
    path = find_path(data, Path())
    if not (reader := path and recognise(path)) or not reader.is_raw:
        document.assign(DATA, str(data), "DATA")
        return False
    section = document.values.get("scanner")
    fits = (
        isinstance(section, dict)
        and section.keys() <= (reader.scanner_keys or set()) | DETECTOR_KEYS
    )
    if reader.scanner_keys and not fits:  # the config's scanner yields to the file's own
        document.values.pop("scanner", None)
    document.assign(("input", reader.data_key()), Path(data), "DATA")
    return True


def document_of(path: Path | str) -> Document:
    """Give the description of a dataset YAML or its folder, a PETRIC folder or a lone file."""
    path = resolve_path(path)
    if path.is_dir() and not find_path(DATASET, path):
        if not find_path(PROMPTS, path):
            raise InputError(f"{path}: holds neither {DATASET} nor PETRIC's {PROMPTS}")
        return Document(petric_keys(path), path / PROMPTS, str(path))
    if path.is_dir() or is_yaml(path):
        return read_yaml(resolve_path(DATASET, path) if path.is_dir() else path)
    if reader := recognise(path):
        alone = f"{path.name} comes alone: no normalisation, attenuation or background is modelled"
        values = {"input": {reader.data_key(): path}, "doubts": [] if reader.is_raw else [alone]}
        return Document(values, path, str(path))
    if path.suffix.lower() in (".hdr", ".h33", ".stir"):
        read_header(path)  # names the dialect
    raise InputError(
        f"{path}: expected a dataset YAML, an Interfile .hs header, Siemens raw data or a folder; "
        "an array needs a dataset YAML that names it and describes the scanner"
    )


def described(data: Named) -> Config:
    """Give a dataset's validated description. The files that it names must exist."""
    if isinstance(data, Config):
        return data
    document = document_of(data)
    return validated(document, document_of, level=1).read_from(document.path)


def beds_of(data: Named, level: int = 0) -> list[Named]:
    """Give the dataset of each bed position, or `[data]` itself. A bed is not yet validated."""
    if isinstance(data, Path):
        document = document_of(data)
        if "beds" not in document.values and not document.at(DATA):
            return [data]
        if level > _MOST_LEVELS:
            raise InputError(f"{document.name}: its datasets name each other in a circle")
    named = described(data).datasets
    return [bed for each in named for bed in beds_of(each, level + 1)] if named else [data]
