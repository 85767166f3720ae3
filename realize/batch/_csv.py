"""The summary of a batch as a table for spreadsheets."""

import codecs
import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

from realize._core.files import OutputKind, PathLike, write_file

_COLUMNS = (
    *("file", "status", "error", "noise", "structure", "order", "parameter_count", "delay_count"),
    *("delay_s", "delay_std_s", "stable", "passive", "saved", "report", "message", "notes"),
)
_START = re.compile(rb"\W*file\W+status\W+error\W+noise\W")
SUMMARY = OutputKind(
    "no summary of a batch", lambda stream: _START.match(stream.read(100)) is not None
)
# A spreadsheet runs a cell that starts so. Set to other separators, it starts cells elsewhere too.
_FORMULA = re.compile(r"(?:^|(?<=[;\t]))(?=[\s\"]*[=+\-@＝＋－＠])")


def write_csv(items: Sequence[Mapping[str, Any]], path: PathLike, *, overwrite: bool) -> None:
    writer = csv.writer(stream := io.StringIO())
    writer.writerows([_COLUMNS, *map(_row, items)])
    # Without the mark, Excel takes UTF-8 for a legacy code page.
    content = codecs.BOM_UTF8 + stream.getvalue().encode(errors="replace")
    write_file(path, content, SUMMARY, overwrite=overwrite)


def _row(item: Mapping[str, Any]) -> list[Any]:
    first = (item.get("delays") or [{}])[0]
    fields = {
        **item,
        "delay_count": len(item["delays"]) if "delays" in item else None,
        "delay_s": first.get("value"),
        "delay_std_s": first.get("std"),
        "notes": " ".join([*item.get("notes", ()), *item["reading"]]),
    }
    return [_cell(fields.get(column)) for column in _COLUMNS]


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return _FORMULA.sub("'", "".join(letter if letter.isprintable() else " " for letter in value))
