"""A fit as one HTML page that needs no other file."""

import re
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import jinja2

from realize._core.files import PathLike, write_file
from realize._estimation.selection import table_cells
from realize.errors import InputError
from realize.fitting import FitResult
from realize.fitting.internal import repeating_call
from realize.formats.internal import REPORT, model_bytes, report_target
from realize.models import DDAE, StructuredModel
from realize.report._cards import cards, delay_table, details
from realize.report._figures import data_address, sections
from realize.report._plots._subject import fitted_records

_LARGEST_ATTACHMENT = 3_000_000
_LIBRARIES = ("realize", "numpy", "scipy")
# Controls, and the halves of surrogate pairs that stand for undecodable bytes in file names.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def write_report(
    result: FitResult,
    path: PathLike,
    *,
    title: str | None = None,
    repeat: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML page with the verdict, plots, warnings and the model itself.

    The page has no script and loads nothing, so it can be sent on as it is.

    Parameters
    ----------
    result : FitResult
        What `realize.fit` returned, for a frequency response or for time records.
    path : str or path-like
        It must end in ``.html`` or ``.htm``.
    title : str, optional
        Such as the name of the measurement.
    repeat : str, optional
        The command or code that made the fit. By default the page has the call of `realize.fit`
        with all its options.
    overwrite : bool
        Replace a file that is not an earlier report.
    """
    if not isinstance(result, FitResult):
        raise InputError(
            f"A {type(result).__name__} is no fit. Call write_report(result, path) with what "
            "realize.fit returns."
        )
    if not isinstance(result.model, DDAE | StructuredModel):
        raise InputError(
            "The report needs a linear model, and this estimate is of a nonlinear one. Print the "
            "result for its figures, and pass greybox.linearize(result, u) to plots such as "
            "plot_bode."
        )
    target = report_target(path, overwrite=overwrite)
    write_file(target, page(result, title, repeat), REPORT, overwrite=overwrite)


def page(result: FitResult, title: str | None, repeat: str | None) -> bytes:
    """The content that `write_report` writes."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    parts: list[Any] = fitted_records(result) or [result.data]
    model = model_bytes(result.model)
    text = template.render(
        title=title or ("Delay model" if result.delays else "Fitted model"),
        data=[repr(part).partition(": ")[2].removesuffix(">") for part in parts],
        reading=list(dict.fromkeys(note for part in parts for note in part.notes)),
        cards=cards(result),
        delays=delay_table(result),
        details=details(result),
        sections=sections(result),
        candidates=table_cells(result.candidates),
        criterion=result.candidates.criterion,
        notes=result.notes,
        repeat=repeat or repeating_call(result),
        model=len(model) <= _LARGEST_ATTACHMENT and data_address("application/json", model),
        versions=", ".join(f"{name} {version(name)}" for name in _LIBRARIES),
    )
    return _UNPRINTABLE.sub("\ufffd", text).encode()
