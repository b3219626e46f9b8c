"""`evaluate`: runs and images, or a batch, become a document, tables and perhaps a report."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sdprecon.errors import InputError
from sdprecon.evaluation.report import render_report
from sdprecon.formats.text import resolve_path
from sdprecon.workflow.batch_evaluation import evaluate_batch
from sdprecon.workflow.findings import Findings
from sdprecon.workflow.outputs import check_output, write_output
from sdprecon.workflow.resuming import BATCH
from sdprecon.workflow.run_evaluation import evaluate_runs


def evaluate(
    names: Sequence[Path | str],
    reference: Path | str | None = None,
    rois: Sequence[Path | str] = (),
    report: Path | str | None = None,
    *,
    force: bool = False,
) -> Findings:
    if not names:
        raise InputError("name at least one run folder or image")
    batches = [path for path in map(resolve_path, names) if (path / BATCH).is_file()]
    if batches and len(names) > 1:
        raise InputError(f"{batches[0]}: a batch is evaluated alone; name its runs to compare them")
    page = None if report is None else check_output(report, (".html", ".htm"), force)
    if batches:
        found = evaluate_batch(batches[0], reference, rois)
    else:
        found = evaluate_runs(names, reference, rois)
    if page:
        text = render_report(found.entries, found.reference, found.tables, found.curves)
        write_output(page, text.encode())
    return replace(found, document=found.document | {"report": page and str(page)})
