"""The canonical form: every signal in terms of states and of derivatives of what drives them.

This is Theorem 2.3 of Gerdin, *Identification and Estimation for Models Described by
Differential-Algebraic Equations*, 2006, with some of the model's own variables as the states.
"""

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
