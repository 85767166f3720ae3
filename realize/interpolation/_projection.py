"""Structure-preserving interpolatory projection (section 7.6, Theorem 7.23)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import orth
from scipy.sparse.linalg import splu

from realize._core.arrays import Array, laplace_points, numeric
from realize.errors import InputError, SingularError
from realize.interpolation._data import points_text
from realize.interpolation._policy import POLICY
from realize.linalg.equilibrate import largest_entries
from realize.models import DDAE, MatrixStack, StructuredModel
from realize.models.internal import Model, ModelLike, model_of


@dataclass(frozen=True)
class _PointSolution:
    """At one point: K⁻¹B and C K⁻¹B along the directions, transposed for the left side."""

    s: complex
    directions: Array
    states: Array
    response: Array


def project(
    model: ModelLike,
    left: ArrayLike,
    right: ArrayLike,
    *,
    left_directions: ArrayLike | None = None,
    right_directions: ArrayLike | None = None,
) -> DDAE | StructuredModel:
    """Reduce a known model to one of the same structure that agrees with it at given points.

    Parameters
    ----------
    model : DDAE, StructuredModel, or a result with a `model`
        Delays on inputs and outputs are kept. A DDAE is factored as a sparse matrix.
    left, right : array_like
        Complex points in rad/s. A real model stays real and agrees at their conjugates too. At a
        point that is on both sides, ℓᵀH′r agrees as well.
    left_directions : array_like, shape (len(left), outputs), optional
    right_directions : array_like, shape (len(right), inputs), optional
        Only ℓᵀH and H r have to agree, which takes fewer states. By default all of H does.

    Returns
    -------
    DDAE or StructuredModel
        Of the type of `model`, with the matrices WᵀA[k]V, WᵀB and CV.

    Examples
    --------
    >>> from realize import DDAE
    >>> model = DDAE(A=[np.diag(-np.arange(1.0, 51)), 0.5 * np.eye(50)], delays=[0, 1.0],
    ...              B=np.ones(50), C=np.ones(50))
    >>> project(model, [0, 2j], [0, 2j])
    <DDAE: 1×1, order 3, 1 delay>
    """
    model = model_of(model)
    if not (model.size and model.inputs and model.outputs):
        raise InputError("Projection needs a model with states, inputs and outputs. Give B and C.")
    sides = {
        "left": _solve_side(model, left, left_directions, "left"),
        "right": _solve_side(model, right, right_directions, "right"),
    }
    real = isinstance(model, DDAE) or not np.iscomplexobj(model.A)
    W, V = (_basis(solutions, real) for solutions in sides.values())
    size = max(W.shape[1], V.shape[1], 1)
    reduced = _projected_model(model, _widen_basis(W, V, size), _widen_basis(V, W, size))
    _check_interpolation(reduced, sides)
    return reduced


def _solve_side(
    model: Model, points: ArrayLike, directions: ArrayLike | None, side: str
) -> list[_PointSolution]:
    s, length = laplace_points(points), model.outputs if side == "left" else model.inputs
    if not len(s):
        raise InputError(f"{side} is empty. Give at least one point.")
    if directions is None:
        return [_solve_point(model, point, np.eye(length), side) for point in s]
    vectors = np.atleast_2d(numeric(directions, f"{side}_directions"))
    if vectors.shape != (len(s), length):
        raise InputError(f"{side}_directions has shape {vectors.shape}. Give {(len(s), length)}.")
    return [_solve_point(model, z, v[:, None], side) for z, v in zip(s, vectors, strict=True)]


def _solve_point(model: Model, s: complex, directions: Array, side: str) -> _PointSolution:
    with np.errstate(all="ignore"):
        K, B, C = _matrices_at(model, s)
        if side == "left":
            K, B, C = K.T, C.T, B.T
        try:
            states = splu(sparse.csc_array(K)).solve((B @ directions).astype(complex))
        except RuntimeError:
            states = np.full(1, np.nan)
    if not np.isfinite(states).all():
        raise SingularError(f"The model has no value at {points_text([s])}. Choose another point.")
    return _PointSolution(s, directions, states, C @ states)


def _matrices_at(model: Model, s: complex) -> tuple[Array | sparse.sparray, ...]:
    """K(s), B(s) and C(s) of H(s) = C(s) K(s)⁻¹ B(s) + D(s)."""
    if isinstance(model, StructuredModel):
        return np.tensordot(model.structure(s)[0], model.A, 1), model.B, model.C
    lags = np.exp(-s * model.delays)

    def summed(stack: MatrixStack) -> sparse.sparray:
        entries = (stack.values * lags[stack.terms], (stack.rows, stack.columns))
        return sparse.csr_array(entries, shape=stack.shape[1:])

    return s * model.sparse_E - summed(model.A), summed(model.B), summed(model.C)


def _basis(solutions: list[_PointSolution], real: bool) -> Array:
    """An orthonormal basis of the columns of W or V in (7.37)."""
    vectors = np.hstack([solution.states for solution in solutions])
    vectors = vectors / largest_entries(np.abs(vectors), 0)
    return orth(np.hstack([vectors.real, vectors.imag]) if real else vectors, rcond=1e-14)


def _widen_basis(basis: Array, other: Array, size: int) -> Array:
    """`basis` extended to `size` columns from the `other`. Any larger space interpolates too."""
    if basis.shape[1] == size:
        return basis
    spare = other if other.size else np.eye(len(basis), 1)
    rest = spare - basis @ (basis.conj().T @ spare)
    return np.hstack([basis, np.linalg.svd(rest, full_matrices=False)[0]])[:, :size]


def _projected_model(model: Model, W: Array, V: Array) -> Model:
    if isinstance(model, StructuredModel):
        A, B, C = W.T @ model.A @ V, W.T @ model.B, model.C @ V
        return StructuredModel(model.structure, A=A, B=B, C=C, D=model.D, ports=model.ports)
    terms = range(len(model.delays))
    return DDAE(
        E=W.T @ (model.sparse_E @ V),
        A=[W.T @ (model.A.sparse(k) @ V) for k in terms],
        B=[W.T @ model.B[k] for k in terms],
        C=[model.C[k] @ V for k in terms],
        D=model.D,
        delays=model.delays,
        ports=model.ports,
    )


def _check_interpolation(reduced: Model, sides: dict[str, list[_PointSolution]]) -> None:
    """Raise SingularError unless the reduced pencil is regular at all points, as is assumed."""
    missed = []
    for side, solutions in sides.items():
        scale = max(np.abs(solution.response).max() for solution in solutions)
        for solution in solutions:
            try:
                response = _solve_point(reduced, solution.s, solution.directions, side).response
            except SingularError:
                response = np.full(1, np.inf)
            # The reference is itself only as accurate as the full model's conditioning allows.
            if np.abs(response - solution.response).max() > 1e3 * POLICY.accuracy * scale:
                missed.append(solution.s)
    if missed:
        raise SingularError(
            f"The projected pencil is singular at {points_text(missed)}. Choose other points or "
            "directions."
        )
