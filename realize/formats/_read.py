"""The one entry for measurement files, which picks the reader."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np

from realize._core.files import PathLike, as_path
from realize.formats._array_files import matlab_table, numpy_table
from realize.formats._delimited import text_table
from realize.formats._files import check_size, file_error, parsing, read_bytes
from realize.formats._interpret import interpret
from realize.formats._options import BODE_OPTIONS, TIME_OPTIONS, Key, Keys, ReadOptions, option
from realize.formats._picking import with_ports, within_band
from realize.formats._spreadsheet import sheet_table
from realize.formats._table import Table
from realize.formats._text import as_text
from realize.formats._touchstone import is_touchstone, read_touchstone
from realize.formats._uff import is_binary_uff, plain_uff, read_uff
from realize.measurements import FrequencyResponse, TimeRecord

SIZE_LIMIT = 250_000_000

_MEASUREMENT_SUFFIX = re.compile(
    r"\.([syzgh](\d+|n)p|ts|csv|tsv|txt|dat|unv|uff|frd|zma|cti|xlsx|np[yz]|mat)"
)


def has_measurement_suffix(path: Path) -> bool:
    """Whether instruments give their files this extension."""
    return _MEASUREMENT_SUFFIX.fullmatch(path.suffix.lower()) is not None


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
    time_unit : {"ps", "ns", "us", "ms", "s", "min", "h", "d"}, optional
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
        Its `notes` say how the file was understood, what was assumed and what was skipped.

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
    file = as_path(path)
    # Whatever overflows is not finite afterwards, and the readers look for that.
    with np.errstate(all="ignore"):
        found = open_file(file, read_bytes(file, SIZE_LIMIT), options)
        data = interpret(found, options) if isinstance(found, Table) else found
    return within_band(file, data, options) if isinstance(data, FrequencyResponse) else data


def open_file(path: Path, content: bytes, options: ReadOptions) -> FrequencyResponse | Table:
    names = _archive_names(path, content)
    if "xl/workbook.xml" in names:
        return sheet_table(path, content, options)
    _refuse_options(path, options, "no workbook", "sheet")
    if content.startswith(b"\x93NUMPY") or any(name.endswith(".npy") for name in names):
        return numpy_table(path, content, SIZE_LIMIT)
    # Version 4 has no signature, but starts with small binary integers.
    is_old_matlab = path.suffix.lower() == ".mat" and b"\0\0" in content[:4]
    if re.match(rb"MATLAB \d\.\d MAT-file", content) or is_old_matlab:
        return matlab_table(path, content, SIZE_LIMIT)
    if is_binary_uff(content):
        return _universal(path, content, options)
    source = as_text(path, content)
    if is_touchstone(source):
        _refuse_options(path, options, "Touchstone", *TIME_OPTIONS, *BODE_OPTIONS)
        return with_ports(path, read_touchstone(source), options)
    if (plain := plain_uff(source)) is not None:
        return _universal(path, plain, options)
    if '"realize-model"' in source.text[:200]:
        raise source.error("this is a saved model, not a measurement. Open it with realize.load.")
    return text_table(source, options.decimal)


def _archive_names(path: Path, content: bytes) -> list[str]:
    if not content.startswith(b"PK\x03\x04"):
        return []
    with parsing(path, "zip"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(
            path, sum(each.file_size for each in archive.infolist()), SIZE_LIMIT, "unpacks to"
        )
        return archive.namelist()


def _universal(path: Path, content: bytes, options: ReadOptions) -> FrequencyResponse | Table:
    found = read_uff(path, content, options)
    if isinstance(found, FrequencyResponse):
        unused = (*TIME_OPTIONS, "frequency", "value_format", "phase_unit")
        _refuse_options(path, options, "a UFF frequency response", *unused)
    return found


def _refuse_options(path: Path, options: ReadOptions, kind: str, *names: str) -> None:
    if given := options.given(*names):
        name = option(given[0], choices=False)
        raise file_error(path, f"this is {kind}, so {name} does not apply. Leave it out.")
