"""The models from which a search grows, for what no score test can see.

A score test is local. A dead time, or a loop whose gain is near 1, changes the response too much
for it. So a dead time starts at the first arrival, and both start from Levy's equation error.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import schur
from scipy.ndimage import uniform_filter1d

from realize._core.arrays import Array
from realize._estimation.delay_grid import (
    DelayGrid,
    highest_peaks,
    nyquist_delay,
    spacing,
)
from realize.fitting._lft._model import PORTS, STATES, Lft
from realize.fitting._lft._proposals import delay_scan, orthonormalizer, regression
from realize.fitting._lft._restriction import Restriction
from realize.fitting._lft._solution import LftFit
from realize.fitting._policy import LFT_PROPOSALS as POLICY
from realize.fitting._problem import UNBOUNDED, Bounds, ResponseProblem


def empty_models(
    problem: ResponseProblem, ranges: list[Bounds], hints: Sequence[float]
) -> Iterator[Lft]:
    """Models with no dead time, with one, and with one for each input or output.

    A dead time starts at the first arrival within each of the `ranges`, and at the `hints`.
    """
    radian, (rows, columns) = 1 / problem.envelope_omega, np.indices(problem.shape)
    least, everywhere = POLICY.least_dead_time * radian, np.ones((1, *problem.shape), bool)
    yield Lft.zero(np.zeros(0), everywhere[:0])
    for bounds in ranges:
        times, powers = _impulse_powers(problem, bounds)
        first = _first_peak(times, powers.sum(axis=0)) - POLICY.onset_lead * radian
        is_new = all(abs(hint - first) > least for hint in hints)
        for time in [*hints, *[first] * (is_new and (first > least / 2 or bounds != UNBOUNDED))]:
            yield Lft.zero(np.clip([time], *bounds), everywhere)
        for ports in (each for each in (columns, rows) if each.any()):
            masks = ports == np.unique(ports)[:, None, None]
            arrivals = np.array([_first_peak(times, mask.ravel() @ powers) for mask in masks])
            if np.ptp(arrivals) > least:
                is_late = arrivals > least
                yield Lft.zero(arrivals[is_late] - POLICY.onset_lead * radian, masks[is_late])


def _impulse_powers(problem: ResponseProblem, bounds: Bounds) -> tuple[Array, Array]:
    """Times, and each entry's squared envelope of the impulse response, equalized over the band."""
    omega, power = problem.omega, (np.abs(problem.values) ** 2).mean(axis=0)
    trend = uniform_filter1d(power, max(len(omega) // POLICY.trend_parts, 1), mode="constant")
    window = np.sin(np.pi * (omega - omega[0]) / np.ptp(omega)) ** 2 * spacing(omega)
    equalized = problem.values * (problem.weights > 0) * window / np.sqrt(np.abs(trend) + 1e-300)
    lobe, span = 2 * np.pi / np.ptp(omega), nyquist_delay(omega, weights=window)
    span = min(np.ptp(bounds) + lobe if bounds[1] < np.inf else span, POLICY.most_delays * lobe)
    grid = DelayGrid.over(omega, bounds[0] - lobe, bounds[0] + span, POLICY.step / 2)
    return grid.delays, np.abs(grid.sums(equalized.T)).T ** 2


def _first_peak(times: Array, power: Array) -> float:
    peaks = highest_peaks(power, len(power))
    return float(times[peaks[power[peaks] >= POLICY.first_peak * power.max()].min()])


@dataclass(frozen=True)
class Levy:
    """Models b(s) e^(−sθ) / (a(s) + c(s) e^(−sτ)) of one entry, with a monic `a` of this order.

    For given delays, the equation error H a + H c e^(−sτ) − b e^(−sθ) is linear in the coefficients
    (Levy, 1959), so all values of one delay can be scanned at once.
    """

    problem: ResponseProblem
    order: int

    def dead_time(self, bounds: Bounds) -> Lft | None:
        """The best model with no loop."""
        fitted, models = self._denominator_terms[:-1], []
        for time, (a, b) in self._scan(fitted, -self._numerator_terms, bounds):
            models.append(self._companion(a, b, time))
        return self._best(models)

    def loop(self, bounds: Bounds, dead_times: Iterable[float | None]) -> Lft | None:
        """The best model with a loop, and with one of these dead times."""
        fitted, models = self._denominator_terms[:-1], []
        for dead_time in dead_times:
            numerator = self._numerator_terms * np.exp(-self.problem.s * (dead_time or 0))
            for time, (a, b, c) in self._scan(np.vstack([fitted, -numerator]), fitted, bounds):
                model = self._companion(a, b, dead_time).with_delay(time, [STATES], [STATES])
                model = model.with_variables(0, model.columns(STATES), np.eye(self.order))
                model.matrix[model.size - 1, : self.order] = -self.problem.typical_omega * c
                models.append(model)
        return self._best(models)

    @cached_property
    def _powers(self) -> Array:
        """Of s over the typical frequency, filtered so that none outweighs the others."""
        s = self.problem.s / self.problem.typical_omega
        return s ** np.arange(self.order + 1)[:, None] / (1 + s) ** self.order

    @property
    def _denominator_terms(self) -> Array:
        return self.problem.target * self._powers

    @property
    def _numerator_terms(self) -> Array:
        return self.problem.weights * self._powers[:-1]

    def _scan(self, fixed: Array, delayed: Array, bounds: Bounds) -> Iterator[tuple[float, Array]]:
        """The delays of the `delayed` terms that leave the least error, with all coefficients."""
        problem, leading = self.problem, self._denominator_terms[-1].view(float)
        basis = orthonormalizer(fixed.view(float), POLICY.least_eigenvalue) @ fixed.view(float)
        others = np.vstack([basis, leading - basis @ leading @ basis]).view(complex)
        terms = orthonormalizer(delayed.view(float), POLICY.least_term) @ delayed.view(float)
        products = terms.view(complex).T.conj()[:, :, None] * others.T[:, None]
        grid = delay_scan(problem, bounds, POLICY.step / 2 / problem.envelope_omega)
        sums = grid.sums(products.reshape(len(products), -1)).real.reshape(-1, *products.shape[1:])
        score = regression((1 + POLICY.ridge) * np.eye(len(terms)), sums)[0]
        for time in grid.peak_delays(score, POLICY.peaks):
            regressors = np.vstack([fixed, delayed * np.exp(-problem.s * time)]).view(float)
            yield time, np.linalg.lstsq(regressors.T, -leading)[0].reshape(-1, self.order)

    def _companion(self, a: Array, b: Array, dead_time: float | None) -> Lft:
        """b / a in the controller form."""
        unit, times = self.problem.typical_omega, np.array([] if dead_time is None else [dead_time])
        matrix = unit * np.eye(self.order + 1, k=1)
        matrix[-2, :-1], matrix[-1, :-1] = -unit * a, b
        model = Lft.zero(times, np.ones((len(times), 1, 1), bool))
        model = replace(model, matrix=matrix, groups=np.full(self.order, STATES))
        return model.with_blocks([(STATES, STATES), (STATES, PORTS), (PORTS, STATES)])

    def _best(self, models: list[Lft]) -> Lft | None:
        """In a Schur basis, since the companion form has pivots that vanish at 0 Hz."""
        for k, model in enumerate(models):
            states = model.rows(STATES)
            basis = schur(model.matrix[np.ix_(states, states)])[1]
            models[k] = model.in_basis(states, basis, basis.T)
        return min(models, key=lambda lft: LftFit(self.problem, lft).objective, default=None)


def levy_models(
    problem: ResponseProblem, restriction: Restriction, hints: list[float]
) -> Iterator[Lft | None]:
    """For each low order, a model with a loop, one with a dead time, and one with both.

    Behind a loop, dead times are tried around the `hints`, and around zero.
    """
    ranges = restriction.dead_time_bounds
    offsets = np.divide(POLICY.levy_offsets, problem.envelope_omega)
    times = np.add.outer([0, *hints], offsets).ravel()
    for order in POLICY.levy_orders if problem.entries == 1 else ():
        levy = Levy(problem, order)
        yield from map(levy.dead_time, ranges)
        for bounds in restriction.loop_bounds:
            yield levy.loop(bounds, [None])
            for lower, upper in ranges:
                yield levy.loop(bounds, np.unique(times[times > 0].clip(lower, upper)))
