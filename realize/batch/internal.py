"""What the layers above need of `batch`, beyond the public names. Not for users."""

from realize.batch._batch import SUMMARY, failure_lines, note_rows, table_text
from realize.batch._fit import BatchRun, as_sources

__all__ = ["SUMMARY", "BatchRun", "as_sources", "failure_lines", "note_rows", "table_text"]
