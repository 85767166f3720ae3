"""Whether the data leads its input, as after too much de-embedding. No causal model can do that."""

from dataclasses import replace

import numpy as np

from realize._core.arrays import Array
from realize._core.text import engineering
from realize.fitting._candidate import Candidate
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._search import QuotientSearch
from realize.fitting._quotients._starts import DelayFinder
from realize.fitting._ranking import Goal

# Only entries with this share of the squared response are examined.
_LEAST_SHARE = 0.1
# In radians at the top of the band. A smaller lead cannot be told from a zero beyond it.
_LEAST_PHASE = 0.3
# The lead must also be this many standard errors.
_SIGNIFICANCE = 5.0
# The leading model's squared error over the winner's: if it is no larger in size, and in any case.
_AS_GOOD, _FAR_BETTER = 1.1, 0.1
_MOST_ORDER, _MOST_SAMPLES = 4, 400


def lead_note(winner: Candidate) -> str | None:
    """A note if a small model with a negative dead time explains an entry as well as `winner`."""
    problem = winner.problem
    shares = np.linalg.norm(problem.target, axis=1) ** 2
    lags = np.where(shares > _LEAST_SHARE, _mean_group_delays(problem), np.inf)
    entry = int(lags.argmin())
    if lags[entry] > 0:
        return None
    part = problem.part(np.array([entry]))
    # Delayed by more than any lead, the data has an ordinary dead time.
    padding = 4 / part.typical_omega - 2 * lags[entry]
    delayed = replace(part, values=part.values * np.exp(-padding * part.s))
    thinned = delayed.part(samples=slice(None, None, max(len(part.omega) // _MOST_SAMPLES, 1)))
    goal = Goal()
    fits = QuotientSearch(DelayFinder(thinned), goal, (), (0.0, 2 * padding)).run(_MOST_ORDER)
    if not fits:
        return None
    fit = goal.best(fits).polished(delayed)
    if not (found := fit.delays()):
        return None
    lead = padding - found[0].value
    cost = np.linalg.norm(winner.residual[entry]) ** 2 / shares[entry]
    is_as_good = (
        fit.cost <= _AS_GOOD * cost + 1e-16 and fit.parameter_count <= winner.parameter_count
    )
    explains = is_as_good or fit.cost < _FAR_BETTER * cost
    if not explains or lead < max(_SIGNIFICANCE * found[0].std, _LEAST_PHASE):
        return None
    seconds = lead / problem.omega_unit
    return (
        f"The data leads its input by {engineering(seconds, 's')}, which no causal system does. "
        "De-embed that much less, check the sign of the phase, or multiply the data by "
        f"exp(−s·{seconds:.4g}) and fit again."
    )


def _mean_group_delays(problem: ResponseProblem) -> Array:
    """Of each entry, averaged with its energy."""
    turns = problem.target[:, 1:] * problem.target[:, :-1].conj()
    totals = np.abs(turns) @ np.diff(problem.omega)
    return -(np.abs(turns) * np.angle(turns)).sum(axis=1) / np.where(totals > 0, totals, 1)
