"""Whether a history can start a solution, and how smoothly the two join.

The derivatives of the solution at t = 0 follow from the quasi-Weierstraß form. Those of the history
and the input come from one-sided Chebyshev interpolants, with bounds on their errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike
from scipy import sparse

from realize._core.arrays import Array, frozen, real
from realize._core.checks import number
from realize.analysis._structure._equations import Equations
from realize.analysis._structure._regularity import Constraint, Shifted, compress_and_shift
from realize.errors import InputError
from realize.linalg.ranks import EPSILON
from realize.models import as_ddae
from realize.models.internal import ModelLike

# A function of time, or a constant.
Signal: TypeAlias = Callable[[float], ArrayLike] | ArrayLike

# Higher derivatives of a function cannot be estimated well enough from its values.
_MAX_DERIVATIVE = 4

_CHEBYSHEV_POINTS = chebyshev.chebpts1(20)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV_POINTS, len(_CHEBYSHEV_POINTS) - 1))


@dataclass(frozen=True, eq=False)
class HistoryCheck:
    """The result of `check_history`.

    Attributes
    ----------
    admissible : bool
        A solution starts from the history without a jump.
    splicing : int
        The solution joins the history with this many continuous derivatives; −1 if the history is
        not admissible. No more than 4 are tested.
    jump : ndarray
        x(0) minus the end of the history.
    meets_constraints : bool
        False if the history breaks an equation that holds only past values. Then there is no
        solution at all, not even one with a jump.
    """

    admissible: bool
    splicing: int
    jump: Array
    meets_constraints: bool

    def __bool__(self) -> bool:
        return self.admissible

    def __str__(self) -> str:
        if not self.meets_constraints:
            return "Not admissible: the history breaks an equation that holds only past values."
        if not self.admissible:
            place = int(np.abs(self.jump).argmax())
            return f"Not admissible: x[{place}] jumps by {self.jump[place]:+.4g} at t = 0."
        if self.splicing == _MAX_DERIVATIVE:
            return (
                f"Admissible: x and at least {_MAX_DERIVATIVE} derivatives are continuous at t = 0."
            )
        return f"Admissible: derivative {self.splicing + 1} of x is the first to jump at t = 0."


def check_history(
    model: ModelLike, history: Signal, u: Signal | None = None, *, rtol: float = 1e-8
) -> HistoryCheck:
    """Check whether a history is admissible, and up to which derivative it splices.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form
    history : callable or constant
        x(t) for t ≤ 0.
    u : callable or constant, optional
        The input from t = 0 on; it is zero before. Zero throughout by default.
    rtol : float
        Two sides of a condition count as equal if they differ by this share of their terms.

    Raises
    ------
    AnalysisError
        If the model is not delay-regular.

    Notes
    -----
    These are the conditions (4.8) and (4.11) of Unger's thesis. An admissible history gives a
    continuous solution for all time unless the model is de-smoothing (Theorem 4.18).

    Examples
    --------
    >>> from realize.models import DDAE
    >>> print(check_history(DDAE(A=[0.0, -1.0], delays=[0, 1.0]), 1.0))
    Admissible: derivative 1 of x is the first to jump at t = 0.
    """
    model, rtol = as_ddae(model), number(rtol, "rtol")
    if not 0 < rtol < 1:
        raise InputError(f"rtol is {rtol:g}, but must lie between 0 and 1. Try 1e-8.")
    if u is not None and not model.inputs:
        raise InputError("u is given, but the model has no inputs. Give it B, or leave out u.")
    shifted = compress_and_shift(model)
    past, drive = _TimeFunction(history, model.size, "history"), _TimeFunction(u, model.inputs, "u")
    if not model.size:
        return HistoryCheck(True, _MAX_DERIVATIVE, frozen(np.zeros(0)), True)
    start = _InitialDerivatives(shifted, past, drive)
    allowed = all(start.meets(constraint, rtol) for constraint in shifted.constraints)
    matches, jump = start.compare(rtol)
    splicing = int(np.argmin([*matches, False])) - 1 if allowed else -1
    return HistoryCheck(splicing >= 0, splicing, frozen(jump), allowed)


@dataclass(frozen=True)
class _Jet:
    """Derivatives 0, 1, … along axis 0; the size of what was added up to get them; their errors."""

    values: Array
    sizes: Array
    errors: Array

    @classmethod
    def exact(cls, values: Array) -> "_Jet":
        return cls(values, np.abs(values), np.zeros_like(values))

    def __add__(self, other: "_Jet") -> "_Jet":
        return _Jet(
            self.values + other.values, self.sizes + other.sizes, self.errors + other.errors
        )

    def __getitem__(self, picked: int | slice) -> "_Jet":
        return _Jet(self.values[picked], self.sizes[picked], self.errors[picked])

    def times(self, matrix: Array | sparse.sparray) -> "_Jet":
        """The matrix applied to each derivative."""
        bound = abs(matrix).T
        return _Jet(self.values @ matrix.T, self.sizes @ bound, self.errors @ bound)


class _TimeFunction:
    """A function of time, a constant, or None for zero."""

    def __init__(self, given: Signal | None, width: int, name: str) -> None:
        self.width, self.name = width, name
        self.function = given if callable(given) else None
        if not callable(given):
            self.constant = self._checked(0.0 if given is None else given, name)

    def _checked(self, value: ArrayLike, name: str) -> Array:
        array = real(value, name)
        if array.ndim and (array.size != self.width or np.squeeze(array).ndim > 1):
            hint = "" if self.function else " Derivatives are needed, so pass samples as a spline."
            raise InputError(
                f"{name} has shape {array.shape}, but needs {self.width} values.{hint}"
            )
        return np.broadcast_to(array.ravel(), self.width)

    def jet(self, time: float, reach: float, count: int) -> _Jet:
        """The first `count` derivatives at `time`, from values between it and `time + reach`.

        The interval is halved until the Chebyshev series has converged.
        """
        if self.function is None:
            return _Jet.exact(np.vstack([self.constant, np.zeros((count - 1, self.width))]))
        series = self._series(time, reach)
        amplitude = np.abs(series).max(axis=0)
        scale, widest = np.where(amplitude > 0, amplitude, 1), abs(reach)
        best = np.inf, series, reach
        for _ in range(40):
            roughness = (np.abs(series[-3:]) / scale).max(initial=0.0)
            best = min(best, (roughness, series, reach), key=lambda trial: trial[0])
            if roughness < 100 * EPSILON:
                break
            reach /= 2
            series = self._series(time, reach)
        _, series, reach = best
        noise = 4 * np.abs(series[-3:]).max(axis=0) + 8 * EPSILON * amplitude
        series = np.where(np.abs(series) > noise, series, 0)
        degrees = (np.arange(len(series))[:, None] * (series != 0)).max(axis=0, initial=0)
        derivatives = (chebyshev.chebder(np.eye(len(series)), k, 2 / reach) for k in range(count))
        weights = np.array([chebyshev.chebval(-1.0, each) for each in derivatives])
        values = weights @ series
        errors = np.abs(weights) @ (noise * (np.arange(len(series))[:, None] <= degrees + 2))
        sizes = np.abs(values) + amplitude / widest ** np.arange(count)[:, None]
        return _Jet(values, sizes, errors)

    def _series(self, time: float, reach: float) -> Array:
        assert self.function is not None
        times = (time + reach * (_CHEBYSHEV_POINTS + 1) / 2).tolist()
        return _TO_SERIES @ [self._checked(self.function(t), f"{self.name}({t:g})") for t in times]


class _InitialDerivatives:
    """The derivatives of the solution at t = 0, from the quasi-Weierstraß form."""

    def __init__(self, shifted: Shifted, past: _TimeFunction, drive: _TimeFunction) -> None:
        self.model, self.lead, self.past, self.drive = shifted.model, shifted.lead, past, drive
        model, equations = self.model, Equations.of(shifted.model)
        if equations.is_explicit:
            # Large models of delayed paths stay sparse.
            self.S = sparse.csr_array(model.sparse_E.T).power(-1.0)
            self.T = sparse.eye_array(model.size, format="csr")
            now = (model.A.sparse(k) for k in np.flatnonzero(model.delays == 0).tolist())
            self.J = self.S @ sum(now, 0 * self.T)
            self.N, self.index, self.units = np.zeros((0, 0)), 0, None
        else:
            form = equations.regular_form
            self.S, self.T, self.J, self.N = form.S, form.T, form.J, form.N
            self.index, self.units = form.index, form.scaling.columns[: past.width]
        self.order = self.J.shape[0]
        fastest = abs(self.J).max() if self.order else 0.0
        self.reach = max(model.delays.max(), self.lead) or 1 / (fastest or 1.0)

    def _input(self, time: float, count: int) -> _Jet:
        if time < -1e-14 * self.reach:
            return _Jet.exact(np.zeros((count, self.drive.width)))
        return self.drive.jet(max(time, 0.0), self.reach, count)

    def _forcing(self, count: int) -> _Jet:
        """The derivatives of the delayed terms plus those of the input terms, just after t = 0."""
        model, total = self.model, _Jet.exact(np.zeros((count, self.model.size)))
        for k in np.unique(model.A.terms[model.delays[model.A.terms] > 0]).tolist():
            jet = self.past.jet(-model.delays[k], model.delays[k], count)
            total += jet.times(model.A.sparse(k)[:, : self.past.width])
        for k in np.unique(model.B.terms).tolist():
            total += self._input(self.lead - model.delays[k], count).times(model.B.sparse(k))
        return total

    def compare(self, rtol: float) -> tuple[list[bool], Array]:
        """For each derivative whether it is continuous at t = 0, and the jump of x itself."""
        d, n, count = self.order, self.past.width, _MAX_DERIVATIVE + 1
        end, forcing = self.past.jet(0.0, -self.reach, count), self._forcing(count + self.index)
        g, h = forcing.times(self.S[:d]), forcing.times(-self.S[d:])
        w = h[:count]
        for k in range(1, self.index):
            h = h.times(self.N)
            w += h[k : k + count]
        E = self.S[:d] @ self.model.sparse_E
        states = [end[0].times(E[:, :n])]
        for k in range(_MAX_DERIVATIVE):
            states.append(states[-1].times(self.J) + g[k])
        v = _Jet(*np.swapaxes([(jet.values, jet.sizes, jet.errors) for jet in states], 0, 1))
        gap = v.times(self.T[:n, :d]) + w.times(self.T[:n, d:])
        gap += _Jet(-end.values, end.sizes, end.errors)
        sizes = gap.sizes
        if self.units is not None:
            # The change of basis spreads rounding over all variables.
            sizes = sizes + 1e-4 * (sizes / self.units).max(axis=1, keepdims=True) * self.units
        allowed = rtol * sizes + gap.errors
        matches, jump = [], gap.values[0]
        for k in range(1, count + 1):
            left = self._without_free_states(gap.values[:k], allowed[:k], E[:, n:])
            reliable = (gap.errors[:k] <= 0.01 * sizes[:k]).all()
            matches.append(bool(reliable and (np.abs(left) <= allowed[:k]).all()))
            jump = jump if k > 1 else np.where(np.abs(left[0]) > allowed[0], left[0], 0.0)
        return matches, jump

    def _without_free_states(self, gaps: Array, allowed: Array, free: Array) -> Array:
        """The gaps that remain if the states that shifting added take the values that fit best."""
        if not free.shape[1] or not self.order:
            return gaps
        powers = (np.linalg.matrix_power(self.J, k) for k in range(len(gaps)))
        reading = self.T[: gaps.shape[1], : self.order]
        effects = np.vstack([reading @ power @ free for power in powers])
        effects[np.abs(effects) < 1e-13 * np.abs(effects).max()] = 0
        weights = 1 / np.maximum(allowed.ravel(), 1e-300)
        values = np.linalg.lstsq(weights[:, None] * effects, weights * gaps.ravel())[0]
        return gaps - (effects @ values).reshape(gaps.shape)

    def meets(self, constraint: Constraint, rtol: float) -> bool:
        """Whether the history meets a constraint at 40 instants, which crowd towards the ends."""
        count, rows = len(constraint.A), constraint.A.shape[2]
        for time in constraint.duration * np.sin(np.arange(40) * np.pi / 80) ** 2:
            total = _Jet.exact(np.zeros(rows))
            for k, delay in enumerate(constraint.delays):
                A, B = constraint.A[:, k], constraint.B[:, k]
                terms = [(self.past.jet(time - delay, delay - time, count), A)] if A.any() else []
                terms += [(self._input(time - delay, count), B)] if B.any() else []
                for jet, matrices in terms:
                    total = sum((jet[j].times(matrices[j]) for j in range(count)), total)
            allowed = rtol * (total.sizes + 1e-4 * total.sizes.max()) + total.errors
            if (np.abs(total.values) > allowed).any():
                return False
        return True
