"""`realize check`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import realize
from realize._core.summary import Row, labelled
from realize._core.text import json_value, plural
from realize.cli._output import show_json, show_rows

if TYPE_CHECKING:
    from realize.analysis import Classification, Stability

_FAILED = 1
_UNDECIDED = 3


def command(
    file: Annotated[Path, typer.Argument(help="A saved model.", metavar="MODEL")],
    roots: Annotated[
        int, typer.Option(min=0, metavar="N", help="List at most this many roots or pairs.")
    ] = 5,
    norms: Annotated[bool, typer.Option(help="Whether to compute the norms.")] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Check that a model is well-posed and stable, and give its norms.

    The exit status is 0 if it is stable, 1 if it is unstable or not well-posed, 2 for bad input,
    and 3 if stability cannot be decided.
    """
    from realize.analysis import classify, h2_norm, hinf_norm, stability
    from realize.analysis.internal import hinf_text
    from realize.models import as_ddae

    model = as_ddae(realize.load(file))
    kind = classify(model)
    verdict = stability(model) if kind.delay_regular else None
    fields: dict[str, object] = {"file": str(file), "order": model.order, **vars(kind)}
    delays = plural(int((model.delays > 0).sum()), "delay")
    rows = [("Model", f"{file}: {model.outputs}×{model.inputs}, order {model.order}, {delays}")]
    rows += _structure_rows(kind) + ([] if verdict is None else _stability_rows(verdict, roots))
    fields |= _stability_fields(verdict, roots) | {"hinf_norm": None, "h2_norm": None}
    if norms and verdict and model.inputs and model.outputs:
        hinf, h2 = hinf_norm(model), h2_norm(model)
        fields |= {"hinf_norm": vars(hinf), "h2_norm": h2}
        energy = f"{h2:.6g}" if h2 < math.inf else "infinite, since the gain does not roll off."
        rows += [("H∞ norm", hinf_text(hinf)), ("H2 norm", energy)]
    if as_json:
        show_json(json_value(fields))
    else:
        show_rows(rows)
    if verdict is None or not verdict.stable:
        raise typer.Exit(_FAILED if verdict is None or verdict.decided else _UNDECIDED)


def _structure_rows(kind: "Classification") -> list[Row]:
    if not kind.delay_regular:
        return [("Well-posed", f"no. {kind} Look for a missing or repeated equation.")]
    shifted = f", after {plural(kind.shifts, 'shift')}" if kind.shifts else ""
    return [
        ("Well-posed", f"yes: delay-regular, index {kind.index}{shifted}"),
        ("Kind", f"{kind.kind}, {kind.propagation}: {kind.meaning}"),
    ]


def _stability_rows(verdict: "Stability", count: int) -> list[Row]:
    from realize.analysis.internal import root_text

    warnings = [verdict.warning] if verdict.warning else []
    roots = map(root_text, _listed_roots(verdict, count))
    return labelled({"Stability": [verdict.reason], "Warning": warnings, "Roots": roots})


def _stability_fields(verdict: "Stability | None", count: int) -> dict[str, object]:
    names = ["stable", "decided", "strongly_stable", "abscissa", "strong_abscissa"]
    names += ["reason", "warning"]
    if verdict is None:
        return dict.fromkeys(names) | {"stable": False, "roots": []}
    fields = {name: getattr(verdict, name) for name in names}
    return fields | {"roots": [[root.real, root.imag] for root in _listed_roots(verdict, count)]}


def _listed_roots(verdict: "Stability", count: int) -> list[complex]:
    """The rightmost roots, with one for each conjugate pair."""
    return verdict.roots[verdict.roots.imag >= 0][:count].tolist()
