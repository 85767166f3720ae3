"""Compress-and-shift: an equivalent model that the method of steps can solve."""

from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize._core.text import engineering, plural
from realize.analysis._structure._equations import Equations, RankDecisionError
from realize.errors import AnalysisError
from realize.linalg.pencil import Staircase, staircase
from realize.linalg.ranks import EPSILON, RANK_TOLERANCE, balance, echelon, split_rows
from realize.models import DDAE, MatrixStack, as_ddae
from realize.models.internal import ModelLike


@dataclass(frozen=True)
class Constraint:
    """What one shift asks of the history, since the shifted equations start `duration` later.

    For 0 ≤ t < `duration`, with j running over derivatives and k over `delays`::

        Σ A[j, k] x⁽ʲ⁾(t − delays[k]) + Σ B[j, k] u⁽ʲ⁾(t − delays[k]) = 0

    A[j, k] is zero unless delays[k] ≥ `duration`, so only the history of x takes part. The input is
    the original one, and a negative delay reads its future.
    """

    duration: float
    delays: Array
    A: Array
    B: Array


@dataclass(frozen=True)
class Shifted:
    """The result of `compress_and_shift`.

    Attributes
    ----------
    model : DDAE
        Its undelayed pencil is regular. Its first variables are the original x, and its outputs
        are the original ones. Any further variables stand for derivatives that the shifted
        equations need; they never appear with a delay.
    shifts : int
        How many times equations were moved ahead. With 0, `model` is the original.
    lead : float
        `model` is driven by u(t + lead), so the original has the response e^(s·lead) model(s).
    constraints : tuple
        One for each shift: what the history must satisfy for a solution of `model` to solve the
        original equations from t = 0 on. `check_history` tests them.
    """

    model: DDAE
    shifts: int
    lead: float
    constraints: tuple[Constraint, ...]

    def __str__(self) -> str:
        ahead = f"; it reads the input {engineering(self.lead, 's')} ahead" if self.lead else ""
        return f"{self.model!r} after {plural(self.shifts, 'shift')}{ahead}"


def compress_and_shift(model: ModelLike) -> Shifted:
    """Move the equations that hold only past values ahead in time, until none is left.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form

    Returns
    -------
    Shifted
        With `.model`, `.shifts`, `.lead` and `.constraints`.

    Raises
    ------
    AnalysisError
        If the model is not delay-regular.

    Notes
    -----
    This is Algorithm 2 of Unger's thesis in first-order form, for any number of delays. Theorem
    3.20 is tested first and takes the place of the algorithm's own test for termination.

    Examples
    --------
    0 = x(t − 2) + u(t) has the solution x(t) = −u(t + 2):

    >>> from realize.models import DDAE
    >>> shifted = compress_and_shift(DDAE(E=0.0, A=[0.0, 1.0], delays=[0, 2.0], B=1.0))
    >>> shifted.shifts, shifted.lead
    (1, 2.0)
    """
    model = as_ddae(model)
    parts = implicit_parts(Equations.of(model))
    if parts is None or not all(part.is_delay_regular() for part in parts):
        raise not_delay_regular()
    if all(part.form is not None for part in parts):
        return Shifted(model, 0, 0.0, ())
    system = _DenseEquations.of(model)
    constraints: list[Constraint] = []
    while len(constraints) <= 4 * model.size * len(model.delays):
        system, columns, rate = system.balanced()
        stairs = staircase(system.E * columns, system.undelayed * columns / rate)
        if not len(stairs.surplus):
            return system.as_shifted(model, tuple(constraints))
        system, constraint = _shift_surplus(system, stairs, columns, rate)
        constraints.append(constraint)
    raise RankDecisionError


def implicit_parts(equations: Equations) -> list[Equations] | None:
    """The independent parts that are not plainly ODEs, or None if one of them is not square."""
    if equations.is_explicit:
        return []
    parts = equations.independent_parts()
    if not parts.is_square:
        return None
    return [parts.block(label) for label in np.flatnonzero(~parts.explicit()).tolist()]


def not_delay_regular() -> AnalysisError:
    return AnalysisError(
        "The model is not delay-regular: det(s E − Σ A[k] e^(−s·delays[k])) is zero for every s, "
        "so its solutions do not exist or are not unique. Look for a missing or repeated equation."
    )


@dataclass(frozen=True)
class _DenseEquations:
    """E z' = Σ terms[k] [z; u](t − delays[k]), where z starts with the `size` variables x."""

    E: Array
    terms: Array
    delays: Array
    size: int

    @classmethod
    def of(cls, model: DDAE) -> "_DenseEquations":
        terms = np.concatenate([np.asarray(model.A), np.asarray(model.B)], axis=2)
        return cls(model.E, terms, model.delays, model.size).merged()

    @property
    def undelayed(self) -> Array:
        return self.terms[self.delays == 0, :, : len(self.E)].sum(axis=0)

    def merged(self) -> "_DenseEquations":
        """The same without empty terms, and with delays merged that differ only by rounding."""
        used = np.flatnonzero(self.terms.any(axis=(1, 2)))
        used = used[np.argsort(self.delays[used])]
        rounding = 64 * EPSILON * np.abs(self.delays).max(initial=0.0)
        delays = np.where(np.abs(self.delays[used]) > rounding, self.delays[used], 0.0)
        starts = np.flatnonzero(np.diff(delays, prepend=-np.inf) > rounding)
        terms = np.add.reduceat(self.terms[used], starts, axis=0)
        return _DenseEquations(self.E, terms, delays[starts], self.size)

    def balanced(self) -> tuple["_DenseEquations", Array, float]:
        """The same with scaled equations, and the scales of the variables and of time."""
        delayed = np.abs(self.terms[self.delays != 0, :, : len(self.E)]).sum(axis=0)
        scaling = balance(self.E, self.undelayed, delayed)
        rows = scaling.rows[:, None]
        system = _DenseEquations(rows * self.E, rows * self.terms, self.delays, self.size)
        return system, scaling.columns, scaling.rate

    def as_shifted(self, model: DDAE, constraints: tuple[Constraint, ...]) -> Shifted:
        """These equations with the outputs of `model`, and the input advanced to be causal."""
        n = len(self.E)
        A, B = self.terms[:, :, :n], self.terms[:, :, n:]
        lead = max(0.0, -float(self.delays[B.any(axis=(1, 2))].min(initial=0.0)))
        groups = [self.delays, self.delays + lead, model.delays, model.delays + lead]
        delays, slots = np.unique(np.maximum(np.concatenate(groups), 0), return_inverse=True)
        slot_A, slot_B, slot_C, slot_D = np.split(slots, np.cumsum([len(g) for g in groups[:3]]))
        C = model.C
        wide_C = MatrixStack((len(C), model.outputs, n), C.terms, C.rows, C.columns, C.values)
        count = len(delays)
        shifted = DDAE(
            E=self.E,
            A=MatrixStack.from_matrices(list(A)).moved(slot_A, count),
            B=MatrixStack.from_matrices(list(B)).moved(slot_B, count),
            C=wide_C.moved(slot_C, count),
            D=model.D.moved(slot_D, count),
            delays=delays,
            ports=model.ports,
        )
        return Shifted(shifted, len(constraints), lead, constraints)


def _shift_surplus(
    system: _DenseEquations, stairs: Staircase, columns: Array, rate: float
) -> tuple[_DenseEquations, Constraint]:
    """Replace the surplus equations by their future selves.

    They read F w' = (past values), where the solved equations N w' = w + (past values) give w. So
    they move ahead together with a copy of those, in which new variables stand for the future w.
    """
    n, d = len(system.E), len(stairs.surplus)
    surplus = stairs.surplus / np.linalg.norm(stairs.surplus, axis=1, keepdims=True)
    E = system.E * columns @ stairs.variables.T
    needed = _observable_basis(surplus @ E, stairs.solved @ E)
    moving = np.vstack([surplus, needed @ stairs.solved])
    moving_E = moving @ E @ needed.T
    moving_E[np.abs(moving_E) < RANK_TOLERANCE * np.abs(moving).max()] = 0

    past = _combine_rows(moving, system.terms, columns)
    past[system.delays == 0, :, :n] = 0
    lags = system.delays[past[:, :, :n].any(axis=(1, 2))]
    if not len(lags):
        raise RankDecisionError
    duration = float(lags.min())

    # With these equations kept, the ones left out follow from the moved ones without integration.
    kept = echelon(split_rows(np.linalg.pinv(moving)[:, :d], 0.0)[1])
    count, extra = len(system.delays), len(needed)
    terms = np.zeros((2 * count + 1, n + extra, system.terms.shape[2]))
    terms[:count, : n - d] = _combine_rows(kept, system.terms, columns)
    terms[count:-1, n - d :] = past
    terms = np.insert(terms, [n] * extra, 0.0, axis=2)
    terms[-1, n:, n : n + extra] = rate * np.eye(extra)
    new_E = np.zeros((n + extra, n + extra))
    new_E[: n - d, :n] = _combine_rows(kept, system.E[None], columns)[0]
    new_E[n - d :, n:] = moving_E
    delays = np.concatenate([system.delays, system.delays - duration, [0.0]])

    weights = _derivative_weights(moving_E / rate, d)
    rule = np.einsum("jab,kbc->jkac", weights, past)
    constraint = Constraint(duration, system.delays, rule[..., : system.size], rule[..., n:])
    return _DenseEquations(new_E, terms, delays, system.size).merged(), constraint


def _combine_rows(rows: Array, terms: Array, columns: Array) -> Array:
    """Combinations of equations, with whatever cancels set to exact zero."""
    sizes = np.abs(terms).max(axis=1, keepdims=True)
    n = len(columns)
    sizes[:, :, :n] = (sizes[:, :, :n] * columns).max(axis=2, keepdims=True) / columns
    product = rows @ terms
    reach = np.abs(rows).max(axis=1, initial=0.0)[:, None]
    return np.where(np.abs(product) > RANK_TOLERANCE * reach * sizes, product, 0.0)


def _observable_basis(F: Array, N: Array) -> Array:
    """An orthonormal basis of the rows of F, F N, F N², …"""
    basis, fresh = np.zeros((0, len(N))), F
    threshold = RANK_TOLERANCE * max(1.0, np.abs(N).max(initial=0.0))
    while len(fresh):
        for _ in range(2):
            fresh = fresh - fresh @ basis.T @ basis
        fresh = split_rows(fresh.T, threshold)[0]
        basis, fresh = np.vstack([basis, fresh]), fresh @ N
    return basis


def _derivative_weights(moving_E: Array, surplus: int) -> Array:
    """The coefficients of the polynomial row operation that eliminates w: [I, s F (I − s N)⁻¹]."""
    F, N = moving_E[:surplus], moving_E[surplus:]
    weights = np.zeros((len(N) + 1, surplus, len(moving_E)))
    weights[0, :, :surplus] = np.eye(surplus)
    for order in range(1, len(N) + 1):
        weights[order, :, surplus:] = F
        F = np.where(np.abs(F @ N) > RANK_TOLERANCE * np.abs(F).max() * np.abs(N).max(), F @ N, 0)
    return weights[weights.any(axis=(1, 2))]
