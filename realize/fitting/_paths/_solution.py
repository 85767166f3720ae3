"""Variable projection: the best coefficients for a layout, and descent in its poles and delays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dpotrs

from realize._core.arrays import Array
from realize._estimation.covariance import inverse_root
from realize._estimation.delay_grid import spacing
from realize._estimation.gauss_newton import minimize
from realize.fitting._candidate import Candidate, FoundDelay
from realize.fitting._paths._columns import Columns, Tables
from realize.fitting._paths._layout import DELAY, ENTRY, Layout
from realize.fitting._paths._realization import path_model, state_count
from realize.fitting._problem import ResponseProblem
from realize.fitting._threads import map_entries
from realize.models import DDAE

# A coefficient as large as the response's peak costs this share of the model error, and this
# share of the noise. That keeps out huge terms that cancel in the band and blow up outside it.
_RIDGE_PER_ERROR = 1e-3
_RIDGE_PER_NOISE = 1e-6
# In steps of the grid. A crowded model would fit single samples with sharper resonances.
_LEAST_WIDTH = 0.3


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
        total = _RIDGE_PER_ERROR * model_error + _RIDGE_PER_NOISE * self.cost
        return total / self.problem.entries + 1e-30

    def with_layout(self, layout: Layout) -> "PathFit":
        return PathFit(self.problem, layout, self.next_ridge)

    def refined(self, iterations: int, ftol: float) -> "PathFit":
        """Poles and delays moved jointly towards the least error."""
        omega = self.problem.omega
        steps = np.interp(self.layout.centres, omega, spacing(omega)) if self.is_crowded else 0.0
        return minimize(
            self,
            lambda x: PathFit(self.problem, self.layout.at(x), self.ridge, self._columns),
            self.layout.box(2 / self.problem.typical_omega, _LEAST_WIDTH * steps),
            iterations=iterations,
            ftol=ftol,
        ).point

    def on(self, problem: ResponseProblem) -> "PathFit":
        return PathFit(problem, self.layout, self.next_ridge, self._columns)

    def polished(self, problem: ResponseProblem) -> "PathFit":
        iterations = 30 if self.parameter_count < 200 else 4
        start = self.on(problem)
        return start.or_better(start.refined(iterations, 1e-4))

    def or_better(self, refined: "PathFit") -> "PathFit":
        """`refined`, unless what it gained on the samples is lost between them."""
        return self if refined.hidden_cost and refined.full_cost > self.full_cost else refined

    def normal_equations(self) -> tuple[Array, Array]:
        return self._equations

    @cached_property
    def _equations(self) -> tuple[Array, Array]:
        size = 2 * len(self.layout.orders) + len(self.layout.delays)
        gram, slope = np.zeros((size, size)), np.zeros(size)
        parts = map_entries(self._entry_equations, len(self.entries), self.work)
        for columns, (entry_gram, entry_slope) in zip(self._columns, parts, strict=True):
            gram[columns.parameters[:, None], columns.parameters] += entry_gram
            slope[columns.parameters] += entry_slope
        return gram, slope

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
        return state_count(self.layout, self.problem.shape)

    def model(self) -> DDAE:
        coefficients = np.concatenate([entry.coefficients for entry in self.entries])
        return path_model(self.layout, coefficients, self.problem)

    @cached_property
    def covariance_root(self) -> Array:
        """Of the nonlinear parameters, for a residual of unit variance."""
        return inverse_root(self.normal_equations()[0])

    def leverages(self) -> Array:
        root = self.covariance_root

        def of_entry(entry: int) -> Array:
            fit, problem = self.entries[entry], self.problem
            if not len(fit.columns):
                return np.zeros(len(problem.omega))
            regressors = self.regressors(entry)
            jacobian = fit.columns.jacobian(self.tables, regressors, fit.coefficients)
            basis = fit.whitened(regressors)
            jacobian -= (jacobian @ basis.T) @ basis
            moved = np.linalg.qr(root[:, fit.columns.parameters], mode="r") @ jacobian
            return ((basis**2).sum(axis=0) + (moved**2).sum(axis=0)).reshape(-1, 2).sum(axis=1)

        return np.array(map_entries(of_entry, len(self.entries), self.work))

    def delays(self) -> list[FoundDelay]:
        layout = self.layout
        variances = self.residual_variance * (
            self.covariance_root[:, 2 * len(layout.orders) :] ** 2
        ).sum(axis=0)
        paths: list[dict[int, Array]] = [{} for _ in layout.delays]
        for entry, fit in enumerate(self.entries):
            regressors, delay_of = self.regressors(entry), fit.columns.delays
            for delay in np.unique(delay_of):
                own = delay_of == delay
                paths[delay][entry] = (fit.coefficients[own] @ regressors[own]).view(complex)
        return [
            FoundDelay(
                float(layout.delays[k]),
                float(np.sqrt(variances[k])) if k in layout.free_delays else 0.0,
                (layout.bounds[k, 0], layout.bounds[k, 1]),
                paths[k],
            )
            for k in range(1, len(layout.delays))
            if paths[k] and (layout.delays[k] > 0 or k < layout.kept_delays)
        ]
