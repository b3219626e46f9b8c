"""Writes strict JSON, which any parser can read."""

import json
import math
from typing import Any

import numpy as np


def json_text(value: object) -> str:
    """Give `value` as indented JSON text, with null for nan and infinity, which JSON lacks.

    NumPy's numbers become numbers, and its arrays become lists. A value of any other type that JSON
    does not know, such as a path, becomes its `str`.
    """

    def plain(item: Any) -> Any:
        if isinstance(item, np.floating):
            item = float(item)  # `tolist` would leave a long double as it is
        elif isinstance(item, np.generic | np.ndarray):
            item = item.tolist()
        if isinstance(item, dict):
            return {plain(key): plain(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [plain(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), indent=2, default=str) + "\n"
