"""One self-contained HTML page about a finished run."""

from rtsort.viewers.report.page import report_html

__all__ = ["report_html"]
