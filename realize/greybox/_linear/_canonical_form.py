"""Every signal of a model in terms of its states and of derivatives of what drives it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from realize._core.arrays import Array
from realize.errors import SingularError
from realize.greybox._model._model import Matrices
from realize.linalg.pencil import QuasiWeierstrass, quasi_weierstrass
from realize.linalg.ranks import EPSILON, RANK_TOLERANCE, balance, echelon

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
    form: QuasiWeierstrass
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
        form = quasi_weierstrass(matrices.E, A)
    except SingularError:
        raise SingularError(_irregular(matrices, A)) from None
    n, q = matrices.G.shape
    S, T, pivots = _named_states(form, matrices.E)
    forcing, readout = _forcing(form), np.vstack([np.eye(n), np.zeros((q, n)), C])
    direct = np.block([[np.zeros((n + q, B.shape[1])), np.eye(n + q, q, -n)], [D, matrices.H]])
    drive = np.hstack([B, matrices.G])
    through, size = readout @ forcing @ drive, np.abs(readout) @ np.abs(forcing) @ np.abs(drive)
    through[0] += direct
    through[np.abs(through) <= _CANCELLED * size] = 0
    return CanonicalForm(
        matrices=matrices,
        form=form,
        A=S @ A @ T,
        B=S @ B,
        G=S @ matrices.G,
        C=readout @ T,
        D=through[..., : B.shape[1]],
        H=through[..., B.shape[1] :],
        pivots=pivots,
        scales=form.scaling.columns[pivots],
        forcing=forcing,
    )


def highest_derivative(terms: Array) -> Array:
    """For terms of shape (derivatives, signals, sources), the last that is not zero, or −1."""
    orders = np.arange(len(terms))[:, None, None]
    return np.where(terms != 0, orders, -1).max(axis=0)


def _named_states(form: QuasiWeierstrass, E: Array) -> tuple[Array, Array, Array]:
    """The differential part of S and T, for states that are variables with a derivative."""
    order, columns = form.order, form.scaling.columns
    basis, candidates = form.T[:, :order] / columns[:, None], np.flatnonzero(E.any(axis=0))
    ranking = qr(basis[candidates].T, mode="r", pivoting=True)[1] if order else []
    pivots = np.sort(candidates[ranking[:order]])
    T = np.linalg.solve(basis[pivots].T, basis.T).T
    T[np.abs(T) <= 8 * EPSILON], T[pivots] = 0, np.eye(order)
    S = columns[pivots, None] * basis[pivots] @ form.S[:order]
    return S, columns[:, None] * T / columns[pivots], pivots


def _forcing(form: QuasiWeierstrass) -> Array:
    """The polynomial part of (s E − A)⁻¹, with what is only rounding set to zero."""
    rows, columns, rate = form.scaling.rows, form.scaling.columns[:, None], form.scaling.rate
    T, S = form.T[:, form.order :] / columns, form.S[form.order :] * rate / rows
    reach, terms = np.abs(S).max(initial=0.0), []
    for derivative in range(max(form.index, 1)):
        term = -T @ S
        reach = max(reach, np.abs(S).max(initial=0.0))
        term[np.abs(term) <= 1e-2 * RANK_TOLERANCE * reach] = 0
        terms.append(columns * term * rows / rate ** (derivative + 1))
        S = rate * form.N @ S
    return np.array(terms)


def _irregular(matrices: Matrices, A: Array) -> str:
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
