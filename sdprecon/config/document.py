"""Reads a YAML file, applies overrides to it, and checks the result against a schema.

The place that each value came from is kept, so that an error names the key and its line or flag.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from sdprecon.config.fields import Typed
from sdprecon.errors import InputError, quoted, suggestion
from sdprecon.formats.text import read_text
from sdprecon.formats.yaml_syntax import MAX_DEPTH, Key, as_key, parse
from sdprecon.system.paths import resolve_path

# Keys that say one thing in two ways. Overriding either sets the file's other one aside.
_ALTERNATIVES: dict[Key, str] = {("prior", "beta"): "noise", ("prior", "noise"): "beta"}
_BESIDE_A_FILE = "columns", "variable", "key", "axes", "dtype", "shape", "order", "unit", "kvp"


@dataclass
class Document:
    """The plain values of a YAML file, with the place that each came from.

    A key is the tuple of names and list indices that leads to a value, such as ("image", "shape",
    0). `lines` has each key's line in the file, and `origins` has the flag that set each overridden
    key. Messages call the file `name`. Relative paths start from the folder of `path`, except that
    those in overrides start from the working directory.

    `assigned` lists the keys that were overridden, in order. `borrowed` has the place of each value
    that was taken from another document.
    """

    values: dict
    path: Path
    name: str
    lines: dict[Key, int] = field(default_factory=dict)
    origins: dict[Key, str] = field(default_factory=dict)
    assigned: list[Key] = field(default_factory=list)
    borrowed: dict[Key, str] = field(default_factory=dict)

    @classmethod
    def from_values(
        cls, values: dict, name: str = "config", folder: Path | None = None
    ) -> Document:
        """Make a document from a copy of a dictionary, for values that come from no file.

        Relative paths in it start from `folder`, which is the working directory by default.
        """
        return cls(_copied(values), (folder or Path()).absolute() / Path(name).name, name)

    def set(self, assignment: str) -> None:
        """Apply an override of the form `a.b=VALUE`, as --set takes it.

        The value is read as YAML. A number in the key picks an item of a list, counted from 0.
        """
        dotted, equals, text = assignment.partition("=")
        key = tuple(as_key(part.strip()) for part in dotted.split("."))
        if not equals or "" in key or len(key) > MAX_DEPTH:
            raise InputError(
                f"--set {quoted(assignment)}: expected KEY=VALUE, as in image.shape=64"
            )
        self.assign(key, parse(text, f"--set {dotted}")[0], origin="--set")

    def assign(self, key: Key, value: Any, origin: str = "--set") -> None:
        """Replace the value at `key` with a copy of `value`, making any missing sections above it.

        Errors in the value will name `origin`. A mapping replaces the whole section at `key`; it is
        not merged with it.
        """
        for made in self._put(key, value, origin):
            self.origins[made] = origin
        self.origins = {k: flag for k, flag in self.origins.items() if k[: len(key)] != key}
        self.origins[key] = origin
        self.assigned.append(key)

    def borrow(self, other: Document, key: Key) -> None:
        """Take the value at `key` from another document, to which its paths and errors refer."""
        typed = any(key[:length] in other.origins for length in range(1, len(key) + 1))
        value = other._marked(other.at(key), key, typed, other.path.parent)
        self._put(key, value, other._place(key))
        self.borrowed[key] = other._place(key)
        if key in other.assigned:
            self.assigned.append(key)

    def _put(self, key: Key, value: Any, origin: str) -> list[Key]:
        """Store a copy of the value, and give the keys that had to be made for it."""
        holder: Any = self.values
        made = []
        for depth, part in enumerate(key):
            if isinstance(holder, list):
                if not isinstance(part, int) or not 0 <= part < len(holder):
                    raise InputError(
                        f"{origin}: {_dotted(key[:depth])} is a list of {len(holder)}, "
                        f"counted from 0, and has no item {part}"
                    )
            elif part not in holder:
                holder[part] = None
                made.append(key[: depth + 1])
            if depth == len(key) - 1:
                holder[part] = _copied(value)
                other = _ALTERNATIVES.get(key) if value is not None else None
                if other and (*key[:-1], other) not in self.origins:
                    holder.pop(other, None)
            elif _stands_for_file(holder[part], key[depth + 1]):
                holder[part] = {"file": holder[part]}
            elif not isinstance(holder[part], dict | list):
                holder[part] = {}
            holder = holder[part]
        return made

    def at(self, key: Key) -> Any:
        """Give the value at `key`, or None if there is none."""
        value: Any = self.values
        for part in key:
            value = dict(enumerate(value)) if isinstance(value, list) else value
            value = value.get(part) if isinstance(value, dict) else None
        return value

    def folder(self, key: Key) -> Path:
        """Give the folder that a relative path at `key` starts from."""
        if isinstance(value := self.at(key), Typed):
            return value.folder
        typed = any(key[:length] in self.origins for length in range(1, len(key) + 1))
        return Path() if typed else self.path.parent

    def where(self, key: Key) -> str:
        """Give the start of a message about one value, such as "run.yaml, line 3: image.shape".

        For an overridden value, the flag stands in place of the file and line.
        """
        return f"{self._place(key)}: {_dotted(key)}" if key else self.name

    def _place(self, key: Key) -> str:
        above = [key[:length] for length in range(len(key), 0, -1)]
        lines = (f"{self.name}, line {self.lines[k]}" for k in above if k in self.lines)
        others = (self.origins.get(k) or self.borrowed.get(k) for k in above)
        return next(filter(None, others), None) or next(lines, self.name)

    def validate[Model: BaseModel](self, model: type[Model]) -> Model:
        """Check the values against `model`, and give an instance of it with absolute paths.

        The first mistake raises an `InputError` that names its place.
        """
        try:
            marked = self._marked(self.values, (), typed=False)
            return model.model_validate(marked, context={"folder": self.path.parent})
        except ValidationError as error:
            raise InputError(self._explain(error.errors())) from None

    def _marked(self, value: Any, key: Key, typed: bool, folder: Path | None = None) -> Any:
        """A copy in which text from overrides is `Typed`, and with `folder` all the rest is too."""
        typed = typed or key in self.origins
        if isinstance(value, dict):
            return {k: self._marked(item, (*key, k), typed, folder) for k, item in value.items()}
        if isinstance(value, list):
            return [self._marked(item, (*key, i), typed, folder) for i, item in enumerate(value)]
        if typed and isinstance(value, Path):
            return value.expanduser().absolute()
        if not isinstance(value, str) or isinstance(value, Typed) or not (typed or folder):
            return value
        text = Typed(value)
        text.folder = Path() if typed or folder is None else folder
        return text

    def _key(self, error: ErrorDetails) -> Key:
        """The error's place among the values, without pydantic's labels for union members."""
        key: Key = ()
        value: Any = self.values
        for part in error["loc"]:
            present = range(len(value)) if isinstance(value, list) else value
            if isinstance(present, dict | range) and part in present:
                key, value = (*key, part), value[part]
        if error["type"] == "unknown_key":
            return (*key, error["ctx"]["key"])
        return (*key, error["loc"][-1]) if error["type"] == "missing" else key

    def _explain(self, errors: list[ErrorDetails]) -> str:
        # Every member of a union objects; the one that got furthest is the one that was meant.
        keyed = [(self._key(error), error) for error in errors]
        first = keyed[0][0]
        root = first[:-1] if errors[0]["type"] == "unknown_key" else first
        rivals = [(key, error) for key, error in keyed if key[: len(root)] == root]
        key, best = max(rivals, key=lambda pair: (len(pair[0]), *_fit(pair[1])))
        if _is_mismatch(best):
            alike = [error for k, error in rivals if k == key and _is_mismatch(error)]
            wanted = " or ".join(dict.fromkeys(_wanted(error) for error in alike))
            given = "nothing" if best["input"] is None else quoted(best["input"])
            words = re.findall(r"'([^']+)'", wanted)
            cause = f"expected {wanted}, not {given}{suggestion(best['input'], words)}"
        else:
            cause = _cause(best)
        return f"{self.where(key)}: {cause}"


def read_yaml(path: Path | str) -> Document:
    """Read a YAML file as a `Document`. Its top level must be a mapping of keys to values."""
    found = resolve_path(path)
    values, lines = parse(read_text(found), str(path))
    if not isinstance(values, dict):
        held = "is empty" if values is None else f"holds {quoted(values)}"
        raise InputError(f"{path}: {held}; expected lines of `key: value`")
    return Document(values, found, str(path), lines)


def _copied(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value  # NumPy's arrays and numbers
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list | tuple) else value


def _stands_for_file(value: object, member: object) -> bool:
    """Whether this is a bare path, which is kept when a key such as `columns` is set beside it."""
    return isinstance(value, str | Path) and member in _BESIDE_A_FILE


def _dotted(key: Key) -> str:
    return ".".join(map(str, key))


def _is_mismatch(error: ErrorDetails) -> bool:
    return error["type"].endswith(("_type", "_parsing")) or error["type"] == "literal_error"


def _fit(error: ErrorDetails) -> tuple[bool, int, bool]:
    if error["type"] == "unknown_key":
        return True, -error["ctx"]["count"], error["ctx"]["near"]
    return not _is_mismatch(error), 0, True


def _wanted(error: ErrorDetails) -> str:
    kind = error["type"].partition("_")[0]
    names = {"model": "keys with values", "dict": "keys with values", "tuple": "a list"}
    names |= {"bool": "true or false", "string": "text"}
    text = error["msg"].removeprefix("Input should be ").replace("a valid ", "a ")
    return names.get(kind, text.partition(", unable")[0].replace("a integer", "an integer"))


def _cause(error: ErrorDetails) -> str:
    context, given = error.get("ctx", {}), error["input"]
    match error["type"]:
        case "unknown_key" | "extra_forbidden":
            return f"unknown key{context.get('hint', '')}"
        case "missing":
            return "this is required"
        case "value_error" | "assertion_error":
            return str(context["error"])
        case "union_tag_invalid":
            tags = context["expected_tags"]
            hint = suggestion(context["tag"], re.findall(r"'([^']+)'", tags))
            return f"{context['discriminator']} is {context['tag']!r}, not one of {tags}{hint}"
        case "too_long":
            return f"takes at most {context['max_length']} values, not {len(given)}"
        case "too_short":
            return f"needs at least {context['min_length']} values, not {len(given)}"
    return f"{error['msg'].replace('Input should', 'must')}, not {quoted(given)}"
