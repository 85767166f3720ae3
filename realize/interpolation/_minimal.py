"""Realizations of the least size, for structures of three or more functions.

Truncation removes the null spaces that the A[k] share, and for K > 2 they seldom share any. But by
Cramer's rule a realization of size n is a quotient of two forms (homogeneous polynomials) in h,

    H = N / d,    N = C adj(Σ hₖ A[k]) B,    d = det(Σ hₖ A[k]),

of the degrees n − 1 and n. Whether the samples are such a quotient is a linear question, whose
answer rules out the sizes that are too small. The matrices are then a determinantal representation
of the forms. As a rule, it follows from their common zeros. Otherwise Gauss-Newton steps match the
forms from random starts: unlike the error of H, that mismatch has no poles to trap them.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import null_space, orth
from scipy.optimize import least_squares

from realize._core.arrays import Array
from realize._estimation.gauss_newton import DampingRule, descend
from realize.interpolation._data import LoewnerProblem
from realize.interpolation._policy import POLICY
from realize.interpolation._truncation import (
    AffinePencil,
    CheckedPencil,
    checked_pencil,
    even_indices,
    frobenius_norms,
)

logger = logging.getLogger(__name__)

# The valleys are long and curved, so the damping changes gently.
_DAMPING = DampingRule(0.1, after_success=((0, 1 / 3),), after_failures=(2, 2, *[5] * 20), floor=0)


def least_realization(problem: LoewnerProblem) -> tuple[CheckedPencil | None, int]:
    """The smallest realization found that meets all samples, and a size that none is below."""
    least = 1
    for size in range(1, POLICY.max_minimal_size + 1):
        if size > least + POLICY.minimal_excess:
            break
        # A start may overflow or be singular, and is then not acceptable.
        with np.errstate(all="ignore"):
            if (forms := _fitted_forms(_Samples.of(problem, size), size)) is None:
                break
            if not forms.denominators.size:
                least = size + 1
                continue
            for start, pencil in enumerate(_realizations(forms)):
                checked = checked_pencil(pencil, pencil.singular_values, problem.datasets)
                logger.debug("Size %d, start %d: error %.1e.", size, start, checked.worst_relative)
                if checked.is_acceptable:
                    return checked, least
    return None, least


def _exponents(variables: int, degree: int) -> Array:
    """One row for each monomial."""
    factors = combinations_with_replacement(range(variables), degree)
    return np.array([[each.count(k) for k in range(variables)] for each in factors])


def _monomials(h: Array, degree: int) -> Array:
    return (h[:, None] ** _exponents(h.shape[1], degree)).prod(axis=2)


@dataclass(frozen=True)
class _Samples:
    """Samples with each `h` scaled to unit length, which H, of degree −1 in h, makes up for."""

    h: Array
    values: Array
    weights: Array  # They make the errors of `values` relative.
    real: bool

    @classmethod
    def of(cls, problem: LoewnerProblem, size: int) -> "_Samples":
        """Enough of the samples to determine a realization of this size."""
        dataset = problem.datasets[0]
        count = max(len(problem.structure) * size**2, POLICY.minimal_samples)
        dataset = dataset.take(even_indices(len(dataset), count)).distinct()
        sizes = np.maximum(frobenius_norms(dataset.values), POLICY.smallest_sample)
        return cls(dataset.h, dataset.values, 1 / sizes, problem.real).scaled(1.0)

    def scaled(self, factors: Array | float) -> "_Samples":
        """The same samples, for the functions hₖ times `factors`."""
        lengths = np.linalg.norm(self.h * factors, axis=1)
        h, values = self.h * factors / lengths[:, None], self.values * lengths[:, None, None]
        return _Samples(h, values, self.weights / lengths, self.real)

    def split(self, array: Array) -> Array:
        """Equations along the first axis; for real unknowns, their real and imaginary parts."""
        return np.concatenate([array.real, array.imag]) if self.real else array

    def joined(self, array: Array) -> Array:
        """The inverse of `split`."""
        return array[: len(self.h)] + 1j * array[len(self.h) :] if self.real else array

    def coefficients(self, degree: int) -> Array:
        """The matrix that takes the split values of a form to its coefficients."""
        return np.linalg.pinv(self.split(_monomials(self.h, degree)), POLICY.coefficient_cut)

    def basis(self, degree: int, weights: Array) -> Array:
        """Split orthonormal columns that span the forms of this degree, times `weights`."""
        columns = self.split(weights[:, None] * _monomials(self.h, degree))
        return orth(columns / np.linalg.norm(columns, axis=0), POLICY.rounding)

    def solve(self, matrix: Array, right_sides: Array) -> Array:
        return np.linalg.lstsq(self.split(matrix), self.split(right_sides))[0]


@dataclass(frozen=True)
class _Forms:
    """The forms d of degree `size` for which H d is a form too, as columns of values."""

    samples: _Samples
    size: int
    denominators: Array


def _fitted_forms(samples: _Samples, size: int) -> _Forms | None:
    """Solve H d = N by the iteration of Sanathanan and Koerner. None if any data would do so."""
    entries = samples.values.reshape(len(samples.h), -1).T * samples.weights
    previous = np.ones(len(samples.h))
    for _ in range(POLICY.reweightings):
        below = samples.joined(samples.basis(size, 1 / previous))
        above = samples.basis(size - 1, samples.weights / previous)
        if below.shape[1] > len(entries) * (len(above) - above.shape[1]):
            return None
        products = [samples.split(entry[:, None] * below) for entry in entries]
        misfits = np.vstack([each - above @ (above.conj().T @ each) for each in products])
        _, errors, vectors = np.linalg.svd(misfits, full_matrices=False)
        denominators = previous[:, None] * (below @ vectors.conj().T)
        exact = errors <= POLICY.accuracy
        previous = np.linalg.norm(denominators[:, -max(exact.sum(), 1) :], axis=1)
        previous = np.maximum(previous / previous.max(), POLICY.rounding**2)
    return _Forms(samples, size, denominators[:, exact])


def _realizations(forms: _Forms) -> Iterator[AffinePencil]:
    """Realizations of the forms, each polished on the samples. Any of them may be inexact."""
    factors = _balancing_factors(forms)
    samples = forms.samples.scaled(factors)
    lengths = np.linalg.norm(forms.samples.h * factors, axis=1, keepdims=True)
    forms = _Forms(samples, forms.size, forms.denominators / lengths**forms.size)
    methods = [_from_zeros] * POLICY.zero_trials + [_from_random_start] * POLICY.matching_trials
    for seed, method in enumerate(methods):
        with suppress(np.linalg.LinAlgError):
            if (start := method(forms, np.random.default_rng(seed))) is not None:
                pencil = _polished(start, samples)
                yield replace(pencil, A=pencil.A * factors[:, None, None])


def _balancing_factors(forms: _Forms) -> Array:
    """Factors on the hₖ that make |d| most like ‖h‖ⁿ, as it is for matrices of equal size."""
    target = np.log(np.abs(forms.denominators[:, -1]) + np.finfo(float).tiny) / forms.size

    def misfit(logarithms: Array) -> Array:
        lengths = np.linalg.norm(forms.samples.h * np.exp(logarithms), axis=1)
        # A weak pull keeps a function that d lacks from vanishing.
        return np.append(np.log(lengths) - target, 0.1 * (logarithms - logarithms.mean()))

    return np.exp(least_squares(misfit, np.full(forms.samples.h.shape[1], target.mean())).x)


def _from_zeros(forms: _Forms, random: np.random.Generator) -> AffinePencil | None:
    """The realization whose states x = adj(·) b / d follow from zeros, as in Dixon's construction.

    Where d = 0 the adjugate has rank 1, so c adj(·) b vanishes only with c adj(·) or with adj(·) b.
    The n entries of the latter span the forms that vanish at its zeros. A second output tells
    which zeros those are; without one, any half of them will do.
    """
    samples, n, d = forms.samples, forms.size, forms.denominators[:, -1:]
    is_wide = samples.values.shape[1] == 1
    H = samples.values.mT if is_wide else samples.values
    column = H @ random.normal(size=H.shape[2])
    denominator, numerators = samples.coefficients(n) @ samples.split(d), samples.split(d * column)
    # The functions themselves may obey quadratic equations, as s · e^(−τs) = 1 · s e^(−τs).
    relations = null_space(samples.split(_monomials(samples.h, 2)), POLICY.coefficient_cut)
    equations = [
        (n, denominator),
        (n - 1, samples.coefficients(n - 1) @ numerators),
        (2, relations),
    ]
    starts = random.normal(size=(POLICY.zero_starts, samples.h.shape[1], 2)) @ [1, 1j]
    zeros, residuals = _common_zeros(equations, starts)

    vanishing = orth(samples.coefficients(n - 1))
    conditions = [samples.split(row[None]) for row in _monomials(zeros, n - 1)]
    # The most accurate zeros come first. Among equals a pair, which sets two conditions, precedes a
    # real zero, which can make up an odd number.
    counts = [np.linalg.matrix_rank(rows, POLICY.zero_cut) for rows in conditions]
    for k in np.lexsort((np.negative(counts), np.maximum(residuals, POLICY.target))):
        _, sizes, vectors = np.linalg.svd(conditions[k] @ vanishing)
        rest = vectors[np.count_nonzero(sizes > POLICY.zero_cut) :]
        if len(rest) >= n:
            vanishing = vanishing @ rest.conj().T
    if vanishing.shape[1] != n:
        return None

    # The states obey Σ hₖ A[k] x = b, and H is linear in each of C and B.
    weights = samples.weights[:, None] / np.linalg.norm(samples.weights)
    states = weights * _monomials(samples.h, n - 1) @ vanishing / d
    states = samples.joined(np.linalg.qr(samples.split(states))[0])
    terms = (samples.h[:, :, None] * states[:, None]).reshape(len(H), -1)
    A = np.linalg.svd(samples.split(np.hstack([terms, weights])))[2][-n:, :-1].conj()
    A = A.reshape(n, -1, n).swapaxes(0, 1)
    C = samples.solve(states, weights * column).T
    observed = weights[:, None] * AffinePencil(A, np.eye(n), C)(samples.h)
    B = samples.solve(observed.reshape(-1, n), (weights[:, None] * H).reshape(-1, H.shape[2]))
    return AffinePencil(A.mT, C.T, B.T) if is_wide else AffinePencil(A, B, C)


def _common_zeros(equations: Sequence[tuple[int, Array]], h: Array) -> tuple[Array, Array]:
    """Zeros of unit length and their residuals, by Newton's method from each row of `h`.

    Each equation is a degree, and the coefficients of forms as columns.
    """
    for _ in range(POLICY.zero_iterations):
        h = h / np.linalg.norm(h, axis=1, keepdims=True)
        # A step along h would only shrink it.
        values, gradients = [np.zeros((len(h), 1))], [h.conj()[:, None]]
        for degree, coefficients in equations:
            terms = _monomials(h, degree)[:, None] * coefficients.T / np.linalg.norm(coefficients)
            values.append(terms.sum(axis=2))
            gradients.append(terms @ _exponents(h.shape[1], degree) / h[:, None])
        residuals = np.hstack(values)
        h = h - (np.linalg.pinv(np.hstack(gradients)) @ residuals[..., None])[..., 0]
    sizes = np.linalg.norm(residuals, axis=1)
    found = sizes < POLICY.zero_residual
    # This phase makes a real zero real.
    phases = np.exp(-0.5j * np.angle((h**2).sum(axis=1, keepdims=True)))
    return (h * phases)[found], sizes[found]


def _from_random_start(forms: _Forms, random: np.random.Generator) -> AffinePencil:
    """A realization whose forms d and N have the coefficients of a solution of H d = N."""
    samples, n = forms.samples, forms.size
    (count, terms), (outputs, inputs) = samples.h.shape, samples.values.shape[1:]
    to_d, to_N = samples.coefficients(n), samples.coefficients(n - 1)

    def draw(*shape: int) -> Array:
        return random.normal(size=(*shape, 2)) @ ([1, 0] if samples.real else [1, 1j])

    def coefficients(d: Array, N: Array) -> Array:
        """Those of d above those of N, for several pairs along the last axis."""
        above = to_N @ samples.split(N.reshape(count, -1))
        return np.vstack([to_d @ samples.split(d), above.reshape(-1, d.shape[1])])

    gain = np.median(frobenius_norms(samples.values))
    H = samples.values.reshape(count, -1, 1) / gain
    solutions = orth(coefficients(forms.denominators, H * forms.denominators[:, None]))
    # A size above the least leaves a common factor of d and N open, for the search to choose.
    mixture = draw(1, solutions.shape[1])
    free = solutions @ null_space(mixture.conj())
    target = solutions @ mixture[0] / np.linalg.norm(mixture)

    def mismatch(pencil: AffinePencil, differentiate: bool) -> Array:
        matrices = np.tensordot(samples.h, pencil.A, 1)
        inverses, d = np.linalg.inv(matrices), np.linalg.det(matrices)[:, None]
        response = (pencil.C @ inverses @ pencil.B).reshape(count, -1, 1)
        if not differentiate:
            found = coefficients(d, d[:, None] * response)[:, 0] - target
        else:
            # Jacobi's formula gives the derivatives of log d.
            by_A = (samples.h[:, :, None, None] * inverses.mT[:, None]).reshape(count, -1)
            slopes = np.pad(by_A, ((0, 0), (0, n * (inputs + outputs))))
            of_N = _response_jacobian(pencil, samples.h, inverses) + response * slopes[:, None]
            found = coefficients(d * slopes, d[:, None] * of_N)
        return found - free @ (free.conj().T @ found)

    # Orthogonal matrices start the search far from the degenerate forms.
    A = np.linalg.qr(draw(terms, n, n))[0]
    start = AffinePencil(A, draw(n, inputs) / n**0.5, draw(outputs, n) / n**0.5)
    target *= np.linalg.norm(mismatch(start, False) + target)
    found = _minimized(mismatch, start, POLICY.matching_iterations)
    return replace(found, C=gain * found.C)


def _polished(pencil: AffinePencil, samples: _Samples) -> AffinePencil:
    """The nearby realization with the least relative error at the samples."""
    weights = samples.weights[:, None, None]

    def error(pencil: AffinePencil, differentiate: bool) -> Array:
        if not differentiate:
            return samples.split((weights * (pencil(samples.h) - samples.values)).ravel())
        inverses = np.linalg.inv(np.tensordot(samples.h, pencil.A, 1))
        jacobian = weights * _response_jacobian(pencil, samples.h, inverses)
        return samples.split(jacobian.reshape(samples.values.size, -1))

    return _minimized(error, pencil, POLICY.polishing_iterations)


def _response_jacobian(pencil: AffinePencil, h: Array, inverses: Array) -> Array:
    """The derivatives of H by A, B and C, with the shape (samples, entries, unknowns)."""
    left, right = pencil.C @ inverses, inverses @ pencil.B
    outputs, inputs = len(pencil.C), pencil.B.shape[1]
    parts = (
        -np.einsum("sk,spi,sjm->spmkij", h, left, right),
        np.einsum("spi,mj->spmij", left, np.eye(inputs)),
        np.einsum("pi,sjm->spmij", np.eye(outputs), right),
    )
    return np.concatenate([part.reshape(len(h), outputs * inputs, -1) for part in parts], axis=2)


def _minimized(
    function: Callable[[AffinePencil, bool], Array], start: AffinePencil, iterations: int
) -> AffinePencil:
    """The least squares of `function`, which gives a residual or, if asked to, its Jacobian."""
    matrices = (start.A, start.B, start.C)
    ends = np.cumsum([matrix.size for matrix in matrices])

    def pencil(x: Array) -> AffinePencil:
        parts = zip(np.split(x, ends[:-1]), matrices, strict=True)
        return AffinePencil(*(part.reshape(matrix.shape) for part, matrix in parts))

    def evaluate(x: Array) -> _Point:
        return _Point(lambda x, differentiate: function(pencil(x), differentiate), x)

    x = np.concatenate([matrix.ravel() for matrix in matrices])
    found = descend(
        evaluate(x),
        x,
        evaluate,
        lambda point, _: point,
        iterations=iterations,
        ftol=POLICY.minimal_ftol,
        rule=_DAMPING,
    )
    return pencil(found.x)


class _Point:
    """A residual at `x`, and Levenberg's step from there with geodesic acceleration.

    The step comes from the singular values, since normal equations would lose half of the digits.
    """

    def __init__(self, function: Callable[[Array, bool], Array], x: Array) -> None:
        self.function, self.x, self.residual = function, x, function(x, False)
        self.objective = float(np.linalg.norm(self.residual) ** 2)

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        return np.linalg.svd(self.function(self.x, True), full_matrices=False)

    def is_stationary(self) -> bool:
        return self.objective <= POLICY.rounding**2 * len(self.residual)

    def step(self, damping: float) -> tuple[Array, float]:
        U, sizes, Vh = self._svd
        gains = sizes / (sizes**2 + damping * self.objective**0.5 * sizes[0])
        along = U.conj().T @ self.residual
        removed = sizes * gains * along
        velocity = -Vh.conj().T @ (gains * along)
        # What the linearization misses at a tenth of the step tells the curvature of the valley.
        probe = U.conj().T @ self.function(self.x + velocity / 10, False)
        bend = -Vh.conj().T @ (gains * 100 * (probe - along + removed / 10))
        predicted = np.linalg.norm(along) ** 2 - np.linalg.norm(along - removed) ** 2
        return self.x + velocity + bend, float(predicted)
