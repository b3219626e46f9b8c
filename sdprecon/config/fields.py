"""The building blocks of the YAML schemas: the base class of sections, and the types of values.

The number types also accept text such as 1/35 or 0,5, and refuse booleans, nan and infinity.
`Whole` counts from 0 and `Count` from 1. A `FilePath` must exist, and becomes absolute.
"""

import numbers
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator
from pydantic_core import PydanticCustomError

from sdprecon.errors import InputError, quoted, suggestion
from sdprecon.formats.text import parse_number
from sdprecon.system.paths import find_path, resolve_path


class Typed(str):
    """Text that came from an override, such as one on the command line, and not from the file.

    As a path it starts from `folder`, and not from the YAML file's own.
    """

    folder = Path()


class Section(BaseModel):
    """A mapping with fixed keys. Each field's docstring is its description."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        # Only here are the right keys at hand, however deep the section lies.
        if isinstance(values, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            unknown = [key for key in values if key not in known]
            if unknown:
                near = suggestion(unknown[0], known)
                hint = near or f"; the keys here are {', '.join(known)}"
                context = {
                    "key": unknown[0],
                    "hint": hint,
                    "count": len(unknown),
                    "near": bool(near),
                }
                raise PydanticCustomError("unknown_key", "unknown key {key}{hint}", context)
        return values

    @model_validator(mode="before")
    @classmethod
    def _words_in_any_case(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        spelled = dict(values)
        for name, field in cls.model_fields.items():
            given = values.get(field.alias or name)
            for word in _choices(field.annotation) if isinstance(given, str) else ():
                if str(given).lower() == word.lower():
                    spelled[field.alias or name] = word
        return spelled


def _choices(annotation: Any) -> list[str]:
    """The fixed words that a type allows, such as those of `Literal["HFS", "FFS"] | None`."""
    parts = get_args(annotation) if get_origin(annotation) is not Literal else (annotation,)
    literals = [part for part in parts if get_origin(part) is Literal]
    return [word for part in literals for word in get_args(part) if isinstance(word, str)]


def _number(value: object) -> float:
    if isinstance(value, str) and any(letter.isdigit() for letter in value):
        return parse_number(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise PydanticCustomError("number_type", "Input should be a number")
    if value <= -1e308 or not value < 1e308:
        raise InputError(f"expected a finite number, not {quoted(value)}")
    return float(value)


def _whole(value: object) -> int:
    number = _number(value)
    if not number.is_integer():
        raise InputError(f"expected a whole number, not {quoted(value)}")
    return value if isinstance(value, int) else int(number)


def folder_of(value: object, info: ValidationInfo) -> Path:
    """Give the folder that a value starts from, if it is a relative path."""
    return value.folder if isinstance(value, Typed) else (info.context or {}).get("folder", Path())


def _file(value: object, info: ValidationInfo) -> Path:
    if isinstance(value, bool) or not isinstance(value, str | Path | int):
        raise PydanticCustomError("path_type", "Input should be a file name")
    return resolve_path(str(value), folder_of(value, info))


def WordOrFile(*words: str) -> BeforeValidator:
    """Make a validator for a key that takes one of `words` or the path of an existing file.

    Use it as `Annotated[str | Path, WordOrFile("none")]`. A word, in any case, gives a lower-case
    `str`, and a file gives an absolute `Path`. A word wins over a file of the same name.
    """

    def check(value: object, info: ValidationInfo) -> str | Path:
        if isinstance(value, str) and value.lower() in words:
            return value.lower()
        if isinstance(value, str | Path) and str(value):
            found = find_path(value, folder_of(value, info))
            if found is not None:
                return found
        raise InputError(
            f"{quoted(value)} is neither {' nor '.join(words)} nor a file in "
            f"{folder_of(value, info).absolute()}{suggestion(value, words)}"
        )

    return BeforeValidator(check)


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_number)]
Integer = Annotated[int, BeforeValidator(_whole)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Count = Annotated[int, Field(ge=1, lt=2**63), BeforeValidator(_whole)]
FilePath = Annotated[Path, BeforeValidator(_file)]
