"""Consistent initialization: from the arguments `initial` and `history` to a solution at t₀.

As many values are independent as the model has degrees of freedom. The equations and their hidden
constraints determine the others.
"""

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from realize._core.arrays import Array, real
from realize._core.checks import number
from realize.errors import InputError, RealizeWarning, SimulationError
from realize.greybox._model._arguments import Named, Values, require_known
from realize.greybox._model._experiment import Experiment, Initial, require_initial
from realize.greybox._model._model import parameters_of
from realize.greybox._model._noise import initial_value
from realize.greybox._nonlinear._structure._casadi import ca, column, finite_part
from realize.greybox._nonlinear._structure._equilibrium import EquilibriumSolver
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._newton import NewtonSolver, warn_if_ambiguous
from realize.greybox._nonlinear._structure._ranks import (
    equilibrate,
    equilibration,
    null_space,
    rank,
)

_Past = float | Callable[[float], float]
HistoryLike = Mapping[str, _Past]

# A history is kept as this many cubic pieces.
_HISTORY_PIECES = 400
# A given value that the equations fix must agree with them to this share: six digits will do.
_AGREEMENT = 1e-5
_CONTINUATION_STEPS = 9


class Initialization:
    """The consistent `point` q at the start of an experiment, its forcing f and parameters p.

    Before the start, the variables stood at their first values, except those with a `history`.
    The `hints` override the model's guess.

    Attributes
    ----------
    independent : list of int
        The places in q whose values determine the rest.
    unknown : list of int
        Those of them that were not given. They have their guess, unless the point `is_displaced`
        because that is out of range.
    inadmissible : list of str
        Explains each variable whose history ends off the constraints.
    """

    def __init__(
        self,
        reduced: ReducedDAE,
        experiment: Experiment,
        initial: Initial,
        history: HistoryLike | None = None,
        hints: Values | None = None,
    ) -> None:
        require_initial(initial)
        self.reduced, self.at_rest = reduced, initial == "rest"
        self.given = dict(initial) if isinstance(initial, Mapping) else {}
        p, values = reduced.equations.parameters(), parameters_of(reduced.model)
        delays = reduced.equations.delays_at(p)
        reach = delays[[key.lag for key in reduced.forcing_keys if key.kind == "x"]].max(initial=0)
        self.history = History(reduced, history, float(experiment.t[0]), reach)
        self.f, self.p = self._first_forcing(experiment, delays), p
        priors = {name: prior_of(each, values, name) for name, each in self.given.items()}
        centres = {name: centre for name, (centre, _) in priors.items()}
        self.steady = EquilibriumSolver(reduced.equations) if initial == "steady" else None
        if self.steady is not None:
            self._steady_forcing = experiment.t[:1], experiment.u[0, 0, :-1]
            self._equilibrium = self.steady.find(*self._steady_forcing, p, {})
            centres = dict(zip(reduced.names, self._resting_point(self._equilibrium), strict=True))
        ends = {n: v for n, v in self.history.last_values().items() if n not in centres}
        # A history sets the states, and the algebraic variables only if nothing else does.
        ends = dict(sorted(ends.items(), key=lambda item: -reduced.depths[reduced.place(item[0])]))
        conflicts = self._find_point(centres | ends, hints or {})
        self.inadmissible = [
            f"The history is not admissible: {name!r} ends at {ends[name]:.9g}, where the "
            f"equations make it {value:.9g}. Mend it, or leave {name!r} out of it."
            for name, value in conflicts.items()
            if name in ends
        ]
        if self.is_displaced and not hints:
            taken = (f"{reduced.names[k]} = {self.point[k]:.6g}" for k in self.unknown)
            text = (
                "The equations allow no start at the guess, or at zero. This one was taken: "
                f"{', '.join(taken)}. Give values under initial=."
            )
            warnings.warn(text, RealizeWarning, stacklevel=2)
        for name, (_, std) in priors.items():
            place = reduced.place(name)
            if name in conflicts or (std and place not in self.independent):
                raise InputError(
                    f"The initial value of {name!r} is not free: the equations and the other "
                    f"values make it {self.point[place]:.9g}. Leave it out; to choose among "
                    "several solutions, give it to the model under guess=."
                )

    def solve(
        self, values: Array, f: Array, p: Array, start: Array | None = None
    ) -> tuple[Array, Array]:
        """For each row of `independent` values, a consistent q, and whether it was found.

        Newton's method begins at `start`, or at `point`. Where it fails, continuation takes over.
        """
        start = self.point if start is None else start
        free, q = self._others(self.independent), np.tile(start, (len(values), 1))
        q[:, self.independent] = values
        q, found = self.solver.solve(q, free, f, p)
        if (failed := ~found).any():
            known = [np.broadcast_to(each, (len(q), each.shape[-1]))[failed] for each in (f, p)]
            path, way = np.tile(start, (failed.sum(), 1)), values[failed] - start[self.independent]
            for share in np.linspace(0, 1, _CONTINUATION_STEPS):
                path[:, self.independent] = values[failed] - (1 - share) * way
                path, arrived = self.solver.solve(path, free, *known)
            q[failed], found[failed] = path, arrived
        return q, found

    def eigenvalues(self) -> Array:
        """The eigenvalues of the states' linearization, with the delayed variables held fixed."""
        reduced, count = self.reduced, len(self.reduced.states)
        slopes = finite_part(ca.jacobian(reduced.g, reduced.q))
        matrix = reduced.evaluate(slopes, self.point, self.f, self.p)[0]
        try:
            highest = -np.linalg.solve(matrix[:, count:], matrix[:, :count])
            return np.linalg.eigvals(np.vstack([np.eye(count), highest])[reduced.rate_places])
        except np.linalg.LinAlgError:
            return np.zeros(0)

    def independent_values(
        self, values: Values, count: int, rng: np.random.Generator | None
    ) -> Array:
        """The independent initial values at the parameters `values`, in one row a realization.

        An entry such as "speed(0)" sets one. Those with a prior are drawn if there is an `rng`.
        """
        reduced, q = self.reduced, self.point
        if self.steady is not None:
            p, free = reduced.equations.parameters(values), np.full(len(self._equilibrium), True)
            x, found = self.steady.solve(self._equilibrium, free, *self._steady_forcing, p)
            q = self._resting_point(x[0] if found[0] else np.nan * x[0])
        table, named = np.tile(q[self.independent], (count, 1)), Named(values, "parameters")
        for k, name in enumerate(reduced.names[place] for place in self.independent):
            if f"{name}(0)" in values:
                table[:, k] = values[f"{name}(0)"]
            elif name in self.given:
                centre, std = prior_of(given := self.given[name], named, name)
                if rng is None or not std:
                    table[:, k] = centre
                elif hasattr(given, "rvs"):
                    table[:, k] = given.rvs(size=count, random_state=rng)
                else:
                    table[:, k] = centre + std * rng.standard_normal(count)
        return table

    def _first_forcing(self, experiment: Experiment, delays: Array) -> Array:
        """f at the first sample, with zero for the disturbances and for a past without history."""
        f = np.append(experiment.t[0], np.zeros(len(self.reduced.forcing_keys)))
        for k, key in enumerate(self.reduced.forcing_keys, 1):
            if key.kind == "x" and key.place in self.history.splines:
                f[k] = self.history.splines[key.place](-delays[key.lag], key.order)
            elif key.kind == "u" and key.order <= experiment.degree:
                # Before the record, an input was zero or stood at its first value.
                is_zero = key.lag and (self.at_rest or key.order)
                f[k] = 0.0 if is_zero else experiment.u[0, key.order, key.place]
        return f

    def _resting_point(self, x: Array) -> Array:
        """The q with the variables x, and with zero for their derivatives."""
        return np.array([0.0 if key.order else x[key.place] for key in self.reduced.keys])

    def _find_point(self, given: Values, hints: Values) -> dict[str, float]:
        """Set `point`. Returns the values that it has in place of `given` ones that conflict."""
        reduced, equations, history = self.reduced, self.reduced.equations, self.history.splines
        constant = [k for k in reduced.forcing_keys if k.kind == "x" and k.place not in history]
        present = [0 if key.order else equations.symbol(key._replace(lag=0)) for key in constant]
        rows = column([reduced.h, reduced.g])
        residuals = ca.substitute(rows, equations.vector(constant), column(present))
        self.solver = NewtonSolver(residuals, reduced.q, reduced.f, reduced.p)
        places = [reduced.place(name) for name in given]
        guess = {**reduced.model.guess, **hints}
        target = np.array([guess.get(name, 0.0) for name in reduced.names])
        target[places] = list(given.values())
        base = self._nearby_point(target, places)
        self.independent = self._independent_places(base, places)
        self.unknown = [k for k in self.independent if k not in places]
        self.point, self.is_displaced = self._matching_point(base, target, places)
        return self._conflicts(self.point, target, places)

    def _others(self, places: Collection[int]) -> Array:
        return ~np.isin(np.arange(len(self.reduced.keys)), list(places))

    def _nearby_point(self, target: Array, given: list[int]) -> Array:
        """A consistent point near `target`: positions first, then velocities, and so on up to z."""
        reduced, q, solver, f, p = self.reduced, target, self.solver, self.f, self.p
        for depth in sorted(set(reduced.row_depths.tolist()), reverse=True):
            own, rows = reduced.depths == depth, reduced.row_depths == depth
            for free in (own & self._others(given), own) if depth else (own,):
                if found := solver.search(q, free, f, p, rows=rows, nearest=True):
                    warn_if_ambiguous(found, reduced.names, "starts")
                    q = found[0]
                    break
        # That fails if the guess of a state is out of range, or if delayed terms couple the depths.
        for free in (reduced.depths == 0, self._others(given), self._others([])):
            if found := solver.search(q, free, f, p, nearest=True):
                return found[0]
        with np.errstate(all="ignore"):
            terms = np.abs(solver.jacobian(q, f, p)[0]) @ np.abs(q) + 1e-300
            misses = np.nan_to_num(np.abs(solver.residuals(q, f, p)[0]) / terms, nan=np.inf)
        # The rows are the constraints of each equation in turn, and then g.
        labels = reduced.equations.labels
        owners = [*np.repeat(labels, reduced.offsets.times).tolist(), *labels]
        raise SimulationError(
            f"No consistent start was found: {owners[(misses > 1e-9).argmax()]!r} could not be "
            "met. Check it, the parameters and the first inputs, and give the model rough values "
            "under guess=."
        )

    def _independent_places(self, q: Array, given: list[int]) -> list[int]:
        """One place for each degree of freedom: given values, then the states that move most."""
        slopes, depths = self.solver.jacobian(q, self.f, self.p)[0], self.reduced.depths
        count, constraints = len(self.reduced.states), self.reduced.h.numel()
        # Where g is singular in z, as z |z| is at zero, it only seems to tie the states.
        if rank(equilibrate(slopes[constraints:, count:])) < len(q) - count:
            slopes = np.vstack([slopes[:constraints], np.eye(len(q))[count:]])
        rows, units = equilibration(slopes)
        directions, chosen = null_space(rows * slopes * units), []
        for _ in range(min(directions.shape[1], self.reduced.order)):
            reach = np.linalg.norm(directions, axis=1)
            movable = np.flatnonzero(reach > 1e-8).tolist()
            place = next((k for k in given if k in movable), None)
            if place is None:
                # Rounded, so that among equals the first is chosen.
                moves = [float(f"{size:.6g}") for size in reach * units[0]]
                place = max(movable, key=lambda k: (depths[k], moves[k]))
            chosen.append(place)
            directions = directions @ null_space(directions[[place]] / reach[place])
        return chosen

    def _conflicts(self, q: Array, target: Array, given: list[int]) -> dict[str, float]:
        sizes = np.abs(target) + 1e-6 * np.abs(q[self.reduced.depths > 0]).max(initial=0.0)
        missed = [k for k in given if abs(q[k] - target[k]) > _AGREEMENT * sizes[k]]
        return {self.reduced.names[k]: float(q[k]) for k in missed}

    def _matching_point(self, base: Array, target: Array, given: list[int]) -> tuple[Array, bool]:
        """The point that has the given values, and whether it had to give up the guesses."""
        fallback = target.copy()
        fallback[self.unknown] = base[self.unknown]
        targets = np.array([target, fallback])[:, self.independent]
        q, found = self.solve(targets, self.f, self.p, base)
        if not found.any():
            missed = [k for k in self.independent if fallback[k] != base[k]]
            listed = ", ".join(f"{self.reduced.names[k]} = {target[k]:g}" for k in missed)
            raise InputError(
                f"The equations cannot be met with the initial values {listed}. Give values within "
                "the constraints, or give the model a better guess=."
            )
        best = min(q[found], key=lambda each: len(self._conflicts(each, target, given)))
        return best, not found[0]


class History:
    """The variables that the user has described before the start, as splines in the time since."""

    def __init__(
        self, reduced: ReducedDAE, given: HistoryLike | None, origin: float, reach: float
    ) -> None:
        names = reduced.model.variables
        if not isinstance(given := {} if given is None else given, Mapping):
            raise InputError(
                f"history must be a dict with a number or a function of time for some variables, "
                f"such as {{{names[0]!r}: np.cos}}."
            )
        if given and not reach:
            raise InputError("The model delays none of its variables. Use initial=, not history=.")
        require_known(given, names, "variables")
        self.reduced, self.knots = reduced, np.linspace(-reach, 0, _HISTORY_PIECES + 1)
        self.splines = {names.index(n): self._spline(each, origin, n) for n, each in given.items()}

    def _spline(self, given: _Past, origin: float, name: str) -> Callable[..., Array]:
        role = f"The history of {name!r}"
        if not callable(given):
            value = number(given, role)
            return lambda t, order: np.full(np.shape(t), 0.0 if order else value)
        samples = real([given(origin + t) for t in self.knots.tolist()], role)
        if samples.size != len(self.knots):
            raise InputError(f"{role} must return one number for each time.")
        return make_interp_spline(self.knots, samples.ravel(), k=5)

    def last_values(self) -> dict[str, float]:
        """The values at which the history ends, with the rates of the variables of second order."""
        keys = {self.reduced.names[k]: self.reduced.keys[k] for k in self.reduced.reported}
        given = {name: key for name, key in keys.items() if key.place in self.splines}
        return {name: float(self.splines[key.place](0.0, key.order)) for name, key in given.items()}

    def table(self, q: Array) -> tuple[Array, Array]:
        """Knots and cubic pieces for each row of q, as a `PiecewiseTable` holds them.

        Variables without a history stood at their value in q.
        """
        reduced, knots = self.reduced, self.knots[: -1 if self.splines else 1]
        pieces = np.zeros((len(knots), len(reduced.delayed_keys), 4, len(q)))
        nodes = np.linspace(0, self.knots[1] - self.knots[0], 4)
        for signal, key in enumerate(reduced.delayed_keys):
            if key.place in self.splines:
                values = self.splines[key.place](knots + nodes[:, None], key.order)
                cubics = np.polynomial.polynomial.polyfit(nodes, values, 3)
                pieces[:, signal] = cubics.T[..., None]
            elif not key.order:
                pieces[:, signal, 0] = q[:, reduced.keys.index(key)]
        return knots.copy(), pieces


def prior_of(given: Any, p: Named, name: str) -> tuple[float, float]:
    """The centre and the standard deviation of an initial value."""
    if hasattr(given, "rvs"):
        return float(given.median()), float(given.std())
    return initial_value(given, p, name)
