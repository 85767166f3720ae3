"""The Loewner route from time records: chapter 8 of Unger's thesis, with a final refinement.

The response is estimated by least squares, and `fitting` realizes it and finds the delays. That
model is then refined on the records themselves, whose transients the estimate had to leave out.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from realize._core.text import plural, span
from realize._estimation.stages import Stage
from realize.analysis import Stability
from realize.errors import FitError, RealizeError
from realize.fitting.internal import stability_stage
from realize.measurements import FrequencyResponse, TimeRecord
from realize.records._compare import stepped_error
from realize.records._policy import RecordOptions
from realize.records._preparation import prepare
from realize.records._result import FittedModel
from realize.records._selection import Choice
from realize.records._state_space._search import StateSpaceSearch, first_nuisances
from realize.spectra import estimate_response
from realize.spectra.internal import IntersampleLike

_LEAST_LINES = 3  # As in any fit of a response.


def loewner_model(
    records: list[TimeRecord], options: RecordOptions, intersample: IntersampleLike
) -> FittedModel:
    """The refined realization, with its stages up to the refinement."""
    data, excerpt, notes = prepare(records, intersample)
    response = _estimated_response(data.records, intersample)
    choice = Choice("Refinement on the records", options)
    search = StateSpaceSearch(options, choice, first_nuisances(excerpt, options), np.inf)
    realized = search.fit_response(response)
    # A dense realization can sit in a minimum that a small one, grown on the records, passes by.
    smaller = [each for each in realized.alternatives if each.structure == realized.structure]
    refined = [
        (fit, each) for each in (realized, *smaller[:1]) if (fit := search.from_result(each))
    ]
    if not refined:
        raise FitError("The Loewner realization overflows on the record. Use method='auto'.")
    for fit, _ in refined:
        choice.add(fit.candidate)
    best, source = min(refined, key=lambda pair: search.score(pair[0]))
    fitted = search.finish(best, data)
    text = (
        "Least squares on the records ends with "
        f"{plural(fitted.model.order, 'state')} and "
        f"{plural(fitted.candidate.parameter_count, 'parameter')}."
    )
    # The checks are repeated on the refined model.
    kept = (stage for stage in source.stages if stage.name not in ("stability", "simulation"))
    stages = _estimate_stage(response), *kept, Stage("refinement", text, fitted.error)
    rows = choice.rows(best.candidate)
    rows += [replace(row, group="Realizations of the response") for row in realized.candidates]
    return replace(fitted, notes=notes, rows=rows, stages=stages)


def with_checks(fitted: FittedModel, verdict: Stability | None) -> tuple[Stage, ...]:
    """The stages of `fitted`, if it has any, and then those of stability and simulation."""
    if not fitted.stages:
        return ()
    try:
        error = stepped_error(fitted)
        text = "The response to the recorded inputs is compared with the recorded outputs."
        simulation = Stage("simulation", text, error)
    except RealizeError as failure:
        simulation = Stage("simulation", f"It failed. {failure}")
    return *fitted.stages, stability_stage(verdict), simulation


def _estimated_response(
    records: Sequence[TimeRecord], intersample: IntersampleLike
) -> FrequencyResponse:
    needs = "The Loewner method needs an estimate of the response, and method='auto' does not."
    try:
        response = estimate_response(records, intersample=intersample)
    except RealizeError as failure:
        raise FitError(f"{needs} {failure}") from failure
    if len(response) < _LEAST_LINES:
        raise FitError(f"{needs} Excite {_LEAST_LINES} frequencies at least, and better 10.")
    return response


def _estimate_stage(response: FrequencyResponse) -> Stage:
    """Its error is the estimate's own standard error."""
    texts = [f"The response is estimated at {len(response)} frequencies {span(response.hz, 'Hz')}."]
    texts += [
        note.split(". ")[0].rstrip(".") + "." for note in response.notes if note.code == "method"
    ]
    error = np.linalg.norm(np.asarray(response.uncertainty)) / np.linalg.norm(response.values)
    return Stage("estimate", " ".join(dict.fromkeys(texts)), float(error))
