"""Starting points for a quotient, from linear least squares on its equation error."""

import numpy as np

from realize._core.arrays import Array
from realize.fitting._policy import QUOTIENTS
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._form import Form, monomials
from realize.fitting._quotients._qr import triangle_of
from realize.fitting._quotients._solution import QuotientFit


def advanced_data(problem: ResponseProblem, form: Form, times: Array, entry: int) -> Array:
    """The weighted data of an entry, advanced by its dead time."""
    number = form.dead_time_of[entry]
    lead = 0 if number < 0 else times[form.loops + number]
    return problem.target[entry] * np.exp(lead * problem.s)


def linear_start(
    problem: ResponseProblem,
    form: Form,
    times: Array,
    weighting: Array,
    passes: int = QUOTIENTS.passes,
) -> QuotientFit | None:
    """Sanathanan and Koerner's iteration: minimise ‖(H·D − N) · weighting‖, then weight by 1/D."""
    echoes, powers = problem.shifts(times[: form.loops]), problem.powers(form.order)
    factors, degrees = form.denominator
    terms = np.vstack([echoes[factors] * powers[degrees], powers[-1:]])
    advanced = [terms * advanced_data(problem, form, times, e) for e in range(problem.entries)]
    best = None
    for _ in range(passes if len(factors) else 1):
        blocks = []
        for entry, row in enumerate(form.numerators):
            k, j = monomials(row)
            own = echoes[k] * powers[j] * problem.weights[entry]
            rows = np.vstack([own, advanced[entry]]) * weighting
            blocks.append(triangle_of(rows)[len(own) :, len(own) :])
        system = np.vstack(blocks)
        # Fixing the mean of D rather than its top coefficient keeps noise from shrinking D.
        mean = (terms * weighting).real @ problem.energy
        scale = np.linalg.norm(system, axis=0) + 1e-300
        stacked = np.vstack([system / scale, mean / scale / (np.linalg.norm(mean / scale) or 1)])
        if not np.isfinite(stacked).all():
            break
        solution = np.linalg.lstsq(stacked, np.eye(1, len(stacked), len(stacked) - 1)[0])[0] / scale
        with np.errstate(all="ignore"):
            x = np.concatenate([solution[:-1] / solution[-1], times])
            fit = QuotientFit(problem, form, x) if np.isfinite(x).all() else None
            if fit is None or not np.isfinite(fit.cost):
                break
        best = fit if best is None or fit.cost < best.cost else best
        weighting = _normalized(fit.inverse)
    return best


def _normalized(weighting: Array) -> Array:
    return weighting / np.abs(weighting).max()


def first_weighting(problem: ResponseProblem, order: int) -> Array:
    """A stand-in for 1/D before anything is known: all poles where the data's energy is."""
    return _normalized((problem.s + problem.typical_omega) ** -order)


def raised_weighting(fit: QuotientFit, order: int) -> Array:
    """1/D of a fit, with more poles up to `order`."""
    return _normalized(first_weighting(fit.problem, order - fit.form.order) * fit.inverse)
