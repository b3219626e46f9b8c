"""Finds a config, applies the changes that a command or a caller asks for, and validates it."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdprecon.config.bundled import bundled_configs
from sdprecon.config.document import Document, read_yaml
from sdprecon.config.schema import Config
from sdprecon.errors import InputError, suggestion
from sdprecon.formats.yaml_syntax import as_key
from sdprecon.system.paths import find_path

DEFAULT_CONFIG = "brain_high.yaml"
_RUN_SECTIONS = {"model", "prior", "algorithm", "output", "sweep"}


@dataclass(frozen=True)
class Change:
    """An override that gives `value` to a dotted key, such as "prior.beta".

    `origin` is the flag that an error in the value will name.
    """

    key: str
    value: Any
    origin: str = "settings"


# A string is KEY=VALUE, as --set takes it.
Changes = Iterable[Change | str]


@dataclass(frozen=True)
class Request:
    """A validated config, with the document that knows where each of its values came from.

    `name` is what default output folders are called, as in runs/NAME.
    """

    config: Config
    document: Document
    name: str

    def error(self, key: str, cause: str) -> InputError:
        """Make an `InputError` for the caller to raise, naming a dotted key and its origin."""
        return InputError(f"{self.document.where(_split(key))}: {cause}")


def as_changes(settings: Mapping[str, Any] | None) -> list[Change]:
    """Turn a mapping such as {"prior.beta": 0.1} into a list of changes; None gives []."""
    return [Change(key, value) for key, value in (settings or {}).items()]


def _split(key: str) -> tuple[str | int, ...]:
    return tuple(as_key(part) for part in key.split("."))


def or_bundled(name: Path | str) -> Path | str:
    """Give the path of the bundled config called `name`, or else `name` unchanged.

    An existing file or folder of that name wins over a bundled config. The ending .yaml may be left
    out.
    """
    return name if find_path(name, Path()) else _bundled(name) or name


def _bundled(name: Path | str) -> Path | None:
    bundled = bundled_configs()
    return bundled.get(str(name)) or bundled.get(f"{name}.yaml")


def find_config(name: Path | str) -> Path:
    """Give the path of the config file `name`, or else of the bundled config of that name.

    If there is neither, this raises an `InputError`.
    """
    found = find_path(name, Path())
    if found is not None and not found.is_dir():
        return found
    if bundled := _bundled(name):
        return bundled
    hint = suggestion(str(name), bundled_configs()) or "; `sdprecon configs` lists those"
    raise InputError(f"{name}: no such config file, and no bundled config of that name{hint}")


def is_config(data: Path | str) -> bool:
    """Tell whether a path that was given as data is really a config.

    That is so for a .yaml or .yml file that has `input.phantom`, or a section that a dataset YAML
    cannot have: `model`, `prior`, `algorithm`, `output` or `sweep`.
    """
    path = find_path(data, Path())
    if path is None or path.suffix.lower() not in (".yaml", ".yml"):
        return False
    values = read_yaml(data).values
    given = values.get("input")
    return bool(_RUN_SECTIONS & values.keys()) or (isinstance(given, dict) and "phantom" in given)


def _refuse_idle_changes(document: Document) -> None:
    """A dataset describes itself. A config's own scanner and phantom yield to it; a flag cannot."""
    given = document.values.get("input")
    if not (isinstance(given, dict) and given.get("data")):
        return
    for key in sorted(document.origins, key=len, reverse=True):
        in_input = key[0] == "input" and key[1:2] not in ((), ("data",), ("bed",), ("frame_s",))
        cleared = in_input and given.get(key[1]) is None
        idle = "{}: has no effect, since the dataset describes itself; change it there"
        if (key[0] == "scanner" or in_input) and not cleared:
            raise InputError(idle.format(document.where(key)))
        # DATA has replaced the config's whole input, so there is nothing left to clear.
        if cleared and document.origins.get(("input", "data")) == "DATA":
            logging.getLogger(__name__).warning(idle.format(document.where(key)))


def request_from(document: Document, changes: Changes) -> Request:
    """Apply the changes to `document` in place and in order, and give the validated request.

    With `input.data`, a change to the scanner or to the description of the input is refused, since
    the dataset describes itself and the change would have no effect.
    """
    for change in changes:
        if isinstance(change, str):
            document.set(change)
        else:
            document.assign(_split(change.key), change.value, change.origin)
    _refuse_idle_changes(document)
    return Request(document.validate(Config), document, document.name)
