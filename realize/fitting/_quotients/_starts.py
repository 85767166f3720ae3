"""Starting points for a quotient, from linear least squares on its equation error."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize._estimation.delay_grid import alias_period, nyquist_delay
from realize.fitting._delay_range import echo_reach
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._form import Bounds, Form, monomials
from realize.fitting._quotients._rows import orthonormal, triangle_of
from realize.fitting._quotients._scan import Scanner
from realize.fitting._quotients._solution import QuotientFit


def _advanced(problem: ResponseProblem, form: Form, times: Array, entry: int) -> Array:
    """The weighted data of an entry, without its dead time."""
    number = form.dead_time_of[entry]
    lead = 0 if number < 0 else times[form.loops + number]
    return problem.target[entry] * np.exp(lead * problem.s)


def linearized(
    problem: ResponseProblem, form: Form, times: Array, weighting: Array, passes: int = 3
) -> QuotientFit | None:
    """Sanathanan and Koerner's iteration: minimise ‖(H·D − N) · weighting‖, then weight by 1/D."""
    echoes, powers = problem.shifts(times[: form.loops]), problem.powers(form.order)
    factors, degrees = form.denominator
    terms = np.vstack([echoes[factors] * powers[degrees], powers[-1:]])
    advanced = [terms * _advanced(problem, form, times, e) for e in range(problem.entries)]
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


@dataclass
class DelayFinder:
    """Scans for the delays of a single entry."""

    problem: ResponseProblem
    _scanners: dict[Bounds, Scanner] = field(default_factory=dict)

    def _scanner(self, bounds: Bounds, in_loop: bool = False) -> Scanner:
        if in_loop and bounds[1] == np.inf:
            bounds = (bounds[0], bounds[0] + self._loop_reach)
        return self._scanners.setdefault(bounds, Scanner(self.problem, bounds))

    @cached_property
    def _loop_reach(self) -> float:
        """Near the alias period, a loop delay would act as a lead and fit what no loop can."""
        if alias_period(self.problem.omega) is None:
            return np.inf
        return max(echo_reach(self.problem, 0.0), nyquist_delay(self.problem.omega))

    def _equation(self, form: Form, times: Array, weighting: Array) -> tuple[Array, ...]:
        """The rows H·D and N of the equation error, with the factor k of each."""
        problem = self.problem
        echoes, powers = problem.shifts(times[: form.loops]), problem.powers(form.order)
        k, j = monomials((form.order, *form.echoes))
        left = echoes[k] * powers[j] * (_advanced(problem, form, times, 0) * weighting)
        m, i = monomials(form.numerators[0])
        return left, k, echoes[m] * powers[i] * (problem.weights[0] * weighting), m

    @staticmethod
    def _split(rows: Array, data: Array) -> tuple[Array, Array]:
        """The data as a target, and the other directions of `rows`, so that D cannot vanish."""
        basis = np.ascontiguousarray(orthonormal(rows)[0].T)
        toward = basis @ data.view(float)
        rotation = np.linalg.qr(toward[:, None], mode="complete")[0].T
        rotated = np.ascontiguousarray(rotation @ basis).view(complex)
        return rotated[0], rotated[1:]

    def rescanned(
        self, form: Form, times: Array, weighting: Array, which: int, count: int
    ) -> list[Array]:
        """Copies of `times` in which number `which` is at the best minima of a global scan."""
        base = times.copy()
        base[which] = 0
        left, k, right, m = self._equation(form, base, weighting)
        data = _advanced(self.problem, form, base, 0)
        if which < form.loops:
            target, others = self._split(left[k == 0], data)
            still = np.vstack([others, left[(k > 0) & (k != which + 1)], right[m != which + 1]])
            moving = np.vstack([left[k == which + 1], right[m == which + 1]])
        else:
            target, still = self._split(left, data)
            moving = right
        delays = self._scanner(form.bounds[which], which < form.loops).best_delays(
            target, still, moving, count
        )
        return [np.where(np.arange(len(times)) == which, delay, times) for delay in delays]

    def dead_times_behind(self, fit: QuotientFit, count: int) -> list[float]:
        """The best dead times for the output error, given the denominator of `fit`."""
        rows = self._equation(fit.form, fit.times, raised_weighting(fit, fit.form.order))[2]
        scanner = self._scanner(fit.form.bounds[-1])
        return scanner.best_delays(self.problem.target[0], rows[:0], rows, count)

    def onsets(self, bounds: Bounds, count: int) -> list[float]:
        """Where the impulse response jumps. Flattening the magnitude sharpens the jumps."""
        if bounds[0] == bounds[1]:
            return [bounds[0]]
        problem = self.problem
        flattened = problem.target[0] * (problem.s + problem.typical_omega)
        return self._scanner(bounds).peaks(flattened * np.gradient(problem.omega), count)

    def ripples(self, bounds: Bounds, count: int) -> list[float]:
        """Loop delays that show as a ripple of the magnitude, which no dead time changes."""
        problem = self.problem
        sizes = np.abs(problem.target[0])
        logs = np.log(np.abs(problem.values[0]) + 1e-3 * np.abs(problem.values[0]).max())
        trend = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(logs)), 4).T * sizes
        moving = problem.powers(1) * first_weighting(problem, 1) * sizes
        scanner = self._scanner(bounds, in_loop=True)
        return scanner.best_delays(logs * sizes + 0j, trend + 0j, moving, count)
