"""A quotient with its best numerators, and descent in its denominator and delays."""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from realize._core.arrays import Array
from realize._estimation.gauss_newton import Box
from realize.fitting._candidate import FoundDelay
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._form import Form, monomials
from realize.fitting._quotients._realization import quotient_model
from realize.fitting._quotients._rows import orthonormal, solve_upper
from realize.fitting._small import SmallFit
from realize.models import DDAE


class QuotientFit(SmallFit):
    """`x` holds the denominator's free coefficients, then the delays in the order of the bounds."""

    def __init__(self, problem: ResponseProblem, form: Form, x: Array) -> None:
        self.problem, self.form, self.x = problem, form, x
        count = len(x) - len(form.bounds)
        self.coefficients, self.times = x[:count], x[count:]
        self._powers = problem.powers(form.order)
        self._echoes = problem.shifts(self.times[: form.loops])
        factors, powers = form.denominator
        self._terms = self._echoes[factors] * self._powers[powers]
        self.denominator = self._powers[-1] + self.coefficients @ self._terms
        self.inverse = np.reciprocal(np.where(self.denominator == 0, 1e-150, self.denominator))
        self.numerators, self._bases, self._triangles = [], [], []
        self.residual = np.empty_like(problem.target)
        for entry, target in enumerate(problem.target):
            basis, triangle = orthonormal(self._regressors(entry))
            projection = target.view(float) @ basis
            self.numerators.append(solve_upper(triangle, projection))
            self._bases.append(basis)
            self._triangles.append(triangle)
            self.residual[entry] = target - (basis @ projection).view(complex)

    def dead_time(self, entry: int) -> float:
        number = self.form.dead_time_of[entry]
        return 0.0 if number < 0 else float(self.times[self.form.loops + number])

    def _regressors(self, entry: int) -> Array:
        factors, powers = monomials(self.form.numerators[entry])
        common = self.problem.weights[entry] * self.inverse
        if dead_time := self.dead_time(entry):
            common = common * self.problem.shifts(np.array([dead_time]))[1]
        return self._echoes[factors] * self._powers[powers] * common

    def moved(self, x: Array) -> "QuotientFit":
        return QuotientFit(self.problem, self.form, x)

    def on(self, problem: ResponseProblem) -> "QuotientFit":
        return QuotientFit(problem, self.form, self.x)

    @property
    def box(self) -> Box:
        open_ended = np.full(len(self.coefficients), np.inf)
        lower, upper = np.reshape(self.form.bounds, (-1, 2)).T
        steps = np.full(len(lower), 1 / self.problem.typical_omega)
        return Box(
            self.x,
            np.concatenate([-open_ended, lower]),
            np.concatenate([open_ended, upper]),
            np.concatenate([open_ended, steps]),
        )

    def _entry_jacobian(self, entry: int) -> Array:
        """By `x`, at fixed numerators."""
        form, s, count = self.form, self.problem.s, len(self.coefficients)
        fitted = self.problem.target[entry] - self.residual[entry]
        rows = np.zeros((len(self.x), len(s)), dtype=complex)
        rows[:count] = self._terms * (-fitted * self.inverse)
        factors = monomials(form.numerators[entry])[0]
        for loop in range(1, form.loops + 1):
            own = form.denominator[0] == loop
            change = self.coefficients[own] @ rows[:count][own]
            if (echoed := factors == loop).any():
                change += self.numerators[entry][echoed] @ self._regressors(entry)[echoed]
            rows[count + loop - 1] = -s * change
        if form.dead_time_of[entry] >= 0:
            rows[count + form.loops + form.dead_time_of[entry]] = -s * fitted
        return rows.view(float)

    def jacobian(self) -> Array:
        """Kaufman's form: less what the numerators can absorb."""
        parts = []
        for entry, basis in enumerate(self._bases):
            rows = self._entry_jacobian(entry)
            parts.append(rows - (rows @ basis) @ basis.T)
        return np.hstack(parts)

    def leverages(self) -> Array:
        linear = [(basis**2).sum(axis=1).reshape(-1, 2).sum(axis=1) for basis in self._bases]
        return super().leverages() + linear

    def numerator_losses(self, entry: int) -> Array:
        """The rise in `cost`, to second order, if each coefficient of a numerator were zero."""
        triangle = self._triangles[entry]
        inverse = solve_triangular(triangle, np.eye(len(triangle)), check_finite=False)
        # A numerator that the data leaves open has an unbounded variance, and costs nothing.
        with np.errstate(over="ignore", invalid="ignore"):
            coupling = inverse @ (self._entry_jacobian(entry) @ self._bases[entry]).T
            variances = (inverse**2).sum(axis=1)
            variances += ((coupling @ self.inverse_gram) * coupling).sum(axis=1)
            return np.nan_to_num(self.numerators[entry] ** 2 / variances)

    def root_gradient(self, root: complex) -> Array:
        factors, powers = self.form.denominator
        lags = np.append(0, self.times[: self.form.loops])[factors]
        terms = root**powers * np.exp(-lags * root)
        slopes = powers * root ** np.maximum(powers - 1, 0) * np.exp(-lags * root) - lags * terms
        order = self.form.order
        slope = order * root ** max(order - 1, 0) + self.coefficients @ slopes
        by_delay = [
            -root * (self.coefficients * terms)[factors == k + 1].sum()
            for k in range(len(self.times))
        ]
        return -np.concatenate([terms, by_delay]) / (slope or 1e-150)

    def shifted_left(self, distance: float) -> "QuotientFit":
        shift, (factors, powers) = np.polynomial.Polynomial([distance, 1]), self.form.denominator
        coefficients = self.coefficients.copy()
        for k, lag in enumerate(np.append(0, self.times[: self.form.loops])):
            own = factors == k
            old = np.append(self.coefficients[own], float(k == 0))
            new = np.polynomial.Polynomial(old)(shift).coef
            coefficients[own] = np.pad(new, (0, len(old)))[powers[own]] * np.exp(-lag * distance)
        return self.moved(np.concatenate([coefficients, self.times]))

    @property
    def structure(self) -> str:
        dead = any(self.dead_time(entry) > 0 for entry in range(self.problem.entries))
        if self.form.loops:
            return "dead_time_loop" if dead else "loop"
        return "dead_time" if dead else "rational"

    @property
    def parameter_count(self) -> int:
        return self.form.parameter_count

    @property
    def free_delay_count(self) -> int:
        return self.form.free_delay_count

    @property
    def order(self) -> int:
        return self.form.order * min(self.problem.shape)

    def model(self) -> DDAE:
        dead_times = [self.dead_time(entry) for entry in range(self.problem.entries)]
        loop_delays = self.times[: self.form.loops]
        return quotient_model(
            self.form, self.coefficients, self.numerators, loop_delays, dead_times, self.problem
        )

    @cached_property
    def fitted(self) -> Array:
        return self.problem.target - self.residual

    def delays(self) -> list[FoundDelay]:
        errors, found = self.standard_errors[len(self.coefficients) :], []
        for k, (time, bounds) in enumerate(zip(self.times, self.form.bounds, strict=True)):
            behind = np.flatnonzero(np.equal(self.form.dead_time_of, k - self.form.loops))
            paths = {int(e): self.fitted[e] for e in behind} if k >= self.form.loops else None
            found.append(FoundDelay(float(time), float(errors[k]), bounds, paths))
        return found
