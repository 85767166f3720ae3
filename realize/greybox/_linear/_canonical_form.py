"""The canonical form of a linear model, and which of its signals have a finite variance.

The form gives every signal in terms of states and of derivatives of what drives them. This is
Theorem 2.3 of Gerdin, *Identification and Estimation for Models Described by
Differential-Algebraic Equations*, 2006, with some of the model's own variables as the states.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from realize._core.arrays import Array, frozen
from realize._core.text import plural
from realize.errors import SingularError
from realize.greybox._model._arguments import Names, indices_of
from realize.greybox._model._experiment import derivative_remedy
from realize.greybox._model._model import Matrices, Model, matrices_of
from realize.greybox._model._noise import shaping_filter
from realize.linalg.pencil import QuasiWeierstrass, quasi_weierstrass
from realize.linalg.ranks import EPSILON, RANK_TOLERANCE, balance, echelon, split_rows

# A sum this far below the size of its terms has cancelled.
_CANCELLED = 1e-10


@dataclass(frozen=True)
class CanonicalForm:
    """v′ = A v + B u + G w, and signals = C v + Σ D[j] u⁽ʲ⁾ + Σ H[j] w⁽ʲ⁾.

    The signals are the variables, then the disturbances, then the outputs. The last input is the
    constant 1. In discrete time, a derivative is a step into the future.

    Attributes
    ----------
    pivots : ndarray
        For each state, the variable that it equals, apart from the terms in D and H.
    scales : ndarray
        Sizes of the states at which the equations are balanced.
    forcing : ndarray, shape (terms, variables, equations)
        How the j-th derivative of a term added to an equation enters the variables.
    """

    matrices: Matrices
    pencil: QuasiWeierstrass
    A: Array
    B: Array
    G: Array
    C: Array
    D: Array
    H: Array
    pivots: Array
    scales: Array
    forcing: Array

    @property
    def names(self) -> tuple[str, ...]:
        model = self.matrices.model
        return (*model.variables, *model.disturbances, *model.outputs)

    @property
    def outputs(self) -> Array:
        """The outputs' places among the signals."""
        return np.arange(len(self.C) - len(self.matrices.H), len(self.C))


def canonical_form(matrices: Matrices) -> CanonicalForm:
    """The canonical form. Delays count as zero, which is right for constant signals only."""
    A, B, C, D = (M.sum(axis=0) for M in (matrices.A, matrices.B, matrices.C, matrices.D))
    try:
        pencil = quasi_weierstrass(matrices.E, A)
    except SingularError:
        raise SingularError(_singularity_message(matrices, A)) from None
    n, q = matrices.G.shape
    S, T, pivots = _named_states(pencil, matrices.E)
    forcing = pencil.polynomial_part(1e-2 * RANK_TOLERANCE)
    readout = np.vstack([np.eye(n), np.zeros((q, n)), C])
    direct = np.block([[np.zeros((n + q, B.shape[1])), np.eye(n + q, q, -n)], [D, matrices.H]])
    drive = np.hstack([B, matrices.G])
    feedthrough, size = readout @ forcing @ drive, np.abs(readout) @ np.abs(forcing) @ np.abs(drive)
    feedthrough[0] += direct
    feedthrough[np.abs(feedthrough) <= _CANCELLED * size] = 0
    return CanonicalForm(
        matrices=matrices,
        pencil=pencil,
        A=S @ A @ T,
        B=S @ B,
        G=S @ matrices.G,
        C=readout @ T,
        D=feedthrough[..., : B.shape[1]],
        H=feedthrough[..., B.shape[1] :],
        pivots=pivots,
        scales=pencil.scaling.columns[pivots],
        forcing=forcing,
    )


def highest_derivative(terms: Array) -> Array:
    """For each signal and source, the last j at which ``terms[j]`` is not zero, or −1."""
    orders = np.arange(len(terms))[:, None, None]
    return np.where(terms != 0, orders, -1).max(axis=0)


def _named_states(pencil: QuasiWeierstrass, E: Array) -> tuple[Array, Array, Array]:
    """S and T of the differential part, and the variables that pivoted QR picks as states."""
    order, columns = pencil.order, pencil.scaling.columns
    basis, candidates = pencil.T[:, :order] / columns[:, None], np.flatnonzero(E.any(axis=0))
    ranking = qr(basis[candidates].T, mode="r", pivoting=True)[1] if order else []
    pivots = np.sort(candidates[ranking[:order]])
    T = np.linalg.solve(basis[pivots].T, basis.T).T
    T[np.abs(T) <= 8 * EPSILON], T[pivots] = 0, np.eye(order)
    S = columns[pivots, None] * basis[pivots] @ pencil.S[:order]
    return S, columns[:, None] * T / columns[pivots], pivots


def _singularity_message(matrices: Matrices, A: Array) -> str:
    """Which equations and variables span the null spaces of s E − A at an arbitrary s."""
    scaling = balance(matrices.E, A)
    left, values, right = np.linalg.svd(0.7390851 * scaling.of_E(matrices.E) - scaling.of_A(A))
    lost = max(1, int(np.count_nonzero(values <= 1e-9 * values[0])))
    equations, variables = (
        ", ".join(
            repr(n)
            for n, used in zip(names, np.abs(echelon(null)).max(axis=0), strict=True)
            if used > 1e-7
        )
        for names, null in (
            (matrices.equations, left[:, -lost:].T),
            (matrices.model.variables, right[-lost:]),
        )
    )
    return (
        f"The equations do not determine {variables}: det(s E − A) is zero for every s. These "
        f"repeat or contradict each other, or are empty: {equations}. Replace one by the equation "
        "that is missing, and check for parameters that are zero."
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WellPosedness:
    """Whether a model's noise makes sense. Print it for a summary.

    Attributes
    ----------
    well_posed : bool
        The outputs and the wanted variables have finite variance.
    problems : tuple of str
        Why not, each with a remedy.
    index, order : int
        The differentiation index, and the number of states that are free at the start.
    may_carry_noise, may_not_carry_noise : tuple of str
        The equations in which white noise would not be differentiated, and the others.
    noise_subspace : ndarray, shape (equations, dimension)
        Its columns span all ways to add one white noise to several equations at once.
    infinite_variance : tuple of str
        The variables that hold white noise or its derivatives.
    """

    well_posed: bool
    problems: tuple[str, ...]
    index: int
    order: int
    may_carry_noise: tuple[str, ...]
    may_not_carry_noise: tuple[str, ...]
    noise_subspace: Array
    infinite_variance: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.well_posed

    def __repr__(self) -> str:
        verdict = "Well-posed" if self.well_posed else "Ill-posed"
        barred = ", ".join(map(repr, self.may_not_carry_noise))
        lines = [
            f"{verdict}: index {self.index}, {plural(self.order, 'free state')}.",
            f"White noise may enter every equation{f' except {barred}' if barred else ''}.",
        ]
        if self.infinite_variance:
            lines.append(f"Infinite variance: {', '.join(self.infinite_variance)}.")
        return "\n".join([*lines, *self.problems])


def averaged_signals(form: CanonicalForm, excess: Array) -> Array:
    """Which signals stand for their mean over a step: white disturbances, and outputs so marked."""
    model = form.matrices.model
    white = (excess == 0) & (model.dt is None)
    outputs = [name in model.averaged for name in model.outputs]
    return np.concatenate([np.zeros(len(model.variables)), white, outputs]).astype(bool)


def noise_faults(form: CanonicalForm) -> dict[int, str]:
    """For each signal of infinite variance, the cause and the remedies.

    Derivative j of a disturbance needs a pole excess of j + 1, or of j in an averaged signal.
    """
    model, p = form.matrices.model, form.matrices.p
    if model.dt is not None:
        return {}
    filters = [shaping_filter(each, p, name) for name, each in model.disturbances.items()]
    excess = np.array([len(bottom) - len(top) for top, bottom in filters], dtype=int)
    highest, averaged = highest_derivative(form.H), averaged_signals(form, excess)
    lacking = highest + 1 - excess - averaged[:, None]
    faults = {}
    for row in np.flatnonzero((lacking > 0).any(axis=1)).tolist():
        source = lacking[row].argmax()
        name, derivative = list(model.disturbances)[source], highest[row, source]
        held = f"derivative {derivative} of the" if derivative else "the"
        carriers = np.array(form.matrices.equations)[form.matrices.G[:, source] != 0].tolist()
        entry = f" and enters {', '.join(map(repr, carriers))}" if carriers else ""
        kind = f"has a pole excess of only {excess[source]}" if excess[source] else "is white"
        remedy = (
            f"Colour {name!r} by a denominator with at least "
            f"{plural(excess[source] + lacking[row, source], 'more pole')} than zeros, or move it "
            "to another equation"
        )
        if row in form.outputs and lacking[row, source] == 1 and not averaged[row]:
            remedy += (
                f"; or model the sensor's own low-pass filter, or list {form.names[row]!r} "
                "under averaged="
            )
        faults[row] = (
            f"{_signal_label(form, row)} has infinite variance: it holds {held} disturbance "
            f"{name!r}, which {kind}{entry}. {remedy}."
        )
    return faults


def _signal_label(form: CanonicalForm, row: int) -> str:
    return f"The {'output' if row in form.outputs else 'variable'} {form.names[row]!r}"


def _noise_subspace(terms: Array, row_scales: Array) -> Array:
    """A sparse basis of the directions in the equations that all the `terms` map to zero."""
    conditions = (terms / row_scales).reshape(-1, len(row_scales))
    conditions = conditions[conditions.any(axis=1)]
    if not len(conditions):
        return np.eye(len(row_scales))
    conditions /= np.linalg.norm(conditions, axis=1, keepdims=True)
    basis = echelon(split_rows(conditions.T, 1e-9)[1]) / row_scales
    return (basis / np.abs(basis).max(axis=1, keepdims=True, initial=0.0)).T


def input_faults(form: CanonicalForm, degree: int) -> dict[int, str]:
    """For each signal that needs more of an input than its samples tell, the cause and remedy."""
    model, highest = form.matrices.model, highest_derivative(form.D[..., :-1])
    faults = {}
    for row in np.flatnonzero((highest > degree).any(axis=1)).tolist():
        order, name = highest[row].max(), model.inputs[highest[row].argmax()]
        if model.dt is not None:
            cause = (
                f"is not causal: it depends on the input {name!r} {plural(order, 'step')} ahead. "
                "Shift that input in the data, and delay it in the model by as many steps."
            )
        else:
            cause = f"holds derivative {order} of the input {name!r}. {derivative_remedy(order)}"
        faults[row] = f"{_signal_label(form, row)} {cause}"
    return faults


def linear_verdict(model: Model, wanted: Names) -> WellPosedness:
    """What `check` returns for a linear model."""
    matrices = matrices_of(model)
    matrices.require_no_delays("This check")
    form = canonical_form(matrices)
    faults = noise_faults(form)
    asked = [*form.outputs, *indices_of(wanted, model.variables)]
    problems = tuple(faults[row] for row in asked if row in faults)
    differentiated = form.forcing[1:] if model.dt is None else form.forcing[:0]
    barred = differentiated.any(axis=(0, 1))
    return WellPosedness(
        well_posed=not problems,
        problems=problems,
        index=form.pencil.index,
        order=form.pencil.order,
        may_carry_noise=tuple(np.array(matrices.equations)[~barred].tolist()),
        may_not_carry_noise=tuple(np.array(matrices.equations)[barred].tolist()),
        noise_subspace=frozen(_noise_subspace(differentiated, form.pencil.scaling.rows)),
        infinite_variance=tuple(n for row, n in enumerate(model.variables) if row in faults),
    )
