"""Where a quotient's delays and coefficients are proposed.

Once its delays are given, the equation error H·D − N of a quotient is linear in the coefficients.
So least squares gives them a start, and one delay at a time is scanned over all that the grid can
show, by a non-uniform FFT.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize._estimation.delay_grid import (
    DelayGrid,
    longest_dead_time,
    longest_loop_delay,
    weighted_quantile,
)
from realize.fitting._dense import if_finite
from realize.fitting._policy import QUOTIENT_PROPOSALS as POLICY
from realize.fitting._policy import QUOTIENTS
from realize.fitting._problem import Bounds, ResponseProblem
from realize.fitting._quotients._solution import (
    Form,
    QuotientFit,
    householder,
    monomials,
    orthonormal,
)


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
    advanced = [terms * _advanced_data(problem, form, times, e) for e in range(problem.entries)]
    best = None
    for _ in range(passes if len(factors) else 1):
        blocks = []
        for entry, row in enumerate(form.numerators):
            k, j = monomials(row)
            own = echoes[k] * powers[j] * problem.weights[entry]
            rows = np.vstack([own, advanced[entry]]) * weighting
            blocks.append(householder(rows)[0][len(own) :, len(own) :])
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
        if not np.isfinite(x).all() or not (fit := if_finite(QuotientFit, problem, form, x)):
            break
        best = fit if best is None or fit.cost < best.cost else best
        weighting = _normalized(fit.inverse)
    return best


def _advanced_data(problem: ResponseProblem, form: Form, times: Array, entry: int) -> Array:
    """The weighted data of an entry, advanced by its dead time."""
    return problem.target[entry] * np.exp(form.dead_time(times, entry) * problem.s)


def _normalized(weighting: Array) -> Array:
    return weighting / np.abs(weighting).max()


def first_weighting(problem: ResponseProblem, order: int) -> Array:
    """A stand-in for 1/D before anything is known: all poles where the data's energy is."""
    return _normalized((problem.s + problem.typical_omega) ** -order)


def raised_weighting(fit: QuotientFit, order: int) -> Array:
    """1/D of a fit, with more poles up to `order`."""
    return _normalized(first_weighting(fit.problem, order - fit.form.order) * fit.inverse)


class DelayProposer:
    """Proposes delays for a single entry. A proposal holds the loop delays, then the dead time."""

    def __init__(self, problem: ResponseProblem) -> None:
        self.problem = problem
        self._scanners: dict[Bounds, Scanner] = {}

    def from_data(self, form: Form, weighting: Array, hints: Sequence[Array]) -> list[Array]:
        """`hints`, and proposals from several views of the data, since each view can mislead."""
        (loops, dead_time), proposals = form.kind, list(hints)
        dead_times = [np.zeros(0)]
        if dead_time is not None:
            alone = Form(form.order, (), ((form.order,),), (0,), (dead_time,))
            count = POLICY.dead_times_with_loop if loops else POLICY.dead_times
            scanned = self._scan(alone, np.zeros(1), weighting, 0, count)
            dead_times = self.distinct([*scanned, *np.array(self._onsets(dead_time))[:, None]])
        for times in dead_times:
            proposals += self._with_loop_delays(form, times, weighting)
        if len(loops) == 1 and dead_time is not None:
            for ripple in self._ripples(loops[0]):
                proposals += self._scan(form, np.array([ripple, 0]), weighting, 1)
        return self.distinct(proposals)

    def from_fit(self, fit: QuotientFit, weighting: Array) -> list[Array]:
        """The fit's own `times`, and each delay scanned again given the others and `weighting`."""
        proposals, dead_time = [fit.times], fit.form.kind.dead_time
        for loop in range(fit.form.loops):
            proposals += self._scan(fit.form, fit.times, weighting, loop)
        if dead_time is not None:
            # With the denominator known, the output error is linear too.
            rows = self._equation(fit.form, fit.times, weighting)[2]
            scanner, target = self._scanner(dead_time), self.problem.target[0]
            delays = scanner.best_delays(target, rows[:0], rows, POLICY.output_minima)
            proposals += [np.append(fit.times[:-1], delay) for delay in delays]
        return self.distinct(proposals)

    def around(self, fit: QuotientFit) -> list[Array]:
        """The fit's own delays, and each of them a little shorter and longer."""
        steps = np.eye(len(fit.times)) * POLICY.nudge / self.problem.typical_omega
        nearby = (fit.times + sign * step for step in steps for sign in (-1, 1))
        return [fit.times, *(np.clip(times, *np.transpose(fit.form.bounds)) for times in nearby)]

    def _with_loop_delays(self, form: Form, dead_time: Array, weighting: Array) -> list[Array]:
        """Proposals that add the loop delays to `dead_time`, one scan at a time."""
        proposals = [dead_time]
        for loop in range(form.loops):
            fewer = replace(
                form,
                echoes=form.echoes[: loop + 1],
                bounds=form.bounds[: loop + 1] + form.bounds[form.loops :],
                numerators=(form.numerators[0][: loop + 2],),
            )
            count = POLICY.minima if loop else POLICY.first_loop_delays
            proposals = [
                times
                for known in proposals[: POLICY.kept_starts]
                for times in self._scan(fewer, np.insert(known, loop, 0), weighting, loop, count)
            ]
        return proposals

    def distinct(self, proposals: Iterable[Array], gap: float = POLICY.same_start) -> list[Array]:
        """Without those whose delays all lie within `gap` radians of an earlier proposal's."""
        kept: list[Array] = []
        for times in proposals:
            distances = (np.abs(times - other) * self.problem.typical_omega for other in kept)
            if not any((distance < gap).all() for distance in distances):
                kept.append(times)
        return kept

    def _scanner(self, bounds: Bounds, in_loop: bool = False) -> "Scanner":
        if in_loop and bounds[1] == np.inf:
            bounds = (bounds[0], bounds[0] + self._longest_loop_delay)
        return self._scanners.setdefault(bounds, Scanner(self.problem, bounds))

    @cached_property
    def _longest_loop_delay(self) -> float:
        return longest_loop_delay(self.problem.omega, self.problem.target)

    def _equation(self, form: Form, times: Array, weighting: Array) -> tuple[Array, ...]:
        """The rows H·D and N of the equation error, with the factor k of each."""
        problem = self.problem
        echoes, powers = problem.shifts(times[: form.loops]), problem.powers(form.order)
        k, j = monomials((form.order, *form.echoes))
        left = echoes[k] * powers[j] * (_advanced_data(problem, form, times, 0) * weighting)
        m, i = monomials(form.numerators[0])
        return left, k, echoes[m] * powers[i] * (problem.weights[0] * weighting), m

    def _scan(
        self, form: Form, times: Array, weighting: Array, which: int, count: int = POLICY.minima
    ) -> list[Array]:
        """Copies of `times` in which number `which` is at the best minima of a global scan."""
        base = times.copy()
        base[which] = 0
        left, k, right, m = self._equation(form, base, weighting)
        data = _advanced_data(self.problem, form, base, 0)
        if which < form.loops:
            target, others = _split(left[k == 0], data)
            still = np.vstack([others, left[(k > 0) & (k != which + 1)], right[m != which + 1]])
            moving = np.vstack([left[k == which + 1], right[m == which + 1]])
        else:
            target, still = _split(left, data)
            moving = right
        scanner = self._scanner(form.bounds[which], in_loop=which < form.loops)
        delays = scanner.best_delays(target, still, moving, count)
        return [np.where(np.arange(len(times)) == which, delay, times) for delay in delays]

    def _onsets(self, bounds: Bounds) -> list[float]:
        """Where the impulse response jumps. Flattening the magnitude sharpens the jumps."""
        if bounds[0] == bounds[1]:
            return [bounds[0]]
        problem = self.problem
        flattened = problem.target[0] * (problem.s + problem.typical_omega)
        return self._scanner(bounds).peaks(flattened * np.gradient(problem.omega), POLICY.onsets)

    def _ripples(self, bounds: Bounds) -> list[float]:
        """Loop delays that show as a ripple of the magnitude, which no dead time changes."""
        problem = self.problem
        sizes, magnitude = np.abs(problem.target[0]), np.abs(problem.values[0])
        logs = np.log(magnitude + POLICY.ripple_floor * magnitude.max())
        positions = np.linspace(-1, 1, len(logs))
        trend = np.polynomial.legendre.legvander(positions, POLICY.ripple_trend).T * sizes
        moving = problem.powers(1) * first_weighting(problem, 1) * sizes
        scanner = self._scanner(bounds, in_loop=True)
        return scanner.best_delays(logs * sizes + 0j, trend + 0j, moving, POLICY.ripples)


class Scanner:
    """Scans the delays within `bounds` that the grid of `problem` can show.

    A wide logarithmic grid shows more delays than one scan can hold. Long ones are then looked
    for among the low frequencies alone, where a coarser step will do.
    """

    def __init__(self, problem: ResponseProblem, bounds: Bounds) -> None:
        self._problem, self._bounds = problem, bounds

    @cached_property
    def _levels(self) -> list[tuple[int, DelayGrid]]:
        """Grids over successive ranges of delay, each with the number of samples it uses."""
        omega, (first, last) = self._problem.omega, self._bounds
        if not np.isfinite(last):
            last = first + longest_dead_time(omega)
        top = weighted_quantile(omega, self._problem.energy, POLICY.energy)
        top = max(top, omega[min(POLICY.least_samples, len(omega) - 1)])
        # Far from 0 Hz the numerator sets the carrier's phase, and the bandwidth sets the step.
        phase_step, count = np.pi / POLICY.steps_per_half_turn, len(omega)
        step = phase_step / min(top, POLICY.bandwidths * np.ptp(omega))
        has_low_end = np.median(omega) < POLICY.low_end * omega[-1]
        length = POLICY.most_delays * (1 if has_low_end else POLICY.without_low_end)
        levels: list[tuple[int, DelayGrid]] = []
        while len(levels) < POLICY.most_levels and count >= 3:
            end = min(last, first + step * length)
            levels.append((count, DelayGrid.over(omega[:count], first, end, step)))
            if end == last:
                break
            first, step = end, POLICY.level_ratio * step
            count = int(np.searchsorted(omega, phase_step / step))
        return levels

    def best_delays(self, target: Array, fixed: Array, shifted: Array, count: int) -> list[float]:
        """The deepest minima over τ of ‖target − a·fixed − b·shifted·e^(−sτ)‖, for real a and b."""
        if self._bounds[0] == self._bounds[1]:
            return [self._bounds[0]]
        found: list[float] = []
        for samples, grid in self._levels:
            if 2 * samples > len(fixed) + len(shifted) + 1:
                gains = _gains(grid, target[:samples], fixed[:, :samples], shifted[:, :samples])
                found += grid.peak_delays(gains, 1 if found else count)
        return found or [self._bounds[0]]

    def peaks(self, series: Array, count: int) -> list[float]:
        """The highest peaks of the envelope of the impulse response of `series`."""
        samples, grid = self._levels[0]
        return grid.peak_delays(np.abs(grid.sums(series[:samples, None])[:, 0]), count)


def _complex_basis(rows: Array) -> Array:
    return np.ascontiguousarray(orthonormal(rows)[0].T).view(complex) if len(rows) else rows


def _split(rows: Array, data: Array) -> tuple[Array, Array]:
    """The data as a target, and the other directions of `rows`, so that D cannot vanish."""
    basis = _complex_basis(rows).view(float)
    rotation = np.linalg.qr((basis @ data.view(float))[:, None], mode="complete")[0].T
    rotated = np.ascontiguousarray(rotation @ basis).view(complex)
    return rotated[0], rotated[1:]


def _gains(grid: DelayGrid, target: Array, fixed: Array, shifted: Array) -> Array:
    """How much of the target's square the shifted rows explain, beyond what the fixed ones do.

    A shift leaves the rows orthonormal, so only their products with the others depend on τ.
    """
    still, moving = _complex_basis(fixed), _complex_basis(shifted)
    rest = target - (still.conj() @ target).real @ still
    products = np.vstack([rest[None], still])[:, None] * moving.conj()
    sums = grid.sums(products.reshape(-1, len(target)).T).real.reshape(-1, *products.shape[:2])
    slopes, overlaps = sums[:, 0], sums[:, 1:]
    gains = (slopes**2).sum(axis=1)
    close = np.flatnonzero((overlaps**2).sum(axis=(1, 2)) > POLICY.least_overlap)
    grams = (1 + 1e-6) * np.eye(len(moving)) - overlaps[close].transpose(0, 2, 1) @ overlaps[close]
    steps = np.linalg.solve(grams, slopes[close, :, None])[..., 0]
    gains[close] = (steps * slopes[close]).sum(axis=1)
    return gains
