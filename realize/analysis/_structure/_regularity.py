"""Delay-regularity: whether a model is well-posed, of which type, and how to make it solvable.

Compress-and-shift gives an equivalent model that the method of steps can solve. For a model that
is not delay-regular, output feedback may make the solution unique.
"""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from scipy import sparse

from realize._core.arrays import Array, frozen
from realize._core.text import engineering, plural
from realize.analysis._structure._equations import Equations, RankDecisionError
from realize.analysis._structure._phases import generic_phases, is_nilpotent_sum
from realize.errors import AnalysisError
from realize.linalg.pencil import Staircase, staircase
from realize.linalg.ranks import EPSILON, RANK_TOLERANCE, balance, echelon, split_rows
from realize.models import DDAE, MatrixStack, as_ddae
from realize.models.internal import ModelLike

Kind = Literal["retarded", "neutral", "advanced"]
Propagation = Literal["smoothing", "invariant", "de-smoothing"]

_MEANINGS = {
    None: "solutions do not exist or are not unique",
    "smoothing": "kinks in the solution fade",
    "invariant": "kinks in the solution come back after each delay",
    "de-smoothing": "kinks can turn into jumps and then into impulses",
}


@dataclass(frozen=True)
class Classification:
    """The result of `classify`. Unless `delay_regular`, it is false and the rest is None.

    Attributes
    ----------
    delay_regular : bool
        Every input has a solution, and the past determines it.
    index : int
        Of the undelayed pencil: 0 for an ODE, 1 with plain algebraic equations, and more if the
        solution can hold derivatives of the input.
    kind : {"retarded", "neutral", "advanced"}
        Whether x'(t) depends on past values of x only, of x' too, or of higher derivatives.
    propagation : {"smoothing", "invariant", "de-smoothing"}
        What happens to a kink as the delays repeat it.
    shifts : int
        How often `compress_and_shift` must move equations ahead. If that is not 0, the three
        attributes above describe the shifted model.
    """

    delay_regular: bool
    index: int | None = None
    kind: Kind | None = None
    propagation: Propagation | None = None
    shifts: int | None = None

    def __bool__(self) -> bool:
        return self.delay_regular

    @property
    def meaning(self) -> str:
        """`propagation` in plain words."""
        return _MEANINGS[self.propagation]

    def __str__(self) -> str:
        if self.propagation is None:
            return f"Not delay-regular: {self.meaning}."
        after = f" after {plural(self.shifts, 'shift')}" if self.shifts else ""
        return (
            f"Delay-regular{after}, index {self.index}, {self.kind}, {self.propagation}: "
            f"{self.meaning}."
        )


def classify(model: ModelLike) -> Classification:
    """Decide whether a model is well-posed, and find its index and type.

    Notes
    -----
    In the quasi-Weierstraß form of the undelayed part, let N w' = w + Σ Bₖ x(t − τₖ) be the
    algebraic equations. The model is retarded if every Bₖ is zero, advanced and de-smoothing if
    some N Bₖ is not, and else neutral. It is smoothing if the map from past w to w is nilpotent
    (Unger's thesis, Theorems 3.20 and 4.16, Proposition 4.30).

    Equations, variables and time are balanced first. Then values below 1e-11 count as zero.

    Examples
    --------
    >>> from realize.models import DDAE
    >>> print(classify(DDAE(A=[0.0, -1.0], delays=[0, 1.0])))
    Delay-regular, index 0, retarded, smoothing: kinks in the solution fade.
    """
    model = as_ddae(model)
    parts = implicit_parts(Equations.of(model))
    if parts is None or not all(part.is_delay_regular() for part in parts):
        return Classification(False)
    shifts = 0
    if any(part.form is None for part in parts):
        shifted = compress_and_shift(model)
        parts, shifts = [Equations.of(shifted.model)], shifted.shifts
    index, kind, propagation = np.max([(0, 0, 0), *map(_index_and_type, parts)], axis=0)
    names = get_args(Kind)[kind], get_args(Propagation)[propagation]
    return Classification(True, int(index), *names, shifts)


def is_advanced(part: Equations) -> bool:
    """Whether the algebraic equations differentiate a delayed term."""
    form = part.regular_form
    terms = _merged_terms(part) if form.index > 1 else {}
    return any(form.algebraic_rows(term, derivative=1).any() for term in terms.values())


def _index_and_type(part: Equations) -> tuple[int, int, int]:
    """The index, and the positions of the type in `Kind` and `Propagation`."""
    form = part.regular_form
    if is_advanced(part):
        return form.index, 2, 2
    terms = _merged_terms(part) if form.index else {}
    rows = [form.algebraic_rows(term) for term in terms.values()]
    if not any(each.any() for each in rows):
        return form.index, 0, 0
    difference = np.array([each[:, form.order :] for each in rows])
    is_smoothing = is_nilpotent_sum(difference, generic_phases(np.array(list(terms))))
    return form.index, 1, 0 if is_smoothing else 1


def _merged_terms(part: Equations) -> dict[float, Array | sparse.csr_array]:
    """Each distinct positive delay, with the sum of its terms."""
    terms, delays = part.delayed_terms, part.delays[part.delayed_terms]
    return {delay: sum(map(part.term, terms[delays == delay])) for delay in np.unique(delays)}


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
        raise AnalysisError(
            "The model is not delay-regular: det(s E − Σ A[k] e^(−s·delays[k])) is zero for every "
            "s, so its solutions do not exist or are not unique. Look for a missing or repeated "
            "equation."
        )
    if all(part.form is not None for part in parts):
        return Shifted(model, 0, 0.0, ())
    terms = np.concatenate([np.asarray(model.A), np.asarray(model.B)], axis=2)
    system = _DenseEquations(model.E, terms, model.delays, model.size).merged()
    constraints: list[Constraint] = []
    while len(constraints) <= 4 * model.size * len(model.delays):
        delayed = np.abs(system.terms[system.delays != 0, :, : len(system.E)]).sum(axis=0)
        scaling = balance(system.E, system.undelayed, delayed)
        rows, columns, rate = scaling.rows[:, None], scaling.columns, scaling.rate
        system = replace(system, E=rows * system.E, terms=rows * system.terms)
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
    return list(parts.blocks(~parts.explicit())) if parts.is_square else None


@dataclass(frozen=True)
class _DenseEquations:
    """E z' = Σ terms[k] [z; u](t − delays[k]), where z starts with the `size` variables x."""

    E: Array
    terms: Array
    delays: Array
    size: int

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

    def as_shifted(self, model: DDAE, constraints: tuple[Constraint, ...]) -> Shifted:
        """These equations with the outputs of `model`, and the input advanced to be causal."""
        n = len(self.E)
        A, B = self.terms[:, :, :n], self.terms[:, :, n:]
        lead = max(0.0, -float(self.delays[B.any(axis=(1, 2))].min(initial=0.0)))
        groups = [self.delays, self.delays + lead, model.delays, model.delays + lead]
        delays, slots = np.unique(np.maximum(np.concatenate(groups), 0), return_inverse=True)
        slot_A, slot_B, slot_C, slot_D = np.split(slots, np.cumsum([len(g) for g in groups[:3]]))
        count, wide_C = len(delays), replace(model.C, shape=(len(model.C), model.outputs, n))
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

    # The coefficients of the polynomial row operation that eliminates w: [I, s F (I − s N)⁻¹].
    F, N = np.split(moving_E / rate, [d])
    weights = np.zeros((extra + 1, d, d + extra))
    weights[0, :, :d] = np.eye(d)
    for order in range(1, extra + 1):
        weights[order, :, d:] = F
        F = np.where(np.abs(F @ N) > RANK_TOLERANCE * np.abs(F).max() * np.abs(N).max(), F @ N, 0)
    rule = np.einsum("jab,kbc->jkac", weights[weights.any(axis=(1, 2))], past)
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


def regularizing_feedback(model: ModelLike) -> Array:
    """A gain F for which u(t) = F y(t − τ) + r(t) makes a model delay-regular.

    Returns
    -------
    ndarray, shape (inputs, outputs)
        It works for any τ ≥ 0, and is zero if the model is delay-regular already. It is meant to
        make the solution unique, not stable.

    Raises
    ------
    AnalysisError
        If no feedback can do it.

    Notes
    -----
    With Δ(s) the characteristic matrix, such a gain exists if and only if [Δ(s), B] and [Δ(s); C]
    have full rank for some s (Unger's thesis, Corollary 3.27). Then almost every gain will do.

    Examples
    --------
    0 = u(t) says nothing about x, but 0 = F x(t − τ) + r(t) does:

    >>> from realize.models import DDAE
    >>> bool(regularizing_feedback(DDAE(E=0.0, A=0.0, B=1.0, C=1.0)).any())
    True
    """
    model = as_ddae(model)
    if classify(model).delay_regular:
        return frozen(np.zeros((model.inputs, model.outputs)))
    equations, phases = Equations.of(model), generic_phases(model.delays)[1]
    scaling = equations.joint_scaling
    pencil = (0.61 + 0.83j) * scaling.of_E(equations.E) - scaling.of_A(equations.combined(phases))
    B, C = (np.tensordot(phases, np.asarray(stack), 1) for stack in (model.B, model.C))
    B, input_sizes = _unit_columns(scaling.rows[:, None] * B / scaling.rate)
    C, output_sizes = _unit_columns((C * scaling.columns).T)
    for side, channels, fault in (
        (pencil, B, "an equation that the others repeat or contradict holds no input"),
        (pencil.T, C, "a variable that the equations leave free shows in no output"),
    ):
        null_rows = split_rows(side, RANK_TOLERANCE)[1]
        if len(split_rows(null_rows @ channels, 100 * RANK_TOLERANCE)[1]):
            raise AnalysisError(
                f"No feedback makes this model delay-regular: {fault}. Add such a channel, or "
                "correct the equations."
            )
    units = np.outer(input_sizes, output_sizes)
    gain = np.random.default_rng(0).uniform(-1, 1, units.shape) / units
    # The loop through the feedthrough must stay solvable too.
    loop = np.abs(gain) @ np.abs(np.asarray(model.D)).sum(axis=0)
    return frozen(gain / max(1.0, 2 * np.abs(np.linalg.eigvals(loop)).max()))


def _unit_columns(matrix: Array) -> tuple[Array, Array]:
    """The matrix with columns of norm 1 or 0, and what each was divided by."""
    sizes = np.linalg.norm(matrix, axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    return matrix / sizes, sizes
