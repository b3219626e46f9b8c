"""JSON that any parser reads."""

import json
import math
from typing import Any


def json_text(value: object) -> str:
    """Strict JSON, which has no nan or infinity: they become null."""

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [plain(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), indent=2, default=str) + "\n"
