"""A model rewritten so that its response can be evaluated at any frequency, however high.

With a singular E that mixes the variables, rounding in s E swamps the algebraic equations.
"""

import numpy as np
from scipy import sparse

from realize._core.arrays import Array
from realize.analysis._equations import Equations
from realize.linalg.pencil import QuasiWeierstrass
from realize.linalg.ranks import RANK_TOLERANCE
from realize.models import DDAE, MatrixStack


def semi_explicit(model: DDAE, equations: Equations) -> DDAE:
    """An equal model of index at most 1, whose inputs are u, u', u'', … as far as they matter.

    The model must be regular and not advanced.
    """
    if equations.is_explicit:
        return model
    parts = equations.independent_parts()
    mixed = {
        label: part
        for label in np.flatnonzero(~parts.explicit()).tolist()
        if not _is_plain(part := parts.block(label))
    }
    if not mixed:
        return model
    E, A = model.E.copy(), [model.A.sparse(k).tolil() for k in range(len(model.delays))]
    inputs, C = [np.array(model.B)], np.array(model.C)
    for label, part in mixed.items():
        rows, columns = (
            np.flatnonzero(at == label) for at in (parts.row_labels, parts.column_labels)
        )
        form, place = part.regular_form, np.ix_(rows, columns)
        E[place] = np.diag(np.arange(part.size) < form.order)
        for k, term in _terms(part, form).items():
            A[k][place] = term
        drives = _drives(part, form, inputs[0][:, rows], C[:, :, columns])
        inputs.extend(np.zeros_like(inputs[0]) for _ in drives[len(inputs) :])
        for B, drive in zip(inputs, drives, strict=False):
            B[:, rows] = drive
        C[:, :, columns] = C[:, :, columns] @ form.T
    D = model.D
    shape = (len(D), model.outputs, model.inputs * len(inputs))
    return DDAE(
        E=E,
        A=[sparse.csr_array(term) for term in A],
        B=np.concatenate(inputs, axis=2),
        C=C,
        D=MatrixStack(shape, D.terms, D.rows, D.columns, D.values),
        delays=model.delays,
    )


def _is_plain(part: Equations) -> bool:
    """Whether E is invertible, or becomes so without its zero rows and columns at index 1."""
    rows, columns = part.stack.rows[part.is_in_E], part.stack.columns[part.is_in_E]
    form = part.regular_form
    return form.index < 2 and len(set(rows)) == len(set(columns)) == form.order


def _terms(part: Equations, form: QuasiWeierstrass) -> dict[int, Array]:
    d, undelayed = form.order, np.flatnonzero(part.delays == 0).tolist()
    terms = {k: np.zeros((part.size, part.size)) for k in undelayed}
    terms[undelayed[0]] = np.eye(part.size)
    terms[undelayed[0]][:d, :d] = form.J
    for k in part.delayed_terms.tolist():
        term = part.dense_term(k)
        terms[k] = np.vstack([form.S[:d] @ term @ form.T, form.algebraic_rows(term)])
    return terms


def _drives(part: Equations, form: QuasiWeierstrass, B: Array, C: Array) -> list[Array]:
    """How u and its derivatives enter, since N w' = w + h means 0 = w + Σ Nʲ h⁽ʲ⁾."""
    d, scaling = form.order, form.scaling
    readers = np.vstack([*C, *map(part.dense_term, part.delayed_terms)]) * scaling.columns
    T, S = form.T[:, d:] / scaling.columns[:, None], form.S[d:] / scaling.rows
    sizes = np.linalg.norm(scaling.rows[:, None] * B, axis=1, keepdims=True)
    rounding = RANK_TOLERANCE * np.linalg.norm(T) * np.linalg.norm(S) * sizes
    rounding = rounding * np.linalg.norm(readers, axis=1)[:, None]
    drives, last = [form.S @ B], 0
    algebraic = drives[0][:, d:]
    for order in range(1, form.index):
        algebraic, rounding = form.N @ algebraic, rounding * np.linalg.norm(form.N)
        felt = (np.abs(readers @ T @ algebraic) > rounding).any(axis=1, keepdims=True)
        drives.append(np.pad(algebraic * felt, ((0, 0), (d, 0), (0, 0))))
        last = order if felt.any() else last
    return drives[: last + 1]
