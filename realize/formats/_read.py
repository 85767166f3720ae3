"""`read`, and the table of readers. A new file format is one more row of `_READERS`."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from realize._core.arrays import Array
from realize._core.files import PathLike
from realize._core.notes import Note
from realize.formats._arrays import is_matlab, is_numpy, read_matlab, read_numpy
from realize.formats._options import Key, Keys, ReadOptions, select_band
from realize.formats._source import ContentError, SourceFile, opened
from realize.formats._tables._interpret import has_frequency_axis, interpret
from realize.formats._tables._layout import is_workbook, read_delimited, read_workbook
from realize.formats._tables._record import as_input_signals
from realize.formats._tables._table import DataTable
from realize.formats._touchstone._network import is_touchstone, read_touchstone
from realize.formats._uff import is_uff, read_uff
from realize.measurements import FrequencyResponse, TimeRecord
from realize.measurements.internal import with_notes

SIZE_LIMIT = 250_000_000

Content: TypeAlias = FrequencyResponse | DataTable


class Reader(NamedTuple):
    """One file format. `save` refuses the extensions that match the pattern `suffixes`.

    `read` returns a `DataTable` if the file holds columns, whose units and roles `interpret` finds.
    If the format says what each number is, it returns a `FrequencyResponse` with a note "read_as",
    after it has applied `ports`, `inputs` and `outputs` and refused the options that do not apply.
    """

    suffixes: str
    recognizes: Callable[[SourceFile], bool]
    read: Callable[[SourceFile, ReadOptions], Content]


# The first that recognizes a file reads it. Binary formats come first, since `SourceFile.text`
# raises for them. The last row takes any file.
_READERS = (
    Reader("xlsx", is_workbook, read_workbook),
    Reader("npy|npz", is_numpy, read_numpy),
    Reader("mat", is_matlab, read_matlab),
    Reader("unv|uff", is_uff, read_uff),
    Reader(r"[syzgh](\d+|n)p|ts", is_touchstone, read_touchstone),
    Reader("csv|tsv|txt|dat|frd|zma|cti", lambda source: True, read_delimited),
)


def read(
    path: PathLike,
    *,
    dt: float | None = None,
    inputs: Keys | None = None,
    outputs: Keys | None = None,
    ports: Keys | None = None,
    band: tuple[float | None, float | None] | None = None,
    time: Key | None = None,
    time_unit: str | None = None,
    frequency: Key | None = None,
    frequency_unit: str | None = None,
    value_format: str | None = None,
    phase_unit: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: Key | None = None,
) -> FrequencyResponse | TimeRecord:
    """Read a measurement: Touchstone, a table in text or xlsx, UFF 58, MAT, NPZ or NPY.

    Most files need no option. Columns, traces, ports and sheets are picked by name, or by a number
    counted from 1.

    Parameters
    ----------
    path : str or path-like
        A file of at most 250 MB. Its content tells the format.
    dt : float, optional
        Seconds between the rows of a time record. It replaces a column of times.
    inputs, outputs : str, int or a list of them, optional
        Columns of a time record, or ports of a matrix. In a Bode table `outputs` picks traces,
        and `inputs` one trace to divide them by.
    ports : str, int or a list of them, optional
        The same inputs and outputs, which keeps a network a network.
    band : (float, float), optional
        The lowest and highest frequency to keep, in Hz. None leaves an end open.
    time, frequency : str or int, optional
        The column of times, or of frequencies.
    time_unit : {"fs", "ps", "ns", "us", "ms", "s", "min", "h", "d"}, optional
    frequency_unit : {"mHz", "Hz", "kHz", "MHz", "GHz", "THz", "rad/s", "rpm"}, optional
    value_format : {"ri", "ma", "db"}, optional
        Real and imaginary parts, magnitude and phase, or dB and phase.
    phase_unit : {"deg", "rad"}, optional
    decimal : {".", ","}, optional
        The decimal mark, where 1,234 could be read both ways.
    date_order : {"dmy", "mdy"}, optional
        Whether 01/02/2024 has the day or the month first.
    sheet : str or int, optional
        The sheet of a workbook.

    Returns
    -------
    FrequencyResponse or TimeRecord
        Its `notes` say how the file was understood, what was assumed and what was skipped. A
        coherence in the file gives a response its `uncertainty`.

    Raises
    ------
    FormatError
        If the file is missing, damaged or ambiguous. The message names the line or the option.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "log.csv")
    ...     _ = path.write_text("Time (min);Valve;Level\\n0;0;1,0\\n1;1;1,0\\n2;1;1,6\\n")
    ...     record = read(path)
    >>> record.t, record.y.ravel()
    (array([  0.,  60., 120.]), array([1. , 1. , 1.6]))
    """
    options = ReadOptions.checked(**{k: v for k, v in locals().items() if k != "path"})
    # Whatever overflows is not finite afterwards, and the readers look for that.
    with opened(path, SIZE_LIMIT) as source, np.errstate(all="ignore"):
        data: Content | TimeRecord = _read_content(source, options)
        if isinstance(data, DataTable):
            data = interpret(data, options, source.path.suffix)
        return select_band(data, options) if isinstance(data, FrequencyResponse) else data


def read_inputs(
    path: PathLike, options: ReadOptions, names: Sequence[str], count: int
) -> tuple[Array, Array, list[Note]]:
    """Rising times, `count` inputs as columns, and notes. Columns with these `names` are taken."""
    with opened(path, SIZE_LIMIT) as source, np.errstate(all="ignore"):
        table = _read_content(source, options)
        if not isinstance(table, DataTable) or has_frequency_axis(table, options):
            raise ContentError("this is a frequency response. Give --input a table over time.")
        return as_input_signals(table, options, names, count)


def has_measurement_suffix(path: Path) -> bool:
    """Whether the extension is that of a format that `read` takes."""
    return any(re.fullmatch(reader.suffixes, path.suffix[1:].lower()) for reader in _READERS)


def _read_content(source: SourceFile, options: ReadOptions) -> Content:
    if not is_workbook(source):
        options.refuse("no workbook", "sheet")
    content = next(reader for reader in _READERS if reader.recognizes(source)).read(source, options)
    if isinstance(content, DataTable):
        columns = [column.without_marks() for column in content.columns]
        return replace(content, columns=columns, notes=[*source.notes, *content.notes])
    return with_notes(content, source.notes)
