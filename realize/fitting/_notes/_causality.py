"""Data whose phase rises with frequency: it leads its input, or its phase has the wrong sign."""

from dataclasses import replace

import numpy as np

from realize._core.notes import Note
from realize._core.text import engineering
from realize.fitting._candidate import Candidate
from realize.fitting._lft._search import LftSearch
from realize.fitting._policy import EVIDENCE, NOTES
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal
from realize.models import Parameter


def causality_note(winner: Candidate) -> Note | None:
    """A note if a small model of the shifted or the conjugate data is as good as `winner`."""
    problem = winner.problem
    shares = np.linalg.norm(problem.target, axis=1) ** 2
    turns = problem.target[:, 1:] * problem.target[:, :-1].conj()
    totals = np.abs(turns) @ np.diff(problem.omega)
    group_delays = -(np.abs(turns) * np.angle(turns)).sum(axis=1) / np.where(totals > 0, totals, 1)
    lags = np.where(shares > NOTES.lead_share, group_delays, np.inf)
    if lags[entry := int(lags.argmin())] > 0:
        return None
    part, cost = problem.entry(entry), np.linalg.norm(winner.residual[entry]) ** 2 / shares[entry]

    def explains(fit: Candidate) -> bool:
        # A short lead, like a short delay, may only stand in for a few states.
        saved = EVIDENCE.stand_in if fit is shifted and winner.counts_as_stable else 0
        is_smaller = fit.parameter_count + saved <= winner.parameter_count
        is_as_good = is_smaller and fit.cost <= NOTES.lead_cost * cost + 1e-16
        return is_as_good or fit.cost < NOTES.clear_lead_cost * cost

    # Delayed by more than any lead, the data has an ordinary dead time.
    padding = NOTES.lead_padding / part.typical_omega - 2 * lags[entry]
    shifted = _dead_time_fit(replace(part, values=part.values * np.exp(-padding * part.s)), padding)
    mirrored = _dead_time_fit(replace(part, values=part.values.conj()), padding)
    fits = [fit for fit in (shifted, mirrored) if fit and explains(fit) and fit.counts_as_stable]
    if not fits:
        return None
    best = Goal().best(fits)
    if best is mirrored and best.order:
        return Note(
            "phase_sign",
            "The phase has the wrong sign: the complex conjugate of the data is the response of a "
            "small, stable system. The data may follow the convention exp(−iωt). Conjugate it, and "
            "fit again.",
        )
    if shifted is None or not (found := shifted.delays()):
        return None
    if (lead := padding - found[0].value) < max(NOTES.lead_sigmas * found[0].std, NOTES.least_lead):
        return None
    seconds = lead / problem.omega_unit
    return Note(
        "data_leads",
        f"The data leads its input by {engineering(seconds, 's')}, which no causal system does. "
        "De-embed that much less, check the sign of the phase, or multiply the data by "
        f"exp(−s·{seconds:.4g}) and fit again.",
    )


def _dead_time_fit(problem: ResponseProblem, typical: float) -> Candidate | None:
    """The best small model with a dead time of up to twice the `typical` one."""
    stride = max(len(problem.omega) // NOTES.lead_samples, 1)
    goal = Goal("dead_time", delays=(Parameter("delay", None, (0.0, 2 * typical), True),))
    thinned = problem.part(samples=slice(None, None, stride))
    fits = LftSearch(thinned, goal, NOTES.lead_effort).run()
    return goal.best(fits).polish(problem) if fits else None
