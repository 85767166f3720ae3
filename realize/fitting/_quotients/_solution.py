"""A quotient with its best numerators, and descent in its denominator and delays."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from realize._core.arrays import Array
from realize._estimation.assembly import Assembly
from realize._estimation.gauss_newton import Box
from realize.fitting._candidate import FoundDelay
from realize.fitting._dense import DenseFit
from realize.fitting._policy import DESCENT
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._form import Form, monomials
from realize.fitting._quotients._qr import orthonormal, solve_upper
from realize.models import DDAE


class QuotientFit(DenseFit):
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

    def at(self, x: Array) -> "QuotientFit":
        return QuotientFit(self.problem, self.form, x)

    def constructor(self) -> Callable[[ResponseProblem], "QuotientFit"]:
        return partial(QuotientFit, form=self.form, x=self.x)

    @property
    def box(self) -> Box:
        open_ended = np.full(len(self.coefficients), np.inf)
        lower, upper = np.reshape(self.form.bounds, (-1, 2)).T
        steps = np.full(len(lower), DESCENT.delay_step / self.problem.typical_omega)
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

    def shift_roots_left(self, distance: float) -> "QuotientFit":
        shift, (factors, powers) = np.polynomial.Polynomial([distance, 1]), self.form.denominator
        coefficients = self.coefficients.copy()
        for k, lag in enumerate(np.append(0, self.times[: self.form.loops])):
            own = factors == k
            old = np.append(self.coefficients[own], float(k == 0))
            new = np.polynomial.Polynomial(old)(shift).coef
            coefficients[own] = np.pad(new, (0, len(old)))[powers[own]] * np.exp(-lag * distance)
        return self.at(np.concatenate([coefficients, self.times]))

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

    @property
    def delay_values(self) -> Array:
        return self.times

    def model(self) -> DDAE:
        """A companion form: each input u has the variables sʲ u / D(s), or each output if fewer.

        The power j = order is an algebraic variable, and is there only if something reads it.
        """
        form, problem, n, unit = self.form, self.problem, self.form.order, self.problem.omega_unit
        entry_of = np.arange(problem.entries).reshape(problem.shape)
        if transposed := problem.shape[0] < problem.shape[1]:
            entry_of = entry_of.T
        lags, (factors, powers) = np.append(0.0, self.times[: form.loops]), form.denominator
        is_neutral = max(form.echoes, default=-1) == n
        reads_top = max(max(row) for row in form.numerators) == n
        size = n + (is_neutral or (reads_top and form.loops > 0))
        # Powers of s are taken relative to the size of the poles, which balances the matrices.
        radii = np.abs(self.coefficients[:n]) ** (1 / (n - np.arange(n)))
        rate = float(np.exp(np.log(radii[radii > 0]).mean())) if radii.any() else 1.0
        feedback, last_scale = (
            self.coefficients * rate ** (powers - n),
            1 if size > n else rate * unit,
        )

        outputs, inputs = entry_of.shape
        assembly = Assembly(outputs, inputs, np.tile(np.arange(size) < n, inputs))
        for u, entries in enumerate(entry_of.T):
            dead_times, own = [self.dead_time(e) for e in entries], u * size + np.arange(size)
            on_input = dead_times[0] if len(set(dead_times)) == 1 else 0.0
            if size:
                assembly.add("A", 0, own[:-1], own[1:], rate * unit)
                assembly.add("A", 0, own[n:], own[n:], -1)
                assembly.add(
                    "A", lags[factors] / unit, own[-1], own[powers], -last_scale * feedback
                )
                assembly.add("B", on_input / unit, own[-1], u, last_scale)
            for y, (entry, dead_time) in enumerate(zip(entries, dead_times, strict=True)):
                terms = zip(*monomials(form.numerators[entry]), self.numerators[entry], strict=True)
                for k, j, value in terms:
                    lag = (lags[k] + (dead_time - on_input)) / unit
                    gain = value * rate ** (j - n) * problem.gain
                    if j < size:
                        assembly.add("C", lag, y, own[j], gain)
                    else:
                        assembly.add("C", lag, y, own, -gain * feedback)
                        assembly.add("D", dead_time / unit, y, u, gain)
        return assembly.model(transposed=transposed)

    def delays(self) -> list[FoundDelay]:
        errors, found = self.standard_errors[len(self.coefficients) :], []
        fitted = self.problem.target - self.residual
        for k, (time, bounds) in enumerate(zip(self.times, self.form.bounds, strict=True)):
            behind = np.flatnonzero(np.equal(self.form.dead_time_of, k - self.form.loops))
            paths = {int(e): fitted[e] for e in behind} if k >= self.form.loops else None
            found.append(FoundDelay(float(time), float(errors[k]), bounds, paths))
        return found
