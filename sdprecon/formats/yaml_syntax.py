"""Converts YAML text to plain values and back, with limits on their depth and number.

Values are built from the events of PyYAML's parser, and not by its loader. That way the limits
apply before anything grows, and YAML 1.1's surprises (1e-4 as text, 010 as eight, dates, tags)
never arise.
"""

import copy
import re
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import yaml

from sdprecon.errors import InputError, quoted
from sdprecon.formats.text import DECIMAL

MAX_DEPTH = 32
MAX_VALUES = 50_000

Key = tuple[str | int, ...]

_WORDS: dict[str, Any] = {
    **dict.fromkeys(("", "~", "null")),
    **dict.fromkeys(("true", "yes", "on"), True),
    **dict.fromkeys(("false", "no", "off"), False),
    **{word: float(word.replace(".", "")) for word in (".inf", "-.inf", ".nan")},
}


def parse(text: str, name: str) -> tuple[Any, dict[Key, int]]:
    """Parse YAML text, and give its values and the line on which each begins.

    The lines count from 1, and are looked up by the tuple of keys and list indices that leads to a
    value. Invalid YAML, a duplicate key, a second document, or going beyond `MAX_DEPTH` or
    `MAX_VALUES` raises an `InputError` whose message begins with `name`.
    """
    text = _without_tabs(text.replace("\xa0", " "), name)
    try:
        builder = _Builder(text, name)
        return builder.document(), builder.lines
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = error.problem
        if error.context and error.context_mark:
            cause = f"{cause} ({error.context} from line {error.context_mark.line + 1})"
        raise InputError(f"{name}{line}: not valid YAML: {cause}") from error
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{name}: not valid YAML: {str(error).splitlines()[0]}") from error


def _without_tabs(text: str, name: str) -> str:
    indents = [re.match(r"[ \t]*(?=[^\s#])", line) for line in text.split("\n")]
    tabbed = [number for number, found in enumerate(indents, 1) if found and "\t" in found[0]]
    if tabbed and any(found and found[0].startswith(" ") for found in indents):
        raise InputError(f"{name}, line {tabbed[0]}: indented by a tab, and other lines by spaces")
    return re.sub(r"(?m)^\t+", lambda tabs: "  " * len(tabs[0]), text).replace("\t", " ")


def _scalar(text: str) -> Any:
    if re.fullmatch(r"[-+]?[0-9]{1,100}", text):
        return int(text)
    return float(text) if re.fullmatch(DECIMAL, text) else _WORDS.get(text.lower(), text)


class _Builder:
    def __init__(self, text: str, name: str) -> None:
        self.events = yaml.parse(text, yaml.SafeLoader)
        self.text, self.name = text, name
        self.lines: dict[Key, int] = {}
        self.anchors: dict[str, Any] = {}
        self.values = 0

    def refuse(self, event: Any, cause: str) -> NoReturn:
        raise InputError(f"{self.name}, line {event.start_mark.line + 1}: {cause}")

    def document(self) -> Any:
        found = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                value = self.value(event, ())
                if found is not None and value is not None:
                    self.refuse(event, "a second YAML document begins; a file holds one")
                found = found if value is None else value
        return found

    def count(self, event: Any, depth: int, value: Any = None) -> None:
        self.values += 1
        if depth > MAX_DEPTH:
            self.refuse(event, f"nested more than {MAX_DEPTH} levels deep")
        if self.values > MAX_VALUES:
            self.refuse(event, f"more than {MAX_VALUES} values, once aliases are expanded")
        if isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                self.count(event, depth + 1, item)

    def value(self, event: Any, path: Key) -> Any:
        self.lines.setdefault(path, event.start_mark.line + 1)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                self.refuse(event, f"the alias *{event.anchor} names no finished anchor")
            self.count(event, len(path), self.anchors[str(event.anchor)])
            return copy.deepcopy(self.anchors[str(event.anchor)])
        self.count(event, len(path))
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:(str|int|float|bool)", event.tag):
            self.refuse(event, f"the tag {quoted(event.tag)} is not supported")
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            is_text = event.tag.endswith("str") if event.tag else event.style
            value = event.value if is_text else _scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self.events), yaml.SequenceEndEvent):
                value.append(self.value(item, (*path, len(value))))
            if event.flow_style and all(isinstance(number, int | float) for number in value):
                self.check_commas(event, item)
        else:
            value = self.mapping(path)
        if event.anchor:
            self.anchors[event.anchor] = value
        return value

    def check_commas(self, start: Any, end: Any) -> None:
        listed = re.sub(r"#.*", "", self.text[start.start_mark.index : end.end_mark.index])
        if re.search(r"[0-9],[0-9]", listed) and re.search(r", +[-+.0-9]", listed):
            self.refuse(
                start,
                f"{quoted(listed)} may hold a decimal comma; write decimals in a list with a "
                "point, and put a space after every comma",
            )

    def mapping(self, path: Key) -> dict:
        own: dict = {}
        merged: dict = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                self.refuse(event, "a key must be a word or a number")
            key = event.value if event.style else as_key(event.value)
            if key in own:
                first = self.lines[(*path, key)]
                self.refuse(event, f"duplicate key {key}; it is also on line {first}")
            self.lines[(*path, key)] = event.start_mark.line + 1  # type: ignore[union-attr]
            own[key] = self.value(next(self.events), (*path, key))
            if key == "<<":
                for part in own[key] if isinstance(own[key], list) else [own[key]]:
                    if not isinstance(part, dict):
                        self.refuse(event, "<< merges mappings only")
                    merged = part | merged
        own.pop("<<", None)
        return merged | own


def as_key(text: str) -> str | int:
    """Give a key as an int if it is made of digits (at most 18), and otherwise unchanged."""
    return int(text) if re.fullmatch(r"[0-9]{1,18}", text) else text


class _Dumper(yaml.SafeDumper):
    """Quotes any text that `parse` would take for something else."""

    def represent_text(self, text: str) -> yaml.Node:
        plain = _scalar(text) is text and text.isprintable()
        return self.represent_scalar("tag:yaml.org,2002:str", text, None if plain else '"')


_Dumper.add_representer(str, _Dumper.represent_text)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return str(value) if isinstance(value, Path | str) else value


def dump(values: dict) -> str:
    """Give YAML text that `parse` reads back exactly, with the keys in their given order.

    Tuples and arrays become lists, and paths become text.
    """
    return yaml.dump(
        _plain(values), Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=100
    )
