"""Finds a config, applies the changes that a command or a caller asks for, and validates it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdprecon.config.bundled import bundled_configs
from sdprecon.config.document import Document
from sdprecon.config.schema import Config
from sdprecon.errors import InputError, suggestion
from sdprecon.formats.yaml_syntax import as_key
from sdprecon.system.paths import find_path

DEFAULT_CONFIG = "brain_high.yaml"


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


def apply_changes(document: Document, changes: Changes) -> None:
    """Apply the changes to `document` in place and in order."""
    for change in changes:
        if isinstance(change, str):
            document.set(change)
        else:
            document.assign(_split(change.key), change.value, change.origin)


def request_from(document: Document, changes: Changes) -> Request:
    """Give the validated request of a document that names no dataset, after the changes."""
    apply_changes(document, changes)
    return Request(document.validate(Config), document, document.name)
