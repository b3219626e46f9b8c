"""The table of claims, as Markdown and as CSV."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from reproduction.claims import RULE, Claim

_COLUMNS = ("Experiment", "Case", "Paper", "Measured", "Verdict")


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerows(rows)


def write_table(claims: Sequence[Claim], folder: Path) -> str:
    """Writes claims.md and claims.csv, and gives the Markdown."""
    rows = [
        (c.statement.experiment, c.case, c.statement.text, c.measured, c.verdict) for c in claims
    ]
    header = (*(name.lower() for name in _COLUMNS), "least_gain", "mean_gain", "worst_gain")
    numbers = [(c.statement.least_gain, c.gains.mean(), c.gains.min()) for c in claims]
    body = [(*row, *(f"{n:.4f}" for n in gains)) for row, gains in zip(rows, numbers, strict=True)]
    write_csv(folder / "claims.csv", [header, *body])

    widths = [max(map(len, cells)) for cells in zip(_COLUMNS, *rows, strict=True)]
    lines = [
        f"| {' | '.join(map(str.ljust, row, widths, strict=True))} |"
        for row in (_COLUMNS, ["-" * width for width in widths], *rows)
    ]
    text = "\n".join([*lines, "", RULE, ""])
    (folder / "claims.md").write_text(text, encoding="utf-8")
    return text
