"""What the layers above need of `batch`, beyond the public names. Not for users."""

from realize.batch._csv import SUMMARY
from realize.batch._fit import fit_sources
from realize.batch._sources import as_sources
from realize.batch._workers import ignore_missed_tol

__all__ = ["SUMMARY", "as_sources", "fit_sources", "ignore_missed_tol"]
