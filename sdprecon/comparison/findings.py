"""What an evaluation gives: a document for programs, tables for people, and a report's parts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sdprecon.evaluation.report import Curve, ReportEntry, Table
from sdprecon.geometry.image import Image


@dataclass(frozen=True, eq=False)
class Findings:
    document: dict[str, Any]
    tables: Sequence[Table]
    entries: Sequence[ReportEntry]
    reference: Image | None
    curves: Sequence[Curve] = ()


def table_of(
    title: str, headings: Mapping[str, str], rows: Iterable[Mapping[str, Any]]
) -> list[Table]:
    """No table without rows, and no column without values. A heading that ends in % is scaled."""
    rows = list(rows)
    kept = {k: name for k, name in headings.items() if any(r.get(k) is not None for r in rows)}

    def cell(value: Any, heading: str) -> Any:
        return 100 * value if value is not None and heading.endswith(" %") else value

    cells = [[cell(row.get(key), heading) for key, heading in kept.items()] for row in rows]
    return [Table(title, list(kept.values()), cells)] if rows else []
