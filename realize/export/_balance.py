"""A model rescaled so that its variables are near 1 V and its conductances near 1 S.

Simulators pivot and choose their steps by absolute sizes. A cable whose states are 1e-11 of its
input takes ngspice minutes to factor, and a balanced one milliseconds. Powers of two round nothing.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from realize._core.arrays import Array
from realize.errors import SingularError
from realize.models import DDAE, MatrixStack


def balanced_model(model: DDAE) -> DDAE:
    """The same response, with no negative entry on the diagonal of E."""
    if not model.size:
        return model
    columns = _power_of_two(_amplitudes(model))
    largest = _row_maxima(_magnitudes(model.A) * columns)
    largest = np.where(largest > 0, largest, _row_maxima(_magnitudes(model.B)))
    rows = np.where(model.sparse_E.diagonal() < 0, -1, 1) / _power_of_two(largest)
    A, B, C = model.A, model.B, model.C
    return DDAE(
        E=model.sparse_E * rows[:, None] * columns,
        A=replace(A, values=A.values * rows[A.rows] * columns[A.columns]),
        B=replace(B, values=B.values * rows[B.rows]),
        C=replace(C, values=C.values * columns[C.columns]),
        D=model.D,
        delays=model.delays,
        ports=model.ports,
    )


def _amplitudes(model: DDAE) -> Array:
    """How large unit inputs make each variable, at the frequencies where the model changes."""
    E, A = abs(model.sparse_E), _magnitudes(model.A)
    slow, fast = np.append(E.diagonal(), _row_maxima(E)), np.append(A.diagonal(), _row_maxima(A))
    lags = model.delays[model.delays > 0]
    rates = np.append(fast[slow * fast > 0] / slow[slow * fast > 0], 1 / lags)
    if not model.inputs or not len(rates):
        return np.ones(model.size)
    rates = np.geomspace(rates.min(), rates.max(), 16)
    # Off the axis, to miss its poles; but so little that no delay damps a signal away.
    s = 1j * rates + 0.1 * np.minimum(rates, 1 / lags.max() if len(lags) else np.inf)
    probe = DDAE(E=model.sparse_E, A=model.A, B=model.B, delays=model.delays)
    try:
        sizes = np.abs(probe(s)).max(axis=2).T
    except SingularError:
        return np.ones(model.size)
    # A variable that is small only because its drives cancel must not be magnified.
    drives = A @ sizes + (E @ sizes) * rates
    own = A.diagonal()[:, None] + np.outer(E.diagonal(), rates)
    return np.maximum(sizes, 1e-3 * drives / np.where(own > 0, own, np.inf)).max(axis=1)


def _magnitudes(stack: MatrixStack) -> sparse.csr_array:
    places = stack.rows, stack.columns
    return sparse.csr_array((np.abs(stack.values), places), shape=stack.shape[1:])


def _row_maxima(matrix: sparse.sparray) -> Array:
    entries, largest = sparse.coo_array(matrix), np.zeros(matrix.shape[0])
    np.maximum.at(largest, entries.row, entries.data)
    return largest


def _power_of_two(sizes: Array) -> Array:
    return np.where((sizes > 0) & np.isfinite(sizes), np.ldexp(0.5, np.frexp(sizes)[1]), 1.0)
