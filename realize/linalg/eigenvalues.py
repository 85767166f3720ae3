"""Eigenvalues with an estimate of how far rounding may have moved them."""

import numpy as np

from realize._core.arrays import Array
from realize.linalg.ranks import EPSILON


def eigenvalues_with_errors(
    A: Array, magnitudes: Array | None = None, *, largest: int | None = None
) -> tuple[Array, Array]:
    """Eigenvalues of a stack of matrices, and error bounds; both have shape (count, n).

    The entries of A are taken to be uncertain by rounding relative to `magnitudes`, which is |A| by
    default. Unlike a bound by norms, this one stays small for the slow poles of a stiff matrix.
    With `largest`, only so many eigenvalues of largest modulus get a tight bound if they cluster.

    >>> values, errors = eigenvalues_with_errors(np.array([[[-1e12, 1.0], [1.0, -1e-3]]]))
    >>> bool(errors[0, np.argmax(values[0].real)] < 1e-15)
    True
    """
    A, magnitudes = fastest_first(A, np.abs(A) if magnitudes is None else magnitudes)
    values, right = np.linalg.eig(A)
    values = values.astype(complex)
    defective = np.linalg.slogdet(right)[0] == 0
    with np.errstate(over="ignore", invalid="ignore"):
        left = np.linalg.inv(np.where(defective[:, None, None], np.eye(A.shape[1]), right))
        residuals = np.abs(A @ right - right * values[:, None])
        uncertain = residuals + 2 * EPSILON * magnitudes @ np.abs(right)
        errors = 4 * np.einsum("bij,bji->bi", np.abs(left), uncertain)
    errors[defective[:, None] | np.isnan(errors)] = np.inf
    gaps = np.abs(values[:, :, None] - values[:, None])
    gaps[:, np.arange(A.shape[1]), np.arange(A.shape[1])] = np.inf
    clustered = errors > gaps.min(axis=2, initial=np.inf)
    # A bound that is small beside the real part needs no tightening, which is costly.
    clustered &= errors > 1e-9 * np.abs(values.real)
    wanted = np.abs(values) >= np.sort(np.abs(values))[:, -(largest or 0) :][:, :1]
    clustered &= wanted
    for item, index in np.argwhere(clustered):
        if clustered[item, index]:
            radius = _cluster_radius(A[item], magnitudes[item], values[item, index])
            near = np.abs(values[item] - values[item, index]) <= radius / 4
            errors[item, near] = np.minimum(errors[item, near], 1.25 * radius)
            clustered[item, near] = False
    # Discs that overlap hold their eigenvalues only together, as in Gershgorin's theorem.
    overlaps = (gaps <= errors[:, :, None] + errors[:, None]) & wanted[:, None]
    merged = np.where(overlaps & np.isfinite(gaps), gaps + errors[:, None], 0)
    return values, np.maximum(errors, merged.max(axis=2, initial=0))


def fastest_first(A: Array, *others: Array) -> list[Array]:
    """Stacks with their states sorted by the diagonal of A, so QR keeps the slow poles accurate."""
    order = np.argsort(-np.abs(np.diagonal(A, axis1=1, axis2=2)), axis=1, kind="stable")
    places = (np.arange(len(A))[:, None, None], order[:, :, None], order[:, None])
    return [stack[places] for stack in (A, *others)]


def _cluster_radius(A: Array, magnitudes: Array, value: complex) -> float:
    """The least distance from `value` at which rounding leaves det(s I − A) accurate.

    It bounds the error of a multiple eigenvalue, where the first-order bound fails.
    """
    size = float(np.linalg.norm(magnitudes, np.inf))
    low, high = EPSILON * (abs(value) or size), 4 * size
    while high > 2 * low > 0:
        radius = np.sqrt(low * high)
        with np.errstate(over="ignore", invalid="ignore"):
            effects = np.abs(_resolvent(A, value, radius).T) * magnitudes
            accurate = EPSILON * effects.sum() < 0.01 * radius
        low, high = (low, radius) if accurate else (radius, high)
    # Around a structural zero it is accurate everywhere, though `value` may lie beside the zero.
    while 0 < high < 4 * size and not _encloses(_resolvent(A, value, high)):
        high *= 2
    return high


def _resolvent(A: Array, centre: complex, radius: float) -> Array:
    """(s − centre) (s I − A)⁻¹, at a point s that lies `radius` from the centre."""
    offset = (0.8 + 0.6j) * radius
    try:
        return offset * np.linalg.inv((centre + offset) * np.eye(len(A)) - A)
    except np.linalg.LinAlgError:
        return np.full(A.shape, np.inf)


def _encloses(resolvent: Array) -> bool:
    """Whether some eigenvalues lie near the centre: those of `resolvent` are then near 1."""
    with np.errstate(over="ignore", invalid="ignore"):
        count, squares = np.trace(resolvent), (resolvent * resolvent.T).sum()
    return bool(count.real > 0.5 and abs(squares - count) < 0.4 * abs(count))
