"""Where an LFT's delays, states and couplings are proposed: by score tests on its residual.

A new variable that reads v·right and feeds u·left adds φ(s) Σ uᵢ vⱼ left[i] ⊗ right[j] to the
response, to first order, with φ = e^(−sτ) for a channel and 1/(s − p) for a state. The score test
regresses the residual on these terms after projecting out the Jacobian, so what the present
parameters could absorb does not count. Each proposal starts with u = 0, at the cost of its parent.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize._estimation.delay_grid import (
    DelayGrid,
    highest_peaks,
    nyquist_delay,
    peak_position,
    weighted_quantile,
)
from realize.fitting._lft._model import PORTS, STATES, Lft
from realize.fitting._lft._solution import LftFit
from realize.fitting._policy import LFT_PROPOSALS as POLICY
from realize.fitting._problem import Bounds, ResponseProblem


class Coupling(Enum):
    """What a new delay is linked to. Each class contains the one before it."""

    STATE_DELAY = "x′ = A₀ x + Σ Aₖ x(t − τₖ) + B u, with dense Aₖ"
    RETARDED = "delayed states in x′ and in y, one channel at a time"
    GENERAL = "any variable to any other, one channel at a time"

    @classmethod
    def of(cls, lft: Lft) -> "Coupling":
        """The narrowest class that holds `lft`."""
        delays = range(len(lft.delays))
        if any(lft.sources(k) != [STATES] for k in delays):
            return cls.GENERAL
        return cls.STATE_DELAY if all(lft.sinks(k) == [STATES] for k in delays) else cls.RETARDED


@dataclass(frozen=True)
class Proposer:
    """The larger models that the score tests on one fit suggest."""

    fit: LftFit
    coupling: Coupling

    def new_delays(self, coupling: Coupling, count: int, bounds: Bounds) -> Iterator[Lft]:
        """Models with one more delay, at each of the `count` highest peaks of the score."""
        lft, is_general = self.fit.lft, coupling is Coupling.GENERAL
        if not (lft.order or is_general):
            return
        sinks, sources = {
            Coupling.STATE_DELAY: ([STATES], [STATES]),
            Coupling.RETARDED: ([STATES, PORTS], [STATES]),
            Coupling.GENERAL: (lft.all_groups, lft.all_groups),
        }[coupling]
        rows, columns, new = lft.rows(*sinks), lft.columns(*sources), len(lft.delays)
        for delay, coefficients in self._delay_peaks(rows, columns, bounds)[:count]:
            model = lft.with_delay(delay, sinks, sources)
            if coupling is Coupling.STATE_DELAY:
                yield model.with_variables(new, columns, np.eye(lft.order))
                continue
            model = model.with_variables(new, columns, self._reading(coefficients, rows, columns))
            yield model.with_blocks([*model.blocks, (new, new)]) if is_general else model

    def new_channels(self) -> Iterator[Lft]:
        """Models in which one of the delays has a coupling of higher rank."""
        lft, scored = self.fit.lft, []
        for delay, shift in enumerate(self.fit.problem.shifts(lft.delays)[1:]):
            if lft.ranks[delay] < lft.largest_rank(delay):
                rows, columns = lft.rows(*lft.sinks(delay)), lft.columns(*lft.sources(delay))
                gains, coefficients = self._scores(rows, columns, shift[None, None])
                reading = self._reading(coefficients[0, 0], rows, columns)
                scored.append((gains[0], lft.with_variables(delay, columns, reading)))
        scored.sort(key=lambda pair: -pair[0])
        yield from (model for _, model in scored[: POLICY.channels])

    def new_feedthrough(self) -> Iterator[Lft]:
        """The model with a free D, if that would remove much of the cost."""
        fit, lft = self.fit, self.fit.lft
        if not lft.pattern[PORTS, PORTS]:
            ones = np.ones((1, 1, len(fit.problem.s)))
            gain = self._scores(lft.rows(PORTS), lft.columns(PORTS), ones)[0][0]
            if gain > POLICY.least_gain * fit.cost:
                yield lft.with_blocks([*lft.blocks, (PORTS, PORTS)])

    def new_dead_time(self) -> Iterator[Lft]:
        """The model with a first dead time, if a short one would remove much of the cost."""
        fit, (basis, residual) = self.fit, self._projection
        term = -fit.problem.s * fit.fitted
        overlaps, gradient = np.tensordot(basis.conj(), term, 2).real, np.vdot(term, residual).real
        energy = (1 + POLICY.ridge) * np.vdot(term, term).real - overlaps @ overlaps
        if len(fit.lft.dead_times) or gradient <= 0:
            return
        if gradient**2 > POLICY.least_gain * fit.cost * energy:
            yield fit.lft.behind_dead_time(0.0)

    def new_states(self) -> Iterator[Lft]:
        """A model with the best new pair of poles, and one with the best new real pole."""
        lft, problem = self.fit.lft, self.fit.problem
        s, omega = problem.s, problem.omega[problem.omega > 0]
        rows, columns = lft.rows(PORTS), lft.columns(PORTS)
        centres = np.quantile(omega, np.linspace(0, 1, POLICY.centres + 1)[1:])
        widths = np.outer(np.minimum(centres, np.ptp(problem.omega)), POLICY.dampings)
        poles = (1j * centres[:, None] - widths).ravel()
        upper, lower = 1 / (s - poles[:, None]), 1 / (s - poles.conj()[:, None])
        bases = np.stack([upper + lower, 1j * (upper - lower)], axis=1)
        gains, coefficients = self._scores(rows, columns, bases)
        pole, (real, imaginary) = poles[gains.argmax()], coefficients[gains.argmax()]
        reading = abs(pole) * self._reading(real + 1j * imaginary, rows, columns)
        rotation = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
        yield self._with_states(columns, np.array([reading.real, reading.imag]), rotation)

        # A lag may also sit inside a loop, where it stands for losses.
        if lft.order and self.coupling is not Coupling.STATE_DELAY:
            rows, columns = lft.rows(*lft.sinks(STATES)), lft.columns(*lft.sources(STATES))
        rates = np.geomspace(centres[0], POLICY.fastest_rate, POLICY.rates)
        gains, coefficients = self._scores(rows, columns, 1 / (s + rates[:, None, None]))
        rate, best = rates[gains.argmax()], coefficients[gains.argmax(), 0]
        yield self._with_states(columns, rate * self._reading(best, rows, columns)[None], -rate)

    def new_all_pass(self) -> Iterator[Lft]:
        """The model with the Padé approximant (p − s)/(p + s) for the end of its dead time.

        A dead time stands in for lags and zeros that the model lacks. No score test sees that,
        since the two trade off to first order.
        """
        lft, problem = self.fit.lft, self.fit.problem
        if problem.shape[1] > 1 or len(lft.dead_times) != 1 or not lft.delayed_entries.all():
            return
        if (lag := min(POLICY.all_pass / problem.typical_omega, lft.dead_times[0])) > 0:
            model = self._with_states(lft.columns(PORTS), np.array([[2 / lag]]), -2 / lag)
            state, matrix = model.rows(STATES)[-1], model.matrix.copy()
            others = np.arange(len(matrix)) != state
            matrix[others, state] = 2 * matrix[others, -1]
            matrix[others, -1] *= -1
            yield replace(model, matrix=matrix * model.free, dead_times=lft.dead_times - lag)

    def _with_states(self, columns: Array, reading: Array, dynamics: Array | float) -> Lft:
        lft = self.fit.lft
        model = lft.with_variables(STATES, columns, reading, dynamics)
        if not lft.order:
            links = [block for g in model.all_groups for block in ((STATES, g), (g, STATES))]
            is_general = self.coupling is Coupling.GENERAL
            return model.with_blocks(
                links + [b for b in lft.blocks if is_general or PORTS not in b]
            )
        for delay, rank in enumerate(lft.ranks):
            if self.coupling is Coupling.STATE_DELAY and rank == lft.order:
                added = model.columns(STATES)[lft.order :]
                model = model.with_variables(delay, added, np.eye(len(added)))
        return model

    # The score tests.

    @cached_property
    def _projection(self) -> tuple[Array, Array]:
        """An orthonormal basis of the Jacobian's rows, and the residual outside their span."""
        jacobian, residual = self.fit.jacobian(), self.fit.residual.view(float).ravel()
        basis = orthonormalizer(jacobian, POLICY.least_eigenvalue) @ jacobian
        outside, shape = residual - basis @ residual @ basis, self.fit.residual.shape
        return basis.view(complex).reshape(-1, *shape), outside.view(complex).reshape(shape)

    def _terms(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Orthonormal combinations of left[row] ⊗ right[column], and the matrix that makes them."""
        terms = self.fit.entry_derivatives(
            np.repeat(rows, len(columns)), np.tile(columns, len(rows))
        )
        flat = terms.reshape(len(terms), -1).view(float)
        mixing = orthonormalizer(flat, POLICY.least_term)
        return (mixing @ flat).view(complex).reshape(-1, *terms.shape[1:]), mixing

    def _inner_products(self, terms: Array) -> Array:
        """Σ term · conj(·) over the entries, with the Jacobian's basis and then the residual.

        The axes are frequency, term, and that second factor.
        """
        basis, residual = self._projection
        others = np.concatenate([basis, residual[None]]).conj()
        return terms.transpose(2, 0, 1) @ others.transpose(2, 1, 0)

    def _scores(self, rows: Array, columns: Array, bases: Array) -> tuple[Array, Array]:
        """For each set of functions in `bases`: the gain, and a coefficient matrix for each."""
        (count, each, samples), (terms, mixing) = bases.shape, self._terms(rows, columns)
        size, by_frequency = each * len(terms), terms.transpose(2, 0, 1)
        products = self._inner_products(terms).reshape(samples, -1)
        sums = (bases.reshape(-1, samples) @ products).real.reshape(count, size, -1)
        powers = (bases[:, :, None] * bases[:, None].conj()).reshape(-1, samples)
        squares = (by_frequency @ by_frequency.conj().transpose(0, 2, 1)).reshape(samples, -1)
        gram = (powers @ squares).real.reshape(count, each, each, len(terms), len(terms))
        gram = gram.transpose(0, 1, 3, 2, 4).reshape(count, size, size)
        gains, solution = regression(gram * (1 + POLICY.ridge * np.eye(size)), sums)
        coefficients = solution.reshape(count, each, len(terms)) @ mixing
        return gains, coefficients.reshape(count, each, len(rows), len(columns))

    def _delay_peaks(
        self, rows: Array, columns: Array, bounds: Bounds
    ) -> list[tuple[float, Array]]:
        """The new delays at which the score peaks, the highest first, each with its coefficients.

        The score without the projection is a lower bound, and costs one FFT for all delays. The
        projected score is then computed where that bound is highest, and for the shortest delays,
        of which the poles absorb most.
        """
        problem, (terms, mixing) = self.fit.problem, self._terms(rows, columns)
        omega, power = problem.omega, (np.abs(terms) ** 2).sum(axis=(0, 1))
        if not power.any():
            return []
        step = POLICY.step / max(weighted_quantile(omega, power, 0.99), problem.typical_omega)
        grid = delay_scan(problem, bounds, step)
        products = self._inner_products(terms).conj().astype(np.complex64)
        bound = (grid.sums(products[:, :, -1]).real ** 2).sum(axis=1)
        bound[: POLICY.shortest_delays] = np.inf
        tested = np.argsort(-bound)[: POLICY.tested_delays]
        phases = np.outer(grid.delays[tested], omega).astype(np.float32)
        flat = products.reshape(len(omega), -1)
        sums = np.hstack([np.cos(phases), -np.sin(phases)]) @ np.vstack([flat.real, flat.imag])
        gram = (1 + POLICY.delay_ridge) * np.eye(len(terms), dtype=np.float32)
        score, solution = np.zeros(len(bound)), np.zeros((len(bound), len(terms)))
        score[tested], solution[tested] = regression(
            gram, sums.reshape(len(tested), len(terms), -1)
        )
        peaks, is_fixed = [], np.ptp(bounds) < step
        for peak in highest_peaks(score, POLICY.peaks + len(self.fit.lft.delays)):
            delay = peak_position(grid.delays, score, peak)
            is_new = is_fixed or (np.abs(self.fit.lft.delays - delay) > 2 * step).all()
            if score[peak] > 0 and is_new:
                peaks.append((delay, (solution[peak] @ mixing).reshape(len(rows), len(columns))))
        return peaks[:1] if is_fixed else peaks

    def _reading(self, coefficients: Array, rows: Array, columns: Array) -> Array:
        """The unit vector v of the best rank-one approximation u vᵀ to `coefficients`."""
        left, right = (
            np.linalg.norm(factor.reshape(len(factor), -1), axis=1) + 1e-12
            for factor in (self.fit.left[rows], self.fit.right[columns])
        )
        vector = np.linalg.svd(left[:, None] * coefficients * right)[2][0] / right
        return vector / np.linalg.norm(vector)


def delay_scan(problem: ResponseProblem, bounds: Bounds, step: float) -> DelayGrid:
    """The positive delays within `bounds` or, if those are open, that the samples can show."""
    lower, upper = bounds
    span = upper - lower if upper < np.inf else nyquist_delay(problem.omega, weights=problem.energy)
    first = lower or min(step, upper)
    last = first + np.clip(span - (first - lower), 1e-6 * step, POLICY.most_delays * step)
    return DelayGrid.over(problem.omega, first, last, step, rough=True)


def orthonormalizer(rows: Array, least: float) -> Array:
    """T such that T · `rows` has orthonormal rows, without directions under `least` in energy."""
    gram = rows @ rows.T
    squares = np.diag(gram)
    norms = np.sqrt(np.maximum(squares, 1e-16 * squares.max(initial=0) + 1e-300))
    eigenvalues, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    kept = eigenvalues > least * eigenvalues.max(initial=0)
    return (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T / norms


def regression(gram: Array, sums: Array) -> tuple[Array, Array]:
    """Gains and coefficients of many regressions, with the Jacobian projected out of each.

    `sums` has the terms' inner products with the Jacobian's basis, and last with the residual.
    """
    overlap, gradient = sums[..., :-1], sums[..., -1:]
    solution = np.linalg.solve(gram - overlap @ overlap.transpose(0, 2, 1), gradient)
    return (solution * gradient).sum(axis=(1, 2)), solution[..., 0]
