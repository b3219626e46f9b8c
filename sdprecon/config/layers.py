"""Passes keys between a config and the datasets that it names as `input.data` or `beds`.

All of these files have one schema. What a dataset says of the reconstruction applies wherever the
config is silent. What the config or a flag says of the scan replaces the dataset's own words, and
the dataset then stands in the config, written out with those changes.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

from sdprecon.config.data import MeasuredInput
from sdprecon.config.document import Document
from sdprecon.config.schema import Config
from sdprecon.config.stored import Companions, StoredParts
from sdprecon.errors import InputError
from sdprecon.formats.yaml_syntax import Key
from sdprecon.system.paths import find_path

RUN_SECTIONS = "model", "prior", "algorithm", "output", "sweep"
DATA: Key = ("input", "data")
_SIMULATION_KEYS = "phantom", "slice", "simulation"
_MOST_LEVELS = 8

Opener = Callable[[Path], Document]  # gives the description of the data at a path


def validated(document: Document, open_data: Opener, level: int = 0) -> Config:
    """Give a document's config. `level` is 0 for a command's own, and above that for a dataset."""
    references = _references(document)
    keys = list(_scan_keys(document, level)) if references else []
    # A newer format's keys would otherwise be reported as misspelt.
    replace(document, values={"format_version": document.values.get("format_version", 1)}).validate(
        Config
    )
    config = _without(document, keys).validate(Config)
    if not keys:
        return config
    if level > _MOST_LEVELS:
        raise InputError(f"{document.name}: its datasets name each other in a circle")
    changed = []
    for reference, data in zip(references, config.beds or [config.input.data], strict=True):
        inner = open_data(data) if isinstance(data, Path) else _inside(document, reference)
        for key in keys:
            inner.borrow(document, key)
        changed.append(validated(inner, open_data, level + 1).read_from(inner.path))
    if config.beds:
        return config.model_copy(update={"beds": tuple(changed)})
    return config.with_input(data=changed[0])


def adopt_settings(document: Document, open_data: Opener, level: int = 0) -> None:
    """Complete a document with what its datasets say of the reconstruction. The first bed wins."""
    if level == 0:
        _refuse_simulation(document)
    for reference in _references(document) if level <= _MOST_LEVELS else ():
        name = document.at(reference)
        with suppress(InputError):  # a mistake in the data is reported when that is read
            path = isinstance(name, str | Path) and find_path(name, document.folder(reference))
            if path:
                adopt_settings(inner := open_data(path), open_data, level + 1)
                for key in _run_keys(inner):
                    if _is_open(document, key):
                        document.borrow(inner, key)


def _references(document: Document) -> list[Key]:
    if isinstance(beds := document.at(("beds",)), list) and beds:
        return [("beds", number) for number in range(len(beds))]
    return [DATA] if document.at(DATA) else []


def _members(document: Document, section: str) -> list[Key]:
    values = document.at((section,))
    return [(section, name) for name in values] if isinstance(values, dict) else []


def _run_keys(document: Document) -> list[Key]:
    keys = [key for section in RUN_SECTIONS for key in _members(document, section)]
    return keys + [key for key in (("image", "like"), ("input", "bed")) if document.at(key)]


def _is_open(document: Document, key: Key) -> bool:
    """Whether the document says nothing of this key, nor of another that would contradict it."""
    if not isinstance(document.values.get(key[0], {}), dict):
        return False
    said = {name for _, name in _members(document, str(key[0]))}
    rivals: dict[str, set] = {"like": said, "beta": {"noise"}, "noise": {"beta"}}
    return not said & {key[1], *rivals.get(str(key[1]), ())}


def _scan_keys(document: Document, level: int) -> Iterator[Key]:
    """The keys that describe the scan, each as far down as it was set."""
    keys = [key for key in _members(document, "input") if key[1] in MeasuredInput.model_fields]
    keys += [(name,) for name in Companions.model_fields if name in document.values]
    keys += [(name,) for name in StoredParts.model_fields if name in document.values]
    keys = [key for key in keys if key != ("provenance",)]
    if level == 0:  # the frame is the run's choice, and no part of the scan
        keys = [key for key in keys if key != ("input", "frame_s")]
    else:
        keys += [key for key in _members(document, "image") if key[1] != "like"]
    if level or not document.at(DATA):
        keys += _members(document, "scanner")
    else:  # a config's own scanner is for its phantom or its arrays, and yields to the data's
        keys += [key for key in document.assigned if key[0] == "scanner"]
    for key in dict.fromkeys(keys):
        yield from _leaves(document, key)


def _leaves(document: Document, key: Key) -> Iterator[Key]:
    """A mapping adds to the dataset's own, unless it names a file or a flag gave all of it."""
    value = document.at(key)
    if (
        isinstance(value, dict)
        and key not in document.assigned
        and not {"file", "value"} & {*value}
    ):
        for name in value:
            yield from _leaves(document, (*key, name))
    elif value is not None or key in document.assigned:
        yield key


def _without(document: Document, keys: list[Key]) -> Document:
    values = deepcopy(document.values)
    for section, *names in keys:
        if section in ("input", "image"):
            values[section].pop(names[0], None)
        else:
            values.pop(section, None)
    return replace(document, values=values)


def _inside(document: Document, key: Key) -> Document:
    """The document of a dataset that is written out at `key`."""
    return Document(deepcopy(document.at(key)), document.path, document.where(key))


def _refuse_simulation(document: Document) -> None:
    for key in document.assigned if document.at(DATA) else ():
        if key[0] == "input" and key[1:2] and key[1] in _SIMULATION_KEYS:
            idle = f"{document.where(key)}: has no effect with data, which is not simulated"
            if document.at(key) is not None:
                raise InputError(idle)
            if document.origins.get(DATA) == "DATA":
                logging.getLogger(__name__).warning(idle)
