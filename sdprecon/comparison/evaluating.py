"""This module does the work of `evaluate`, for runs and images, dynamic studies or a batch."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sdprecon.comparison.backdrops import Backdrops
from sdprecon.comparison.findings import Findings
from sdprecon.comparison.of_batches import evaluate_batch
from sdprecon.comparison.of_runs import evaluate_runs
from sdprecon.comparison.of_studies import evaluate_studies, is_study
from sdprecon.errors import InputError
from sdprecon.evaluation.report import render_report
from sdprecon.formats.folders import BATCH
from sdprecon.system.outputs import check_output, write_output
from sdprecon.system.paths import resolve_path


def evaluate(
    names: Sequence[Path | str],
    reference: Path | str | None = None,
    rois: Sequence[Path | str] = (),
    report: Path | str | None = None,
    *,
    force: bool = False,
) -> Findings:
    """Measure the named runs and images, or one batch folder, and return the findings.

    If `report` names an HTML file, the report is written there too. Only `force` replaces an
    earlier report, and nothing replaces another file.
    """
    if not names:
        raise InputError("name at least one run folder or image")
    batches = [path for path in map(resolve_path, names) if (path / BATCH).is_file()]
    if batches and len(names) > 1:
        raise InputError(f"{batches[0]}: a batch is evaluated alone; name its runs to compare them")
    page = None if report is None else check_output(report, (".html", ".htm"), force)
    if batches:
        found = evaluate_batch(batches[0], reference, rois)
    elif any(map(is_study, names)):
        found = evaluate_studies(names, reference, rois)
    else:
        found = evaluate_runs(names, reference, rois)
    if page:
        backdrops = Backdrops()
        entries = [backdrops.added(entry, home) for entry, home in found.entries]
        text = render_report(entries, found.reference, found.tables, found.curves)
        write_output(page, text.encode())
    return replace(found, document=found.document | {"report": page and str(page)})
