"""Writes strict JSON, which any parser can read."""

import json
import math
from typing import Any


def json_text(value: object) -> str:
    """Give `value` as indented JSON text, with null for nan and infinity, which JSON lacks.

    A value of a type that JSON does not know becomes its `str`. That suits a path, but convert
    NumPy arrays and numbers first, or most will be written as text.
    """

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [plain(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), indent=2, default=str) + "\n"
