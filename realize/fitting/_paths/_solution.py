"""Variable projection: the best coefficients for a layout, and descent in its poles and delays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dpotrs

from realize._core.arrays import Array
from realize._estimation.assembly import Assembly
from realize._estimation.covariance import inverse_root, sandwich_variances
from realize._estimation.delay_grid import spacing
from realize._estimation.gauss_newton import Minimum, minimize
from realize.fitting._candidate import Candidate, FoundDelay
from realize.fitting._paths._layout import DELAY, ENTRY, SECTION, Columns, Layout, Tables
from realize.fitting._paths._threads import map_entries
from realize.fitting._policy import CONSTRAINTS, DESCENT, PATHS, Descent
from realize.fitting._problem import ResponseProblem
from realize.models import DDAE


@dataclass(frozen=True, eq=False)
class EntryFit:
    """The linear solution for one entry. `factor` is the Cholesky factor of its Gram matrix."""

    columns: Columns
    coefficients: Array
    factor: Array
    residual: Array

    def whitened(self, products: Array) -> Array:
        """Products of the regressors (rows) with others, as those of an orthonormal basis."""
        return dtrsm(1.0, self.factor, products.T, side=1, lower=1, trans_a=1).T

    def inverse_gram(self) -> Array:
        size = len(self.factor)
        return dpotrs(self.factor, np.eye(size), lower=1)[0] if size else self.factor


def _solve_entry(regressors: Array, columns: Columns, target: Array, ridge: float) -> EntryFit:
    if not len(columns):
        return EntryFit(columns, np.zeros(0), np.zeros((0, 0)), target)
    gram = regressors @ regressors.T
    diagonal = gram.ravel()[:: len(gram) + 1]
    diagonal += ridge + 1e-15 * len(gram) * diagonal
    # A second pass wins back the digits that the normal equations lose without enough ridge.
    passes = 1 if ridge > 1e-10 * diagonal.max() else 2
    factor, failed = dpotrf(gram.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("The regressors of a path model are not finite.")
    coefficients, residual = np.zeros(len(gram)), target.view(float)
    for _ in range(passes):
        coefficients += dpotrs(factor, regressors @ residual - ridge * coefficients, lower=1)[0]
        residual = target.view(float) - coefficients @ regressors
    return EntryFit(columns, coefficients, factor, residual.view(complex))


class PathFit(Candidate):
    """A layout with its least-squares coefficients."""

    def __init__(
        self,
        problem: ResponseProblem,
        layout: Layout,
        ridge: float,
        columns: list[Columns] | None = None,
    ) -> None:
        """`columns` may come from another fit with the same terms."""
        self.problem, self.layout, self.ridge = problem, layout, ridge
        self.tables = Tables(layout, problem)
        self._columns = columns or Columns.of_entries(layout, problem.entries)

        def solve(entry: int) -> EntryFit:
            target = problem.target[entry]
            return _solve_entry(self.regressors(entry), self._columns[entry], target, ridge)

        self.entries = map_entries(solve, problem.entries, self.work)
        self.residual = np.array([entry.residual for entry in self.entries])

    def regressors(self, entry: int) -> Array:
        return self._columns[entry].regressors(self.tables, self.problem.weights[entry])

    @property
    def work(self) -> int:
        """Size of a typical entry's regressors."""
        return len(self.layout.terms) * len(self.problem.omega) // self.problem.entries

    @cached_property
    def objective(self) -> float:
        return self.cost + self.ridge * sum(e.coefficients @ e.coefficients for e in self.entries)

    @property
    def next_ridge(self) -> float:
        """The ridge that suits a model with this one's residual."""
        model_error = 0 if self.leaves_only_noise else self.cost - self.noise.cost
        total = PATHS.ridge_per_error * model_error + PATHS.ridge_per_cost * self.cost
        return total / self.problem.entries + 1e-30

    @property
    def entry_penalties(self) -> Array:
        """The cost that one parameter must remove from each entry, given that entry's noise."""
        return self.noise.variances * self.noise_penalty / self.noise.variance

    def with_layout(self, layout: Layout) -> Self:
        return type(self)(self.problem, layout, self.next_ridge)

    def on(self, problem: ResponseProblem) -> Self:
        return type(self)(problem, self.layout, self.next_ridge, self._columns)

    def constructor(self) -> Callable[[ResponseProblem], Self]:
        return partial(type(self), layout=self.layout, ridge=self.ridge)

    def refine(self, descent: Descent | None = None) -> Self:
        """The fit after steps in all poles and delays: by default a few, more if they are cheap."""
        is_cheap = self.work * self.problem.entries < DESCENT.costly_work
        usual = DESCENT.cheap_paths if is_cheap else DESCENT.costly_paths
        return self._minimum(descent or usual).point

    def _minimum(self, descent: Descent) -> Minimum[Self]:
        problem, layout, least_widths = self.problem, self.layout, np.zeros(1)
        if self.is_overparametrized:
            # Sharper resonances would fit single samples.
            steps = np.interp(layout.centres, problem.omega, spacing(problem.omega))
            least_widths = PATHS.least_width * steps
        return minimize(
            self,
            lambda x: type(self)(problem, layout.at(x), self.ridge, self._columns),
            layout.box(DESCENT.path_delay_step / problem.envelope_omega, least_widths),
            **vars(descent),
        )

    def polish(self, problem: ResponseProblem) -> Self:
        start = self.on(problem)
        if self.parameter_count >= DESCENT.large_paths:
            return start.unless_overfitted(start.refine(DESCENT.polish_large_paths))
        minimum = start._minimum(DESCENT.polish_paths)
        minimum.point.status = minimum.status
        return start.unless_overfitted(minimum.point)

    def unless_overfitted(self, refined: Self) -> Self:
        """`refined`, or this fit if what that gained on the samples is lost between them."""
        is_worse = refined.excess_variance and refined.ranking_cost > self.ranking_cost
        return self if is_worse else refined

    def readjust(self, problem: ResponseProblem) -> Self:
        return self.on(problem)

    def with_slow_pole(self) -> Self:
        """The fit with a lag under the band in every entry, behind the entry's first delay."""
        layout, omega, terms = self.layout, self.problem.omega, []
        for entry in range(self.problem.entries):
            own = layout.terms[layout.terms[:, ENTRY] == entry, DELAY]
            first = own[layout.delays[own].argmin()] if own.size else 0
            terms.append((entry, first, len(layout.orders)))
        extended = layout.extended([1], [omega[omega > 0][0] / CONSTRAINTS.slow_pole], [1.0])
        return self.with_layout(extended.with_terms(np.vstack([layout.terms, terms])))

    def normal_equations(self) -> tuple[Array, Array]:
        return self._equations

    @cached_property
    def _equations(self) -> tuple[Array, Array]:
        size = 2 * len(self.layout.orders) + len(self.layout.delays)
        JtJ, Jtr = np.zeros((size, size)), np.zeros(size)
        parts = map_entries(self._entry_equations, len(self.entries), self.work)
        for columns, (entry_JtJ, entry_Jtr) in zip(self._columns, parts, strict=True):
            JtJ[columns.parameters[:, None], columns.parameters] += entry_JtJ
            Jtr[columns.parameters] += entry_Jtr
        return JtJ, Jtr

    def _entry_equations(self, entry: int) -> tuple[Array, Array]:
        """Kaufman's form: the Jacobian at fixed coefficients, less what they can absorb."""
        fit = self.entries[entry]
        if not len(fit.columns.parameters):
            return np.zeros((0, 0)), np.zeros(0)
        regressors = self.regressors(entry)
        jacobian = fit.columns.jacobian(self.tables, regressors, fit.coefficients)
        absorbed = fit.whitened(regressors @ jacobian.T)
        return jacobian @ jacobian.T - absorbed.T @ absorbed, jacobian @ fit.residual.view(float)

    @property
    def structure(self) -> str:
        paths = np.unique(self.layout.terms[:, [ENTRY, DELAY]], axis=0)
        if not self.layout.delays[paths[:, 1]].any():
            return "rational"
        return "dead_time" if len(np.unique(paths[:, 0])) == len(paths) else "paths"

    @property
    def parameter_count(self) -> int:
        return self.layout.parameter_count

    @property
    def free_delay_count(self) -> int:
        return len(self.layout.free_delays)

    @property
    def order(self) -> int:
        return min(self._state_counts())

    def _state_counts(self) -> list[int]:
        """The order if each output has its own copy of the sections, and if each input has."""
        orders, (entries, _, sections) = self.layout.orders, self.layout.terms.T
        channels = np.divmod(entries, self.problem.shape[1])
        copies = (np.unique(channel * len(orders) + sections) for channel in channels)
        return [int(orders[used % len(orders)].sum()) for used in copies]

    def model(self) -> DDAE:
        """Each input drives its own copy of the sections, and the outputs read them with delays.

        If that takes fewer states, the transposed form is used: each output has a copy.
        """
        layout, (by_output, by_input) = self.layout, self._state_counts()
        unit, (p, m) = self.problem.omega_unit, self.problem.shape
        readers, drivers = np.divmod(layout.terms[:, ENTRY], m)
        if transposed := by_output < by_input:
            readers, drivers, p, m = drivers, readers, m, p
        pairs = np.column_stack([drivers, layout.terms[:, SECTION]])
        blocks, block_of_term = np.unique(pairs, axis=0, return_inverse=True)
        inputs, sections = blocks.T
        orders = layout.orders[sections]
        a, w = layout.widths[sections] * unit, layout.centres[sections] * unit
        first, has_states = np.cumsum(orders) - orders, orders > 0
        lead, pair = first[has_states], first[orders == 2]

        assembly = Assembly(p, m, np.ones(orders.sum(), dtype=bool))
        assembly.add("A", 0, lead, lead, -a[has_states])
        assembly.add("A", 0, [pair, pair + 1], [pair + 1, pair], np.outer([-1, 1], w[orders == 2]))
        assembly.add("B", 0, lead, inputs[has_states], a[has_states])
        term = np.repeat(np.arange(len(layout.terms)), layout.term_sizes)
        state = first[block_of_term.ravel()[term]] + (np.diff(term, prepend=-1) == 0)
        gains = np.concatenate([entry.coefficients for entry in self.entries]) * self.problem.gain
        lags = layout.delays[layout.terms[term, DELAY]] / unit
        direct = layout.terms[term, SECTION] == 0
        for name, own, columns in (("C", ~direct, state), ("D", direct, drivers[term])):
            assembly.add(name, lags[own], readers[term][own], columns[own], gains[own])
        return assembly.model(transposed=transposed)

    @cached_property
    def covariance_root(self) -> Array:
        """Of the nonlinear parameters, for a residual of unit variance."""
        return inverse_root(self.normal_equations()[0])

    def _basis_and_jacobian(self, entry: int) -> tuple[Array, Array]:
        """An orthonormal basis of an entry's regressors, and its Jacobian orthogonal to them."""
        fit, regressors = self.entries[entry], self.regressors(entry)
        jacobian = fit.columns.jacobian(self.tables, regressors, fit.coefficients)
        basis = fit.whitened(regressors)
        return basis, jacobian - (jacobian @ basis.T) @ basis

    def leverages(self) -> Array:
        root = self.covariance_root

        def of_entry(entry: int) -> Array:
            if not len(columns := self._columns[entry]):
                return np.zeros(len(self.problem.omega))
            basis, jacobian = self._basis_and_jacobian(entry)
            moved = np.linalg.qr(root[:, columns.parameters], mode="r") @ jacobian
            return ((basis**2).sum(axis=0) + (moved**2).sum(axis=0)).reshape(-1, 2).sum(axis=1)

        return np.array(map_entries(of_entry, len(self.entries), self.work))

    def _delay_errors(self) -> tuple[Array, Array]:
        """The standard error and the sensitivity of each delay. White's sum goes entry by entry."""
        root, free = self.covariance_root, self.layout.free_delays
        own = root[:, 2 * len(self.layout.orders) + free]
        inverse, squares = own.T @ root, self.real_squares

        def of_entry(entry: int) -> Array:
            if not len(parameters := self._columns[entry].parameters):
                return np.zeros(len(free))
            influence = inverse[:, parameters] @ self._basis_and_jacobian(entry)[1]
            return sandwich_variances(influence, squares[entry])

        sandwich = np.sum(map_entries(of_entry, len(self.entries), self.work), axis=0)
        errors, sensitivities = np.zeros((2, len(self.layout.delays)))
        sensitivities[free] = (own**2).sum(axis=0)
        errors[free] = self._robust_errors(sensitivities[free], sandwich)
        return errors, sensitivities

    @property
    def _listed_delays(self) -> Array:
        """The numbers of the delays in use, without those that were estimated to be zero."""
        layout, used = self.layout, np.unique(self.layout.terms[:, DELAY])
        return used[(used > 0) & ((layout.delays[used] > 0) | (used < layout.kept_delays))]

    @property
    def delay_values(self) -> Array:
        return self.layout.delays[self._listed_delays]

    def delays(self) -> list[FoundDelay]:
        layout, listed = self.layout, self._listed_delays
        if not listed.size:
            return []
        (errors, sensitivities), losses = self._delay_errors(), np.zeros(len(layout.delays))
        paths: list[dict[int, Array]] = [{} for _ in layout.delays]
        for entry, fit in enumerate(self.entries):
            regressors, delay_of = self.regressors(entry), fit.columns.delays
            inverse_gram = fit.inverse_gram()
            for delay in np.unique(delay_of):
                gains = fit.coefficients[own := delay_of == delay]
                paths[delay][entry] = (gains @ regressors[own]).view(complex)
                losses[delay] += gains @ np.linalg.lstsq(inverse_gram[np.ix_(own, own)], gains)[0]
        figures = np.column_stack([layout.delays, errors, sensitivities, losses]).tolist()
        return [
            FoundDelay(value, std, sensitivity, loss, tuple(layout.bounds[k]), paths[k])
            for k, (value, std, sensitivity, loss) in enumerate(figures)
            if k in listed
        ]
