"""The form of a quotient, its best numerators, and descent in its denominator and delays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dgeqrf, dorgqr, dtrtrs

from realize._core.arrays import Array
from realize._estimation.assembly import Assembly
from realize._estimation.gauss_newton import Box
from realize.fitting._candidate import FoundDelay
from realize.fitting._dense import DenseFit
from realize.fitting._problem import Bounds, ResponseProblem
from realize.models import DDAE


class Kind(NamedTuple):
    """The delays of a quotient for one entry, by their bounds."""

    loops: tuple[Bounds, ...]
    dead_time: Bounds | None

    @property
    def structure(self) -> str:
        if self.loops:
            return "loop" if self.dead_time is None else "dead_time_loop"
        return "rational" if self.dead_time is None else "dead_time"

    def form(self) -> "Form":
        """The form of order 0 with these delays."""
        dead, count = () if self.dead_time is None else (self.dead_time,), len(self.loops)
        return Form(0, (0,) * count, ((0, *[-1] * count),), (len(dead) - 1,), self.loops + dead)


@dataclass(frozen=True)
class Form:
    """Entry e is e^(−s θₑ) (Σₖ Nₑₖ(s) zₖ) / (Σₖ Dₖ(s) zₖ), with z₀ = 1 and zₖ = e^(−s τₖ).

    D₀ is monic of degree `order`. `echoes` holds the degrees of D₁, D₂, …, and `numerators[e]`
    those of Nₑ₀, Nₑ₁, …, with −1 for none. θₑ is dead time number `dead_time_of[e]`, or 0 for −1.
    `bounds` belong to the loop delays τ and then to the dead times.
    """

    order: int
    echoes: tuple[int, ...]
    numerators: tuple[tuple[int, ...], ...]
    dead_time_of: tuple[int, ...]
    bounds: tuple[Bounds, ...]

    @property
    def loops(self) -> int:
        return len(self.echoes)

    @property
    def kind(self) -> Kind:
        return Kind(self.bounds[: self.loops], next(iter(self.bounds[self.loops :]), None))

    @property
    def denominator(self) -> tuple[Array, Array]:
        """For each free coefficient of the denominator: its k, and its power of s."""
        return monomials((self.order - 1, *self.echoes))

    @property
    def free_delay_count(self) -> int:
        return sum(low < high for low, high in self.bounds)

    @property
    def parameter_count(self) -> int:
        degrees = [*self.echoes, *(degree for row in self.numerators for degree in row)]
        return self.order + sum(degrees) + len(degrees) + self.free_delay_count

    def dead_time(self, times: Array, entry: int) -> float:
        """θₑ, from the values of all delays."""
        number = self.dead_time_of[entry]
        return 0.0 if number < 0 else float(times[self.loops + number])

    def with_degrees(self, order: int, echo: int, direct: int, delayed: int) -> "Form":
        """With the same degrees in every loop and entry."""
        row = (direct, *[delayed] * self.loops)
        return replace(
            self, order=order, echoes=(echo,) * self.loops, numerators=(row,) * len(self.numerators)
        )


@cache
def monomials(degrees: tuple[int, ...]) -> tuple[Array, Array]:
    """The factor k and the power of s of each coefficient of polynomials of these degrees."""
    factors = np.repeat(np.arange(len(degrees)), np.add(degrees, 1))
    return factors, np.arange(len(factors)) - np.searchsorted(factors, factors)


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
            self.numerators.append(dtrtrs(triangle, projection)[0])
            self._bases.append(basis)
            self._triangles.append(triangle)
            self.residual[entry] = target - (basis @ projection).view(complex)

    def _regressors(self, entry: int) -> Array:
        factors, powers = monomials(self.form.numerators[entry])
        common = self.problem.weights[entry] * self.inverse
        if dead_time := self.form.dead_time(self.times, entry):
            common = common * self.problem.shifts(np.array([dead_time]))[1]
        return self._echoes[factors] * self._powers[powers] * common

    def at(self, x: Array) -> "QuotientFit":
        return QuotientFit(self.problem, self.form, x)

    def constructor(self) -> Callable[[ResponseProblem], "QuotientFit"]:
        return partial(QuotientFit, form=self.form, x=self.x)

    @property
    def box(self) -> Box:
        lower, upper = np.reshape(self.form.bounds, (-1, 2)).T
        return self._box_ending_in(lower, upper, is_delay=True)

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
        has_dead_time = (self.times[self.form.loops :] > 0).any()
        return (self.form.kind if has_dead_time else Kind(self.form.kind.loops, None)).structure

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
        feedback = self.coefficients * rate ** (powers - n)
        last_scale = 1 if size > n else rate * unit

        outputs, inputs = entry_of.shape
        assembly = Assembly(outputs, inputs, np.tile(np.arange(size) < n, inputs))
        for u, entries in enumerate(entry_of.T):
            dead_times = [form.dead_time(self.times, entry) for entry in entries]
            own, last = u * size + np.arange(size), (u + 1) * size - 1
            on_input = dead_times[0] if len(set(dead_times)) == 1 else 0.0
            if size:
                assembly.add("A", 0, own[:-1], own[1:], rate * unit)
                assembly.add("A", 0, own[n:], own[n:], -1)
                assembly.add("A", lags[factors] / unit, last, own[powers], -last_scale * feedback)
                assembly.add("B", on_input / unit, last, u, last_scale)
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


@cache
def _upper_mask(shape: tuple[int, int]) -> Array:
    return np.triu(np.ones(shape, dtype=bool))


def householder(rows: Array) -> tuple[Array, Array, Array]:
    """R of rowsᵀ = Q R, and LAPACK's two parts of Q. Complex rows count as twice as long real ones.

    A search factors thousands of these, and SciPy's checks would cost more than LAPACK's work.
    """
    packed, scales, *_ = dgeqrf(np.ascontiguousarray(rows).view(float).T)
    top = packed[: len(rows)]
    return np.where(_upper_mask(top.shape), top, 0.0), packed, scales


def orthonormal(rows: Array) -> tuple[Array, Array]:
    """Q and R with rowsᵀ = Q R."""
    triangle, packed, scales = householder(rows)
    diagonal = triangle.diagonal()
    # Dependent rows must not turn rounding into huge coefficients.
    tiny = 1e-14 * np.abs(triangle[:, : len(diagonal)]).max(axis=0) + 1e-300
    if (small := np.abs(diagonal) < tiny).any():
        np.fill_diagonal(triangle, np.where(small, tiny, diagonal))
    return dorgqr(packed[:, : len(scales)], scales, overwrite_a=True)[0], triangle
