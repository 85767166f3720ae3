"""What the layers above need of `batch`, beyond the public names. Not for users."""

from realize.batch._batch import SUMMARY, failure_lines, grouped_names, status_counts, table_text
from realize.batch._run import BatchRun
from realize.batch._sources import as_sources

__all__ = [
    "SUMMARY",
    "BatchRun",
    "as_sources",
    "failure_lines",
    "grouped_names",
    "status_counts",
    "table_text",
]
