"""The search over the size of a structured model, and the starts that it tries at each size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag, cdf2rdf

from realize._core.arrays import Array
from realize.errors import RealizeError
from realize.fitting._dense import if_finite, refine_best
from realize.fitting._matrices._proposals import dominant_series, scalar_mode
from realize.fitting._matrices._solution import Matrices, MatrixFit, ScaledStructure
from realize.fitting._policy import MATRICES, NOISE, RANKING
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Front, Goal, cost_ratio
from realize.interpolation import interpolate
from realize.measurements import FrequencyResponse


@dataclass(frozen=True)
class MatrixSearch:
    """Grows a model one mode at a time, from each of the `proposals` for its parameters.

    It ends at `size_bound` parameters, and early if it keeps losing to `rivals`.
    """

    problem: ResponseProblem
    goal: Goal
    scaled: ScaledStructure
    proposals: Sequence[Array]
    size_bound: float = np.inf
    rivals: Front = field(default_factory=list)
    patience: int = MATRICES.patience

    def run(self) -> list[MatrixFit]:
        """The best models of each size, up to where more size stops paying."""
        goal, each = self.goal, self.scaled.states_each
        fixed_size = goal.order is not None and each > 0
        most_parameters = MATRICES.size_per_observation * self.problem.observations
        bases: list[MatrixFit | None] = [None]  # For each size, the model that larger ones extend.
        found: list[MatrixFit] = []
        for size in range(1, 1 + ((goal.order or 0) // each if fixed_size else MATRICES.most_rows)):
            fit = refine_best(self._starts(size, bases, found), MATRICES.starts)
            if (base := bases[-1]) is not None:
                # A split gains nothing until it is refined, so it cannot compete as a start.
                fit = refine_best([fit, refine_best(_split_mode_starts(base), MATRICES.splits)], 1)
            if fit is None or fit.parameter_count > most_parameters:
                break
            fit, freer = _with_freer_fits(fit)
            found += [fit, *freer]
            # Coupling is offered afresh at each size: kept early, it would only stand in for modes.
            uncoupled = (other for other in freer if other.matrices.blocks == fit.matrices.blocks)
            bases.append(goal.best([fit, *uncoupled]))
            goal.report(fit)
            if not fixed_size and self._is_finished(found, fit):
                break
        return found if fixed_size else self._without_idle_modes(found + self._smaller_fits(found))

    def _starts(
        self, size: int, bases: list[MatrixFit | None], found: list[MatrixFit]
    ) -> Iterator[MatrixFit | None]:
        """Loewner interpolants, and smaller models with one more mode or pair of modes."""
        problem, scaled = self.problem, self.scaled
        guesses = [min(found, key=lambda fit: fit.cost).p] if found else []
        guesses += self.proposals if size <= MATRICES.seeded_rows else []
        # With delays that an LFT has found, new modes do as well, at a tenth of the work.
        for p in guesses if scaled.anchor is None else ():
            yield _loewner_start(problem, scaled, p, size)
        for pair in (False, True)[:size]:
            base = bases[size - 1 - pair]
            for p in guesses if base is None else [base.p]:
                yield from mode_starts(problem, scaled, p, base, pair)

    def _is_finished(self, found: list[MatrixFit], last: MatrixFit) -> bool:
        """Whether larger models than `last` are unlikely to pay."""
        best, size = self.goal.best(found), last.matrices.size
        is_accurate = best.cost < NOISE.exact_cost or self.goal.meets_tol(best)
        if is_accurate or last.parameter_count >= self.size_bound:
            return True
        ratios = [cost_ratio(fit, self.rivals) for fit in found if fit.matrices.size >= size - 1]
        if size >= MATRICES.losing_rows and min(ratios) > 1:
            return True
        earlier = [fit.cost for fit in found if fit.matrices.size <= size - self.patience]
        if earlier and min(fit.cost for fit in found) > MATRICES.stalled * min(earlier):
            return True
        patience = MATRICES.noise_patience if best.leaves_only_noise else self.patience
        return size - best.matrices.size >= patience

    def _smaller_fits(self, found: list[MatrixFit]) -> list[MatrixFit]:
        """Smaller models from the best one: a mode taken early may no longer be needed."""
        if not found or not (best := self.goal.best(found)).leaves_only_noise:
            return []
        smaller: list[MatrixFit] = []
        while True:
            starts = [*_smaller_starts(best), *_decoupled_starts(best)]
            leaner = (s for s in starts if s and s.parameter_count < best.parameter_count)
            fit = refine_best(leaner, MATRICES.smaller_starts)
            if fit is None or self.goal.best([best, fit]) is best:
                return smaller
            smaller.append(best := fit)

    def _without_idle_modes(self, found: list[MatrixFit]) -> list[MatrixFit]:
        """`found`, less those that add modes to an explained response for under the least gain."""
        if self.goal.tol is not None:
            return found
        explained = [fit for fit in found if fit.leaves_only_noise]

        def is_idle(fit: MatrixFit, lean: MatrixFit) -> bool:
            more = fit.parameter_count - lean.parameter_count
            larger = more > 0 and fit.matrices.size > lean.matrices.size
            return larger and fit.cost > lean.cost * (1 - RANKING.least_gain) ** more

        return [fit for fit in found if not any(is_idle(fit, lean) for lean in explained)]


def _with_freer_fits(fit: MatrixFit) -> tuple[MatrixFit, list[MatrixFit]]:
    """The fit, and its refits with a feedthrough and with coupled modes.

    Coupling that helps much may only have found better modes. If so, those replace the fit.
    """
    freer = _freer_fits(fit)
    for coupled in freer:
        is_coupled = coupled.matrices.blocks != fit.matrices.blocks
        if is_coupled and coupled.cost < MATRICES.coupled_cost * fit.cost:
            again = refine_best(_decoupled_starts(coupled), MATRICES.starts)
            to_beat = fit.bic_per_observation - MATRICES.decoupled_gain
            if again is not None and again.bic_per_observation < to_beat:
                return again, [coupled, *_freer_fits(again)]
    return fit, freer


def _with_mode(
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
        return if_finite(MatrixFit, problem, scaled, Matrices.of(A, b, c, None, (len(b),)), p)
    (old, B, C, _), blocks = base.matrices.parts, (*base.matrices.blocks, len(b))
    A = np.array([block_diag(*pair) for pair in zip(old, A, strict=True)])
    matrices = base.matrices.with_parts(A, np.vstack([B, b]), np.hstack([C, c]), blocks)
    return base.with_matrices(matrices)


def mode_starts(
    problem: ResponseProblem, scaled: ScaledStructure, p: Array, base: MatrixFit | None, pair: bool
) -> list[MatrixFit | None]:
    """`base` plus a mode that fits its residual, or a faster or slower copy of an outer mode."""
    terms, modes = scaled.terms(problem.s, p), []
    series, weights = dominant_series(problem, problem.target if base is None else base.residual)
    series = series / scaled.lag(problem.s, p)
    peak = np.abs(series).argmax()
    distance = np.abs(np.arange(len(series)) - peak) / len(series)
    for window in (np.ones(len(series)), np.exp(-((MATRICES.mode_windows * distance) ** 2))):
        mode = scalar_mode(terms, series * window, weights * window, real=not pair)[0]
        modes.append(mode + 0j if pair else mode)
    if base is not None and not pair:
        diagonals = np.diagonal(base.matrices.parts[0], axis1=1, axis2=2).T
        is_pivot = np.arange(terms.shape[1]) == scaled.pivot
        for k, factors in ((0, MATRICES.first_mode_factors), (-1, MATRICES.last_mode_factors)):
            modes += [diagonals[k] * np.where(is_pivot, 1, factor) for factor in factors]
    return [_with_mode(problem, scaled, p, base, mode) for mode in modes]


def _loewner_start(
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
    A = undo @ A
    full = Matrices.of(A, undo @ model.B, model.C, None, (size,))
    # If only one Aₖ is free, blocks of one or two lose nothing.
    modal = _in_modes_of(full, A[1 - scaled.pivot]) if len(A) == 2 else None
    return if_finite(MatrixFit, problem, scaled, modal or full, p)


def _in_modes_of(matrices: Matrices, square: Array) -> Matrices | None:
    """The matrices in the real eigenbasis of `square`, without what couples its modes."""
    eigenvalues, vectors = np.linalg.eig(square)
    if np.linalg.cond(vectors) > 1e6:
        return None
    (A, B, C, _), basis = matrices.parts, cdf2rdf(eigenvalues, vectors)[1]
    blocks = tuple(2 if value.imag else 1 for value in eigenvalues if value.imag >= 0)
    A = np.linalg.solve(basis, A @ basis) * block_diag(*(np.ones((n, n)) for n in blocks))
    return matrices.with_parts(A, np.linalg.solve(basis, B), C @ basis, blocks)


def _decoupled_starts(fit: MatrixFit) -> Iterator[MatrixFit | None]:
    """Independent modes near a coupled model, which has fewer local minima than they do."""
    free = np.delete(fit.matrices.parts[0], fit.scaled.pivot, axis=0)
    mixtures = [free.sum(axis=0), free[0] - free[1:].sum(axis=0)] if len(free) > 1 else []
    for square in (*free, *mixtures):
        if (modal := _in_modes_of(fit.matrices, square)) is not None:
            yield fit.with_matrices(modal)


def _split_mode_starts(fit: MatrixFit) -> Iterator[MatrixFit | None]:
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
        yield fit.with_matrices(fit.matrices.with_parts(wider, halved, C[:, twice], (*blocks, 1)))


def _smaller_starts(fit: MatrixFit) -> Iterator[MatrixFit | None]:
    """The fit without each of its blocks in turn."""
    blocks, (A, B, C, _) = fit.matrices.blocks, fit.matrices.parts
    owners = np.repeat(np.arange(len(blocks)), blocks)
    for gone in range(len(blocks) if len(blocks) > 1 else 0):
        rest, fewer = owners != gone, blocks[:gone] + blocks[gone + 1 :]
        matrices = fit.matrices.with_parts(A[:, rest][:, :, rest], B[rest], C[:, rest], fewer)
        yield fit.with_matrices(matrices)


def _freer_fits(fit: MatrixFit) -> list[MatrixFit]:
    """Refits with more freedom: a feedthrough, or coupling between the modes."""
    matrices = fit.matrices
    starts = [] if matrices.feedthrough else [replace(matrices, feedthrough=True)]
    if len(matrices.blocks) > 1 and len(fit.scaled.structure) > 2:
        starts.append(replace(matrices, blocks=(matrices.size,)))
    return [MatrixFit(fit.problem, fit.scaled, start, fit.p).refine() for start in starts]
