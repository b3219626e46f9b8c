"""Turns a command's DATA, config and changes into one request."""

import re
from dataclasses import replace
from pathlib import Path

from sdprecon.config.document import Document, read_yaml
from sdprecon.config.request import (
    DEFAULT_CONFIG,
    Changes,
    Request,
    find_config,
    is_config,
    or_bundled,
    request_from,
)
from sdprecon.config.scanner import BINNING, TABLE_KEYS
from sdprecon.errors import InputError
from sdprecon.formats.gate import is_root
from sdprecon.formats.petsird.versions import is_petsird
from sdprecon.formats.siemens.files import RawFile, open_raw, raw_header_path
from sdprecon.system.paths import find_path


def load_request(
    config: Path | str | None = None, data: Path | str | None = None, changes: Changes = ()
) -> Request:
    """Read a config, apply `data` and then `changes` to it, and give the validated request.

    `config` is a file or the name of a bundled config. `data` replaces the config's whole `input`
    section. Given alone, `data` is used with the default settings, unless it is itself a config.
    With neither, `DEFAULT_CONFIG` applies.

    The request is named after the data if that is given, and otherwise after the config. A
    dataset.yaml takes the name of its folder. A scanner's or GATE's own file becomes `input.events`
    or `input.counts`, so that changes can add its terms and choose its binning.
    """
    if data is not None and config is None and is_config(or_bundled(data)):
        config, data = data, None
    if config is None and data is not None:
        document = Document.from_values({}, "the settings")
    elif (path := find_config(config or DEFAULT_CONFIG)).suffix.lower() == ".hs":
        document = Document.from_values({"scanner": {"like": path}}, str(path), path.parent)
    else:
        document = read_yaml(path)
    if data is not None:
        key = _input_key(data, document)
        document.values.pop("input", None)
        document.assign(("input", key), str(data) if key == "data" else Path(data), "DATA")
    request = request_from(document, changes)
    if data is not None and key != "data":
        name = re.sub(r"(?i)(\.[ls]\.hdr(\.stir)?|\.[^.]*)$", "", Path(data).name)
        return replace(request, name=name or key)
    source = request.config.input.data if data is not None else document.path
    assert source is not None
    if source.name == "dataset.yaml":
        source = source.parent
    return replace(request, name=source.resolve().name if source.is_dir() else source.stem)


def _input_key(data: Path | str, document: Document) -> str:
    """The key of `input` that DATA goes under. A config's scanner yields to the file's own."""
    path = find_path(data, Path())
    if path and is_root(path):
        return "events"
    if path and is_petsird(path):
        _keep_scanner(document, {"tof", *TABLE_KEYS})
        return "events"
    if not (path and (header := raw_header_path(path))):
        return "data"
    _keep_scanner(document, BINNING)
    return raw_input_key(open_raw(header))


def _keep_scanner(document: Document, keys: set[str]) -> None:
    """Set the config's scanner aside, unless it has only keys that go with the file's own."""
    section = document.values.get("scanner")
    if not isinstance(section, dict) or not section.keys() <= {*keys, "energy"}:
        document.values.pop("scanner", None)


def raw_input_key(raw: RawFile) -> str:
    """Give the key of `input` that takes this Siemens file as the data."""
    if raw.kind == "norm":
        raise InputError(
            f"{raw.header.path}: a norm file holds no counts; it goes under input.normalisation"
        )
    return "events" if raw.kind == "list" else "counts"
