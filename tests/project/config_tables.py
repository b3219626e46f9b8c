"""The tables of docs/config.md, from the schema. Run this file to bring the page up to date."""

from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from sdprecon.config.array_source import ArraySource
from sdprecon.config.attenuation_map import AttenuationMap
from sdprecon.config.data import Lengths, Shape
from sdprecon.config.events import EventSource
from sdprecon.config.schema import Config, Input, Parameters, Stage
from sdprecon.config.stored import StoredParts

PAGE = Path(__file__).parents[2] / "docs" / "config.md"
MARK = "<!-- From here on, `python tests/project/config_tables.py` writes this page. -->\n"
_WORDS = {int: "integer", float: "number", bool: "boolean", str: "text", Path: "file"}
# Sections that several keys share, or that lie inside a list or a mapping.
_SHARED = {
    ArraySource: "array",
    EventSource: "events",
    AttenuationMap: "map",
    Stage: "stage",
    Parameters: "row",
}


def is_section(kind):
    return isinstance(kind, type) and issubclass(kind, BaseModel)


def sections_in(kind):
    if is_section(kind):
        yield kind
    for part in get_args(kind):
        yield from sections_in(part)


def type_text(kind):
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return "number or list" if kind in (Shape, Lengths) else type_text(parts[0])
    if origin is Literal:
        return ", ".join(f"`{word}`" for word in parts)
    if origin in (Union, UnionType):
        text = " or ".join(type_text(part) for part in parts if part is not NoneType)
        return text.replace("text or file", "word or file")
    if origin is tuple:
        return "list"
    if origin is dict:
        return " of ".join(["mapping", *(f"{_SHARED[s]}s" for s in sections_in(kind))])
    if kind is Config:
        return "its keys"
    if kind in _SHARED:
        return f"[{_SHARED[kind]}](#{_SHARED[kind]})"
    return "section" if is_section(kind) else _WORDS[kind]


def default_text(field):
    if field.is_required():
        return "required"
    value = None if field.default_factory else field.default
    if value is None or isinstance(value, BaseModel) or value in ((), {}):
        return ""
    if isinstance(value, tuple):
        return f"`[{', '.join(f'{item:g}' for item in value)}]`"
    if isinstance(value, bool):
        return f"`{str(value).lower()}`"
    return f"`{value}`" if isinstance(value, str) else f"`{value:g}`"


def table(section, title):
    rows = [
        f"| `{name}` | {type_text(field.annotation)} | {default_text(field)} "
        f"| {field.description} |"
        for name, field in section.model_fields.items()
        if section is not EventSource or name not in ArraySource.model_fields
    ]
    head = ["| Key | Type | Default | Meaning |", "|---|---|---|---|"]
    return "\n".join([f"\n## {title}\n\n{section.__doc__}\n", *head, *rows, ""])


def nested(section, path=()):
    yield section, f"`{'.'.join(path)}`" if path else "Top level"
    for name, field in section.model_fields.items():
        for inner in sections_in(field.annotation):
            if name in StoredParts.model_fields:  # nobody writes these by hand
                continue
            if inner not in _SHARED and inner is not Config:
                yield from nested(inner, (*path, name))


def titled_sections():
    for section in (Config, Input):
        section.model_rebuild()
    return [*nested(Config), *((section, name.title()) for section, name in _SHARED.items())]


def tables():
    return "".join(table(section, title) for section, title in titled_sections())


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text().partition(MARK)[0] + MARK + tables())
