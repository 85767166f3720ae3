"""A passive model close to the data, changed as little in form as will do."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from realize.analysis import Passivity, passivity
from realize.errors import AnalysisError, FitError
from realize.fitting._passive._readout import Readout, transposed
from realize.fitting._passive._relations import with_related_delays
from realize.fitting._passive._sections import extended
from realize.fitting._passive._solve import Solution, solve
from realize.fitting._passive._target import Target
from realize.models import DDAE

_STAGES = 5
# More poles are kept if they lower the error by this factor, and tried again if nearly so.
_WORTHWHILE, _PROMISING = 0.93, 0.98


class Repair(NamedTuple):
    model: DDAE
    verdict: Passivity
    added_parameters: int
    largest_move: float  # Of a delay.


def enforce(
    model: DDAE,
    target: Target,
    enough: float,
    *,
    keep_form: bool,
    keep_order: bool,
    keep_delays: bool,
) -> Repair:
    """Change residues and feedthroughs; while the error exceeds `enough`, delays and poles too.

    With `keep_form`, only C and D change. Raises `FitError` if no passive model is found.
    """
    # Fits keep their residues in B if that takes fewer states.
    is_transposed = len(model.B.values) > len(model.C.values) and not keep_form
    if is_transposed:
        model, target = transposed(model), target.transposed()
    best, move, poles = None, 0.0, 0
    related = None if keep_form or keep_delays else with_related_delays(model, target)
    if related is not None:
        with suppress(FitError, AnalysisError):
            best, move = solve(_readout(related[0], target), target), related[1]
    try:
        # The delays as fitted are given up as soon as they are sure to cost more.
        ceiling = np.inf if best is None else max(enough, best.error / _WORTHWHILE)
        best, move = solve(_readout(model, target), target, ceiling=ceiling), 0.0
    except FitError:
        if best is None:
            raise
    own = len(Readout.of(related[0] if related and move else model))
    if not (keep_form or keep_order):
        best, poles = _with_more_poles(best, target, enough)
    passive = transposed(best.model) if is_transposed else best.model
    verdict = best.verdict if target.is_scattering else passivity(best.model, kind=target.kind)
    return Repair(passive, verdict, len(best.readout) - own + poles, move)


def _readout(model: DDAE, target: Target) -> Readout:
    readout, ports = Readout.of(model), np.arange(model.inputs)
    if target.is_scattering:
        return readout
    # Without a constant term, the real part of an immittance cannot outweigh delayed paths.
    return readout.with_places(
        np.full(len(ports), np.argmin(model.delays)), ports, model.size + ports
    )


def _with_more_poles(best: Solution, target: Target, enough: float) -> tuple[Solution, int]:
    latest, kept, poles = best, 0, 0
    for stage in range(_STAGES):
        if best.error <= enough or latest.cuts is None or not latest.costs.any():
            break
        readout, more = extended(latest.readout, latest.cuts, latest.costs, target.omega, stage)
        before, poles = latest.error, poles + more
        try:
            latest = solve(readout, target, known=latest.cuts)
        except FitError:
            break
        if latest.error <= max(enough, _WORTHWHILE * best.error):
            best, kept = latest, poles
        elif latest.error > (_PROMISING if stage else 0.995) * before:
            break
    return best, kept
