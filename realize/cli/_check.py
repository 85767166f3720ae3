"""`realize check`."""

import math
from typing import Annotated

import typer

import realize
from realize._core.summary import labelled
from realize._core.text import json_value, plural
from realize.cli._flags import AsJson, ModelFile, flag
from realize.cli._output import show_json, show_rows

_FAILED = 1
_UNDECIDED = 3
_VERDICT_FIELDS = ["stable", "decided", "strongly_stable", "abscissa", "strong_abscissa"]
_VERDICT_FIELDS += ["reason", "warning"]


def command(
    file: ModelFile,
    roots: Annotated[int, flag("N", "List at most this many roots or pairs.", min=0)] = 5,
    norms: Annotated[bool, typer.Option(help="Whether to compute the norms.")] = True,
    as_json: AsJson = False,
) -> None:
    """Check that a model is well-posed and stable, and give its norms.

    The exit status is 0 if it is stable, 1 if it is unstable or not well-posed, 2 for bad input,
    and 3 if stability cannot be decided.
    """
    from realize.analysis import classify, h2_norm, hinf_norm, stability
    from realize.analysis.internal import hinf_text, root_text
    from realize.models import as_ddae

    model = as_ddae(realize.load(file))
    kind = classify(model)
    verdict = stability(model) if kind.delay_regular else None
    fields: dict[str, object] = {"file": str(file), "order": model.order, **vars(kind)}
    delays = plural(int((model.delays > 0).sum()), "delay")
    rows = [("Model", f"{file}: {model.outputs}×{model.inputs}, order {model.order}, {delays}")]
    fields |= dict.fromkeys([*_VERDICT_FIELDS, "roots", "hinf_norm", "h2_norm"])
    if verdict is None:
        fields |= {"stable": False, "roots": []}
        rows.append(("Well-posed", f"no. {kind} Look for a missing or repeated equation."))
    else:
        # The rightmost roots, with one for each conjugate pair.
        listed = verdict.roots[verdict.roots.imag >= 0][:roots].tolist()
        fields |= {name: getattr(verdict, name) for name in _VERDICT_FIELDS}
        fields["roots"] = [[root.real, root.imag] for root in listed]
        shifted = f", after {plural(kind.shifts, 'shift')}" if kind.shifts else ""
        rows.append(("Well-posed", f"yes: delay-regular, index {kind.index}{shifted}"))
        rows.append(("Kind", f"{kind.kind}, {kind.propagation}: {kind.meaning}"))
        rows.append(("Stability", verdict.reason))
        warnings = [verdict.warning] if verdict.warning else []
        rows += labelled({"Warning": warnings, "Roots": map(root_text, listed)})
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
