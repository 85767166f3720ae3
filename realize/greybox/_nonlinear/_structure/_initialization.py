"""The arguments `initial` and `history`, as users give them."""

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from realize._core.arrays import Array, real
from realize._core.checks import number
from realize.errors import InputError, RealizeWarning, SimulationError
from realize.greybox._model._arguments import Named, unknown_name, value_of
from realize.greybox._model._experiment import Experiment, Initial, require_initial
from realize.greybox._model._noise import nonnegative_value
from realize.greybox._nonlinear._structure._casadi import ca, column
from realize.greybox._nonlinear._structure._equilibrium import EquilibriumSolver, warn_if_ambiguous
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._newton import (
    NewtonSolver,
    equilibrate,
    equilibration,
    null_space,
    rank,
)

_PIECES = 400


def prior_of(given: Any, p: Named, name: str) -> tuple[float, float]:
    """The centre and the standard deviation of an initial value."""
    if hasattr(given, "rvs"):
        return float(given.median()), float(given.std())
    pair = given if isinstance(given, tuple | list) and len(given) == 2 else (given, 0.0)
    return (
        number(value_of(pair[0], p), f"The initial value of {name!r}"),
        nonnegative_value(pair[1], p, f"The initial std of {name!r}"),
    )


def drawn(given: Any, p: Named, name: str, count: int, rng: np.random.Generator | None) -> Array:
    centre, std = prior_of(given, p, name)
    if rng is None or not std:
        return np.full(count, centre)
    if hasattr(given, "rvs"):
        return np.asarray(given.rvs(size=count, random_state=rng), dtype=float)
    return centre + std * rng.standard_normal(count)


class History:
    """The variables that the user has described before the start, as splines in the time since."""

    def __init__(self, reduced: ReducedDAE, given: Any, origin: float, reach: float) -> None:
        names = reduced.model.variables
        if not isinstance(given := {} if given is None else given, Mapping):
            raise InputError(
                f"history must be a dict with a number or a function of time for some variables, "
                f"such as {{{names[0]!r}: np.cos}}."
            )
        if given and not reach:
            raise InputError("The model delays none of its variables. Use initial=, not history=.")
        for name in given.keys() - names:
            raise unknown_name(name, names, "variables")
        self.reduced, self.knots = reduced, np.linspace(-reach, 0, _PIECES + 1)
        self.splines = {
            names.index(name): self._spline(each, origin, name) for name, each in given.items()
        }

    def _spline(self, given: Any, origin: float, name: str) -> Callable[..., Array]:
        role = f"The history of {name!r}"
        if not callable(given):
            value = number(given, role)
            return lambda t, order: np.full(np.shape(t), 0.0 if order else value)
        samples = real([given(origin + t) for t in self.knots.tolist()], role)
        if samples.size != len(self.knots):
            raise InputError(f"{role} must return one number for each time.")
        return make_interp_spline(self.knots, samples.ravel(), k=5)

    def last_values(self) -> dict[str, float]:
        """Where the history ends, with the rates of the variables of second order."""
        keys = [self.reduced.keys[k] for k in self.reduced.shown]
        return {
            self.reduced.equations.name(key): float(self.splines[key.place](0.0, key.order))
            for key in keys
            if key.place in self.splines
        }

    def table(self, q: Array) -> tuple[Array, Array]:
        """Cubic pieces for each lane. Variables without a history stood at their value in q."""
        reduced, knots = self.reduced, self.knots[: -1 if self.splines else 1]
        pieces = np.zeros((len(knots), len(reduced.echoes), 4, len(q)))
        nodes = np.linspace(0, self.knots[1] - self.knots[0], 4)
        for signal, key in enumerate(reduced.echoes):
            if key.place in self.splines:
                values = self.splines[key.place](knots + nodes[:, None], key.order)
                cubics = np.polynomial.polynomial.polyfit(nodes, values, 3)
                pieces[:, signal] = cubics.T[..., None]
            elif not key.order:
                pieces[:, signal, 0] = q[:, reduced.keys.index(key)]
        return knots.copy(), pieces


# Consistent initial values: which are free, and what the equations make of the others.


# A value that the equations fix may be given with six digits.
_AGREES = 1e-5


class ConsistentPoint:
    """A consistent `point` q that has the `given` values, at the forcing f and the parameters p.

    Before the start, the variables stood at their first values, except those with a `history`.
    The `hints` override the model's guess.

    Attributes
    ----------
    chart : list of int
        The places in q whose values determine the rest.
    unknown : list of int
        Those of them that were not given, and have their guess.
    displaced : bool
        Whether they have other values, because their guesses are out of range.
    conflicts : dict
        The names whose given values are not free and do not agree, with the values they must have.
    """

    def __init__(
        self,
        reduced: ReducedDAE,
        given: Mapping[str, float],
        f: Array,
        p: Array,
        *,
        history: Collection[int],
        hints: Mapping[str, float],
    ) -> None:
        self.reduced, equations = reduced, reduced.equations
        constant = [key for key in reduced.taps if key.kind == "x" and key.place not in history]
        present = [0 if key.order else equations.symbol(key._replace(lag=0)) for key in constant]
        residuals = ca.substitute(
            column([reduced.h, reduced.g]), equations.vector(constant), column(present)
        )
        self.solver = NewtonSolver(residuals, reduced.q, reduced.f, reduced.p)
        places = [reduced.place(name) for name in given]
        guess = {**reduced.model.guess, **hints}
        wish = np.array([guess.get(name, 0.0) for name in reduced.names])
        wish[places] = list(given.values())
        base = self._nearby(wish, places, f, p)
        self.chart = self._chart(base, places, f, p)
        self.unknown = [k for k in self.chart if k not in places]
        self.point, self.displaced = self._meeting(base, wish, places, f, p)
        self.conflicts = self._conflicts(self.point, wish, places)

    def solve(self, values: Array, f: Array, p: Array) -> tuple[Array, Array]:
        """For each row of values on the chart, a consistent q, and whether it was found."""
        return self._followed(np.tile(self.point, (len(values), 1)), values, f, p)

    def _others(self, places: Collection[int]) -> Array:
        return ~np.isin(np.arange(len(self.reduced.keys)), list(places))

    def _nearby(self, wish: Array, given: list[int], f: Array, p: Array) -> Array:
        """Some consistent point: positions first, then velocities, and so on up to the tops."""
        reduced, q, solver = self.reduced, wish, self.solver
        for depth in sorted(set(reduced.row_depths.tolist()), reverse=True):
            own, rows = reduced.depths == depth, reduced.row_depths == depth
            for free in (own & self._others(given), own) if depth else (own,):
                if found := solver.search(q, free, f, p, rows=rows, nearest=True):
                    warn_if_ambiguous(found, reduced.names, "starts")
                    q = found[0]
                    break
        # That fails if the guess of a state is out of range, or if the past ties the levels.
        for free in (reduced.depths == 0, self._others(given), self._others([])):
            if found := solver.search(q, free, f, p, nearest=True):
                return found[0]
        raise SimulationError(
            f"No consistent start was found: {self._worst(q, f, p)} could not be met. Check it, "
            "the parameters and the first inputs, and give the model rough values under guess=."
        )

    def _worst(self, q: Array, f: Array, p: Array) -> str:
        with np.errstate(all="ignore"):
            terms = np.abs(self.solver.jacobian(q, f, p)[0]) @ np.abs(q) + 1e-300
            misses = np.nan_to_num(np.abs(self.solver.residuals(q, f, p)[0]) / terms, nan=np.inf)
        times = self.reduced.offsets.times
        owners = np.append(np.repeat(np.arange(len(times)), times), np.arange(len(times)))
        return repr(self.reduced.equations.labels[owners[(misses > 1e-9).argmax()]])

    def _chart(self, q: Array, given: list[int], f: Array, p: Array) -> list[int]:
        """Spend the free directions on the given values, and then on the states that move most."""
        slopes, depths = self.solver.jacobian(q, f, p)[0], self.reduced.depths
        count, constraints = len(self.reduced.states), self.reduced.h.numel()
        # Where the tops are singular, as in q |q| at zero, they only seem to tie the states.
        if rank(equilibrate(slopes[constraints:, count:])) < len(q) - count:
            slopes = np.vstack([slopes[:constraints], np.eye(len(q))[count:]])
        rows, units = equilibration(slopes)
        directions, chart = null_space(rows * slopes * units), []
        for _ in range(min(directions.shape[1], self.reduced.order)):
            reach = np.linalg.norm(directions, axis=1)
            movable = np.flatnonzero(reach > 1e-8).tolist()
            place = next((k for k in given if k in movable), None)
            if place is None:
                place = max(movable, key=lambda k: (depths[k], _rounded(reach[k] * units[0, k])))
            chart.append(place)
            directions = directions @ null_space(directions[[place]] / reach[place])
        return chart

    def _conflicts(self, q: Array, wish: Array, given: list[int]) -> dict[str, float]:
        sizes = np.abs(wish) + 1e-6 * np.abs(q[self.reduced.depths > 0]).max(initial=0.0)
        missed = [k for k in given if abs(q[k] - wish[k]) > _AGREES * sizes[k]]
        return {self.reduced.names[k]: float(q[k]) for k in missed}

    def _meeting(
        self, base: Array, wish: Array, given: list[int], f: Array, p: Array
    ) -> tuple[Array, bool]:
        """With the given values, and if possible with the guesses of the unknown ones too."""
        modest = wish.copy()
        modest[self.unknown] = base[self.unknown]
        targets = np.array([wish, modest])[:, self.chart]
        q, found = self._followed(np.array([base, base]), targets, f, p)
        if not found.any():
            missed = [k for k in self.chart if modest[k] != base[k]]
            listed = ", ".join(f"{self.reduced.names[k]} = {wish[k]:g}" for k in missed)
            raise InputError(
                f"The equations cannot be met with the initial values {listed}. Give values within "
                "the constraints, or give the model a better guess=."
            )
        return min(q[found], key=lambda each: len(self._conflicts(each, wish, given))), not found[0]

    def _followed(self, start: Array, values: Array, f: Array, p: Array) -> tuple[Array, Array]:
        """Solve at once; where that fails, walk there in small steps."""
        free, q = self._others(self.chart), start.copy()
        q[:, self.chart] = values
        q, found = self.solver.solve(q, free, f, p)
        if not found.all():
            lost = ~found
            known = [np.broadcast_to(each, (len(q), each.shape[-1]))[lost] for each in (f, p)]
            walked, way = start[lost], values[lost] - start[lost][:, self.chart]
            for share in np.linspace(0, 1, 9):
                walked[:, self.chart] = values[lost] - (1 - share) * way
                walked, arrived = self.solver.solve(walked, free, *known)
            q[lost], found[lost] = walked, arrived
        return q, found


def _rounded(value: float) -> float:
    """So that among equals the first is chosen, whatever the rounding."""
    return float(f"{value:.6g}")


# From the arguments `initial` and `history` to a consistent start, for any parameters.


Values = Mapping[str, float]


class Initialization:
    """How an experiment begins: the first forcing `f`, and the consistent `start`."""

    def __init__(
        self,
        reduced: ReducedDAE,
        experiment: Experiment,
        initial: Initial,
        history: Any = None,
        hints: Values | None = None,
    ) -> None:
        require_initial(initial)
        self.reduced, self.experiment, self.at_rest = reduced, experiment, initial == "rest"
        self.given = dict(initial) if isinstance(initial, Mapping) else {}
        self.p, model = reduced.equations.parameters(), reduced.model
        delays = reduced.equations.delays_at(self.p)
        reach = max((delays[key.lag] for key in reduced.taps if key.kind == "x"), default=0.0)
        self.history = History(reduced, history, float(experiment.t[0]), reach)
        self.f = self._first_forcing(delays)
        values = Named(model.values, "parameters")
        centres = {name: prior_of(each, values, name)[0] for name, each in self.given.items()}
        self.steady = EquilibriumSolver(reduced.equations) if initial == "steady" else None
        if self.steady is not None:
            self._level = self.steady.find(*self._steady_forcing, self.p, {})
            centres = dict(zip(reduced.names, self._resting(self._level), strict=True))
        ends = {n: v for n, v in self.history.last_values().items() if n not in centres}
        # A history sets the states, and the algebraic variables only if nothing else does.
        ends = dict(sorted(ends.items(), key=lambda item: -reduced.depths[reduced.place(item[0])]))
        self.start = ConsistentPoint(
            reduced, centres | ends, self.f, self.p, history=self.history.splines, hints=hints or {}
        )
        self.inadmissible = [
            f"The history is not admissible: {name!r} ends at {ends[name]:.9g}, where the "
            f"equations make it {value:.9g}. Mend it, or leave {name!r} out of it."
            for name, value in self.start.conflicts.items()
            if name in ends
        ]
        if self.start.displaced and not hints:
            taken = (f"{reduced.names[k]} = {self.start.point[k]:.6g}" for k in self.start.unknown)
            warnings.warn(
                f"The equations allow no start at the guess, or at zero. This one was taken: "
                f"{', '.join(taken)}. Give values under initial=.",
                RealizeWarning,
                stacklevel=2,
            )
        for name, each in self.given.items():
            self._require_free(name, is_random=bool(prior_of(each, values, name)[1]))

    def _require_free(self, name: str, *, is_random: bool) -> None:
        place = self.reduced.place(name)
        if name in self.start.conflicts or (is_random and place not in self.start.chart):
            raise InputError(
                f"The initial value of {name!r} is not free: the equations and the other values "
                f"make it {self.start.point[place]:.9g}. Leave it out; to choose among several "
                "solutions, give it to the model under guess=."
            )

    @property
    def values(self) -> dict[str, float]:
        return {self.reduced.names[k]: float(self.start.point[k]) for k in self.reduced.shown}

    def _first_forcing(self, delays: Array) -> Array:
        """f at the first sample, with zero for the disturbances and for a past without history."""
        experiment, splines = self.experiment, self.history.splines
        f = np.append(experiment.t[0], np.zeros(len(self.reduced.taps)))
        for k, key in enumerate(self.reduced.taps, 1):
            if key.kind == "x" and key.place in splines:
                f[k] = splines[key.place](-delays[key.lag], key.order)
            elif key.kind == "u" and key.order <= experiment.degree:
                # Before the record, an input was zero or stood at its first value.
                is_zero = key.lag and (self.at_rest or key.order)
                f[k] = 0.0 if is_zero else experiment.u[0, key.order, key.place]
        return f

    @property
    def _steady_forcing(self) -> tuple[Array, Array]:
        return self.experiment.t[:1], self.experiment.u[0, 0, :-1]

    def _resting(self, x: Array) -> Array:
        return np.array([0.0 if key.order else x[key.place] for key in self.reduced.keys])

    def free_values(self, values: Values, count: int, rng: np.random.Generator | None) -> Array:
        """On the chart, for each realization. A name such as "speed(0)" in `values` sets one."""
        reduced, q = self.reduced, self.start.point
        if self.steady is not None:
            p, free = reduced.equations.parameters(values), np.ones(len(self._level), dtype=bool)
            x, found = self.steady.solve(self._level, free, *self._steady_forcing, p)
            q = self._resting(x[0] if found[0] else np.nan * x[0])
        table, named = np.tile(q[self.start.chart], (count, 1)), Named(values, "parameters")
        for k, name in enumerate(reduced.names[place] for place in self.start.chart):
            if f"{name}(0)" in values:
                table[:, k] = values[f"{name}(0)"]
            elif name in self.given:
                table[:, k] = drawn(self.given[name], named, name, count, rng)
        return table
