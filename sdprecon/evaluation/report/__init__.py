"""Builds the report: one self-contained HTML page that compares reconstructions."""

from sdprecon.evaluation.report.charts import Curve
from sdprecon.evaluation.report.entry import ReportEntry, TimeCourse
from sdprecon.evaluation.report.page import render_report
from sdprecon.evaluation.table import Table

__all__ = ["Curve", "ReportEntry", "Table", "TimeCourse", "render_report"]
