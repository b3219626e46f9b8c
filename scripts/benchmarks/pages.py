"""Writes the record's tables into docs/validation, between `<!-- NAME -->` and `<!-- end -->`."""

import re

from benchmarks import record
from benchmarks.record import Result

MARKED = re.compile(r"^<!-- (?!end )([\w-]+) -->\n.*?^<!-- end -->$", re.M | re.S)


def cell(value: float | bool | str) -> str:
    """A measured number gets three digits, and a very small one two."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    if isinstance(value, int) or value == 0 or abs(value) >= 99.95:
        return f"{value:,.0f}"
    if abs(value) < 1e-3:
        return f"{value:.1e}".replace("e-0", "e-")
    return f"{value:#.3g}"


def table(result: Result | None) -> str:
    """A result in Markdown, with the goals that it missed and where it was measured."""
    if result is None:
        return "Not measured."
    rows = result["figures"]
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    cells = [[cell(row.get(heading, "")) for heading in headings] for row in rows]
    lines = [f"| {' | '.join(line)} |" for line in (headings, *cells)]
    lines.insert(1, "|---" * len(headings) + "|")
    notes = [f"**Missed:** {claim}." for claim in result["missed"]]
    origin = f"*{result['cpu']}; commit {result['commit']}; {result['date']}.*"
    return "\n\n".join(["\n".join(lines), *notes, origin])


def filled(text: str, results: dict[str, Result]) -> str:
    """The text of a page, with every marked table made anew."""
    return MARKED.sub(
        lambda mark: f"<!-- {mark[1]} -->\n\n{table(results.get(mark[1]))}\n\n<!-- end -->", text
    )


def write(results: dict[str, Result]) -> None:
    for page in record.PATH.parent.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        if (new := filled(text, results)) != text:
            page.write_text(new, encoding="utf-8")
