"""What the layers above need of `measurements`, beyond the public names. Not for users."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from realize.errors import InputError
from realize.measurements._marks import overload_marks
from realize.measurements._record import TimeRecord
from realize.measurements._response import ResponseLike, with_notes
from realize.measurements._synthetic import CABLE_DELAY, synthetic_cable

__all__ = [
    "CABLE_DELAY",
    "Records",
    "ResponseLike",
    "as_records",
    "overload_marks",
    "signal_names",
    "synthetic_cable",
    "with_notes",
]

Records: TypeAlias = TimeRecord | Sequence[TimeRecord]


def as_records(data: Records) -> list[TimeRecord]:
    """One record, or several of the same system."""
    records: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not records:
        raise InputError("The list of records is empty. Give at least one TimeRecord.")
    for record in records:
        if not isinstance(record, TimeRecord):
            raise InputError(
                f"A {type(record).__name__} is not a time record. "
                "Pass realize.TimeRecord(t=t, u=u, y=y), or what realize.read returns for a log."
            )
    sizes = sorted({f"{record.outputs}×{record.inputs}" for record in records})
    if len(sizes) > 1:
        raise InputError(
            f"The records have different sizes: {', '.join(sizes)}. Give each the same inputs and "
            "outputs, with a constant column for an input that was not moved."
        )
    return records


def signal_names(record: TimeRecord) -> tuple[Sequence[str], Sequence[str]]:
    """The names of the inputs and of the outputs; u1, y1 and so on where the record has none."""
    return (
        record.ports.input_names or [f"u{j + 1}" for j in range(record.inputs)],
        record.ports.output_names or [f"y{i + 1}" for i in range(record.outputs)],
    )
