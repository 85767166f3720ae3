"""Consistent initial values: which are free, and what the equations make of the others."""

from collections.abc import Collection, Mapping

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError, SimulationError
from realize.greybox._nonlinear._casadi import ca, column
from realize.greybox._nonlinear._newton import Solver, balanced, balancing, null_space, rank
from realize.greybox._nonlinear._reduced import Reduced
from realize.greybox._nonlinear._steady import warn_of_choice

# A value that the equations fix may be given with six digits.
_AGREES = 1e-5


class Start:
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
        reduced: Reduced,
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
        self.solver = Solver(residuals, reduced.q, reduced.f, reduced.p)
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
                    warn_of_choice(found, reduced.names, "starts")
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
        if rank(balanced(slopes[constraints:, count:])) < len(q) - count:
            slopes = np.vstack([slopes[:constraints], np.eye(len(q))[count:]])
        rows, units = balancing(slopes)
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
