"""Starting points for a structured model: interpolants, and single modes fitted linearly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, cdf2rdf

from realize._core.arrays import Array
from realize.errors import RealizeError
from realize.fitting._dense import if_finite
from realize.fitting._matrices._solution import Matrices, MatrixFit, ScaledStructure
from realize.fitting._policy import MATRICES
from realize.fitting._problem import ResponseProblem
from realize.interpolation import interpolate
from realize.measurements import FrequencyResponse


def scalar_mode(
    terms: Array, series: Array, weights: Array, *, real: bool = True
) -> tuple[Array, float]:
    """Coefficients a with weights / (terms @ a) ≈ series, and the squared error left.

    Near a solution, series − weights / K equals (series·K − weights) / K, which is linear in a once
    the divisor is taken from the pass before. The data itself gives the first divisor.
    """
    best, cost = np.ones(terms.shape[1]), np.inf
    emphasis = np.abs(series) / np.where(weights > 0, weights, np.inf)
    for _ in range(MATRICES.mode_passes):
        matrix, target = terms * (series * emphasis)[:, None], weights * emphasis + 0j
        if real:
            matrix = np.vstack([matrix.real, matrix.imag])
            target = np.append(target.real, target.imag)
        scale = np.linalg.norm(matrix, axis=0) + 1e-300
        coefficients = np.linalg.lstsq(matrix / scale, target)[0] / scale
        denominator = terms @ coefficients
        if not denominator.all():
            break
        shape = weights / denominator
        gain = np.vdot(shape, series) / np.vdot(shape, shape)
        gain = (gain.real if real else gain) or 1.0
        if (error := float(np.linalg.norm(series - gain * shape) ** 2)) < cost:
            best, cost = coefficients / gain, error
        emphasis = np.abs(1 / denominator)
    return best, cost


def dominant_series(problem: ResponseProblem, weighted: Array) -> tuple[Array, Array]:
    """The strongest entry of a weighted response, and its weights."""
    entry = int(np.linalg.norm(weighted, axis=1).argmax())
    return weighted[entry], problem.weights[entry]


def with_mode(
    problem: ResponseProblem, scaled: ScaledStructure, p: Array, base: MatrixFit | None, mode: Array
) -> MatrixFit | None:
    """`base` plus a decoupled mode with these coefficients; complex ones make it a pair."""
    if not np.isfinite(mode).all() or abs(mode[scaled.pivot]) < 1e-9 * np.abs(mode).max():
        return None
    mode = mode / mode[scaled.pivot]
    is_pair, s = np.iscomplexobj(mode), problem.s
    residual = problem.target if base is None else base.residual
    with np.errstate(all="ignore"):
        shapes = problem.weights * scaled.lag(s, p) / (scaled.terms(s, p) @ mode)
        norms = (np.abs(shapes) ** 2).sum(axis=1) + 1e-300
        residues = ((shapes.conj() * residual).sum(axis=1) / norms).reshape(problem.shape)
    if not np.isfinite(residues).all():
        return None
    left, sizes, right = np.linalg.svd(residues if is_pair else residues.real)
    c, b = left[:, :1] * np.sqrt(sizes[0]), right[:1] * np.sqrt(sizes[0])
    A = mode[:, None, None]
    if is_pair:
        A = np.block([[A.real, -A.imag], [A.imag, A.real]])
        b, c = np.vstack([b.real, b.imag]), 2 * np.hstack([c.real, -c.imag])
    if base is None:
        return finite_fit(problem, scaled, Matrices.of(A, b, c, None, (len(b),)), p)
    (old, B, C, _), blocks = base.matrices.parts, (*base.matrices.blocks, len(b))
    A = np.array([block_diag(*pair) for pair in zip(old, A, strict=True)])
    matrices = base.matrices.with_parts(A, np.vstack([B, b]), np.hstack([C, c]), blocks)
    return finite_fit(problem, scaled, matrices, p)


def finite_fit(
    problem: ResponseProblem, scaled: ScaledStructure, matrices: Matrices, p: Array
) -> MatrixFit | None:
    return if_finite(lambda: MatrixFit(problem, scaled, matrices, p))


def new_modes(
    problem: ResponseProblem,
    scaled: ScaledStructure,
    p: Array,
    base: MatrixFit | None,
    *,
    pair: bool,
) -> Iterator[Array]:
    """Modes that fit the residual, and faster and slower copies of the outer modes of `base`."""
    terms = scaled.terms(problem.s, p)
    series, weights = dominant_series(problem, problem.target if base is None else base.residual)
    series = series / scaled.lag(problem.s, p)
    peak = np.abs(series).argmax()
    distance = np.abs(np.arange(len(series)) - peak) / len(series)
    for window in (np.ones(len(series)), np.exp(-((MATRICES.mode_windows * distance) ** 2))):
        mode = scalar_mode(terms, series * window, weights * window, real=not pair)[0]
        yield mode + 0j if pair else mode
    if base is not None and not pair:
        diagonals = np.diagonal(base.matrices.parts[0], axis1=1, axis2=2).T
        for k, factors in ((0, MATRICES.first_mode_factors), (-1, MATRICES.last_mode_factors)):
            for factor in factors:
                yield diagonals[k] * np.where(np.arange(len(terms.T)) == scaled.pivot, 1, factor)


def loewner_start(
    problem: ResponseProblem, scaled: ScaledStructure, p: Array, size: int
) -> MatrixFit | None:
    """The structured Loewner realization of the data at greedily chosen points."""
    advanced = problem.as_matrices(problem.values / scaled.lag(problem.s, p))
    data = FrequencyResponse(advanced, omega=problem.omega * scaled.omega_unit)
    data = data[:: max(len(data) // MATRICES.interpolation_samples, 1)]
    try:
        model = interpolate(data, scaled.structure.with_values(scaled.values(p)), order=size)
        A = model.A * scaled.sizes[:, None, None]
        undo = np.linalg.inv(A[scaled.pivot])
    except (RealizeError, np.linalg.LinAlgError):
        return None
    if model.size != size or np.iscomplexobj(A):
        return None
    return finite_fit(problem, scaled, _modal_form(scaled, undo @ A, undo @ model.B, model.C), p)


def _modal_form(scaled: ScaledStructure, A: Array, B: Array, C: Array) -> Matrices:
    """The matrices, in blocks of one or two if only one Aₖ is free: that loses nothing."""
    full = Matrices.of(A, B, C, None, (len(B),))
    return (_in_modes_of(full, A[1 - scaled.pivot]) if len(A) == 2 else None) or full


def _in_modes_of(matrices: Matrices, square: Array) -> Matrices | None:
    """The matrices in the real eigenbasis of `square`, without what couples its modes."""
    eigenvalues, vectors = np.linalg.eig(square)
    if np.linalg.cond(vectors) > 1e6:
        return None
    (A, B, C, _), basis = matrices.parts, cdf2rdf(eigenvalues, vectors)[1]
    blocks = tuple(2 if value.imag else 1 for value in eigenvalues if value.imag >= 0)
    A = np.linalg.solve(basis, A @ basis) * block_diag(*(np.ones((n, n)) for n in blocks))
    return matrices.with_parts(A, np.linalg.solve(basis, B), C @ basis, blocks)


def decoupled_starts(fit: MatrixFit) -> Iterator[MatrixFit | None]:
    """Independent modes near a coupled model, which has fewer local minima than they do."""
    free = np.delete(fit.matrices.parts[0], fit.scaled.pivot, axis=0)
    mixtures = [free.sum(axis=0), free[0] - free[1:].sum(axis=0)] if len(free) > 1 else []
    for square in (*free, *mixtures):
        if (modal := _in_modes_of(fit.matrices, square)) is not None:
            yield finite_fit(fit.problem, fit.scaled, modal, fit.p)


def split_mode_starts(fit: MatrixFit) -> Iterator[MatrixFit | None]:
    """Each of the strongest single modes as two, a little apart: it may stand for a cluster."""
    blocks, (A, B, C, _), pivot = fit.matrices.blocks, fit.matrices.parts, fit.scaled.pivot
    singles = np.flatnonzero(np.repeat(blocks, blocks) == 1)
    strengths = np.linalg.norm(B, axis=1) * np.linalg.norm(C, axis=0)
    spread = np.where(np.arange(len(A)) == pivot, 1, MATRICES.split_ratio)
    for k in singles[np.argsort(-strengths[singles])][: MATRICES.splits]:
        twice = [*range(len(B)), k]
        wider, halved = np.pad(A, ((0, 0), (0, 1), (0, 1))), B[twice]
        wider[:, k, k], wider[:, -1, -1] = A[:, k, k] / spread, A[:, k, k] * spread
        halved[[k, -1]] /= 2
        matrices = fit.matrices.with_parts(wider, halved, C[:, twice], (*blocks, 1))
        yield finite_fit(fit.problem, fit.scaled, matrices, fit.p)


def smaller_starts(fit: MatrixFit) -> Iterator[MatrixFit | None]:
    """The fit without each of its blocks in turn."""
    blocks, (A, B, C, _) = fit.matrices.blocks, fit.matrices.parts
    owners = np.repeat(np.arange(len(blocks)), blocks)
    for gone in range(len(blocks) if len(blocks) > 1 else 0):
        rest, fewer = owners != gone, blocks[:gone] + blocks[gone + 1 :]
        matrices = fit.matrices.with_parts(A[:, rest][:, :, rest], B[rest], C[:, rest], fewer)
        yield finite_fit(fit.problem, fit.scaled, matrices, fit.p)


def freer_starts(fit: MatrixFit) -> Iterator[MatrixFit]:
    """The same response with more freedom: a feedthrough, or coupling between the modes."""
    matrices = fit.matrices
    if not matrices.feedthrough:
        yield MatrixFit(fit.problem, fit.scaled, replace(matrices, feedthrough=True), fit.p)
    if len(matrices.blocks) > 1 and len(fit.scaled.structure) > 2:
        yield MatrixFit(fit.problem, fit.scaled, replace(matrices, blocks=(matrices.size,)), fit.p)
