"""The response H(s, z) of a model, with the delay factors z = e^(−s·delays) set apart from s.

At high frequencies the phases of the delays turn fast while all else changes slowly, so the
searches vary z at a fixed s. Without delayed feedback, H is a sum of delayed first-order terms.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from realize._core.arrays import CHUNK_ELEMENTS, Array, chunks
from realize.analysis._structure._equations import Equations
from realize.errors import SingularError
from realize.linalg.blocks import diagonal_blocks
from realize.linalg.ranks import EPSILON, RANK_TOLERANCE
from realize.models import DDAE, MatrixStack
from realize.models.internal import BlockTransfer

# Eigenvectors that are worse conditioned than this would cost too many digits.
_MAX_CONDITION = 1e3

# So would slow poles that are found together with ones this much faster.
_MAX_STIFFNESS = 1e6

_MAX_RESIDUES = 2_000_000


class Transfer(ABC):
    """H(s, z), with one row of z for each s. `shape` is (outputs, inputs)."""

    delays: Array
    shape: tuple[int, int]

    @abstractmethod
    def values(self, s: Array, z: Array) -> Array:
        """Shape (len(s), outputs, inputs)."""

    @abstractmethod
    def gain_sensitivities(self, s: Array, z: Array) -> tuple[Array, Array]:
        """The largest singular value σ = uᴴ H v, and uᴴ (z[k] ∂H/∂z[k]) v for each delay."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Roughly the microseconds that one value takes."""

    @property
    def overhead(self) -> float:
        """The part of `cost` that does not depend on the states."""
        return 0.5 + 0.05 * len(self.delays) + 0.2 * self.shape[0] * self.shape[1]

    @property
    def elements(self) -> int:
        """The numbers that one point takes in memory: its delay factors and its value."""
        return len(self.delays) + self.shape[0] * self.shape[1]

    def on_axis(self, omega: Array) -> Array:
        """H(iω)."""
        return self.values(1j * omega, delay_factors(1j * omega, self.delays))


class Evaluator(Transfer):
    """The response of a model itself, as opposed to a passivity index of it."""

    @abstractmethod
    def sensitivities(self, s: Array, z: Array, left: Array, right: Array) -> Array:
        """left (z[k] ∂H/∂z[k]) right for each delay, with one row vector of each for each s."""

    @abstractmethod
    def values_and_sizes(self, s: Array, z: Array) -> tuple[Array, Array]:
        """H, and for each entry the size of the terms in it. Its rounding error is ε times that.

        At a pole the size is infinite.
        """


class DirectEvaluator(Evaluator):
    """Solves the equations at each point. `model` has the inputs u, u', …, each `inputs` wide."""

    def __init__(self, model: DDAE, inputs: int, *, equilibrates: bool = False) -> None:
        self._equilibrates = equilibrates
        self.model, self.delays, self.shape = model, model.delays, (model.outputs, inputs)
        self.derivatives = model.inputs // inputs - 1
        pencil = Equations.of(model).pencil
        # Δ, B, C and D, each with a term for each delay and a last one for s.
        self._stacks = [pencil, *map(_with_spare_term, (model.B, model.C, model.D))]
        self._whole = BlockTransfer(*self._stacks, equilibrates=equilibrates)

    @staticmethod
    def of(model: DDAE, equations: Equations) -> "DirectEvaluator":
        return DirectEvaluator(_semi_explicit(model, equations), model.inputs)

    @cached_property
    def cost(self) -> float:
        pencil, total = self._stacks[0], self.overhead
        for block in diagonal_blocks(self.model.size, pencil.rows, pencil.columns):
            n, filled = len(block), np.isin(pencil.rows, block).sum()
            dense = 0.2 + 0.02 * n**2 + 2e-4 * n**3
            total += min(dense, 150 + 0.2 * filled) if filled < 0.1 * n * n else dense
        return float(total)

    @cached_property
    def _state_maps(self) -> tuple[BlockTransfer, BlockTransfer]:
        """Δ⁻¹ B and (C Δ⁻¹)ᵀ."""
        pencil, B, C, _ = map(_with_spare_term, self._stacks)
        # The last term was s, so the identity is put on the spare one.
        n, spare, states = self.model.size, len(pencil) - 1, np.arange(self.model.size)
        identity = MatrixStack(pencil.shape, np.full(n, spare), states, states, np.ones(n))

        def state_map(pencil: MatrixStack, drive: MatrixStack) -> BlockTransfer:
            none = MatrixStack.zeros(drive.shape)
            return BlockTransfer(pencil, drive, identity, none, equilibrates=self._equilibrates)

        return state_map(pencil, B), state_map(transposed_stack(pencil), transposed_stack(C))

    def _powers(self, s: Array) -> Array:
        """The matrices that take u to u, u', …"""
        powers = s[:, None, None] ** np.arange(self.derivatives + 1)[:, None]
        return np.kron(powers, np.eye(self.shape[1]))

    def values(self, s: Array, z: Array) -> Array:
        values = _evaluate(self._whole, np.vstack([z.T, s]))
        return values @ self._powers(s) if self.derivatives else values

    def gain_sensitivities(self, s: Array, z: Array) -> tuple[Array, Array]:
        gains, left, right = dominant_directions(self.values(s, z))
        return gains, self.sensitivities(s, z, left, right)

    def sensitivities(self, s: Array, z: Array, left: Array, right: Array) -> Array:
        drive = self._powers(s) @ right[:, :, None]
        terms, (forward, backward) = np.vstack([z.T, s, np.ones(len(s))]), self._state_maps
        x = (_evaluate(forward, terms) @ drive)[:, :, 0]
        weights = (_evaluate(backward, terms) @ left[:, :, None])[:, :, 0]
        model, u = self.model, drive[:, :, 0]
        of_states = _bilinear(weights, model.A, x) + _bilinear(weights, model.B, u)
        return z * (of_states + _bilinear(left, model.C, x) + _bilinear(left, model.D, u))

    def values_and_sizes(self, s: Array, z: Array) -> tuple[Array, Array]:
        """With X = Δ⁻¹ B and Y = C Δ⁻¹, the sizes are |D| + |C| |X| + |Y| (|B| + |Δ| |X|)."""
        if len(s) > 1 and len(s) * sum(len(M.values) for M in self._stacks) > CHUNK_ELEMENTS / 4:
            return self._in_two_batches(s, z)
        terms = np.vstack([z.T, s, np.ones(len(s))])
        try:
            X, Y = (_evaluate(state_map, terms) for state_map in self._state_maps)
        except SingularError:
            if len(s) > 1:
                return self._in_two_batches(s, z)
            return np.zeros((1, *self.shape), dtype=complex), np.full((1, *self.shape), np.inf)
        one = np.broadcast_to(np.eye(X.shape[2]), (len(s), X.shape[2], X.shape[2]))
        (KX, K_size), (B, B_size), (CX, C_size), (D, D_size) = (
            _product(stack, rows, terms, right)
            for stack, rows, right in zip(self._stacks, self._rows, (X, one, X, one), strict=True)
        )
        # The residuals of both solutions count as errors, in case the elimination lost digits.
        H, weights = D + CX + Y.mT @ (B - KX), np.abs(Y.mT)
        residuals = weights @ np.abs(B - KX) + np.abs(CX - Y.mT @ KX)
        sizes = D_size + C_size + weights @ (B_size + K_size) + residuals / (64 * EPSILON)
        powers = self._powers(s)
        return H @ powers, sizes @ np.abs(powers)

    @cached_property
    def _rows(self) -> list[sparse.csr_array]:
        """For each stack, the matrix that adds up its entries row by row."""
        return [_summing_matrix(stack.rows, stack.shape[1]) for stack in self._stacks]

    def _in_two_batches(self, s: Array, z: Array) -> tuple[Array, Array]:
        k = len(s) // 2
        first, second = self.values_and_sizes(s[:k], z[:k]), self.values_and_sizes(s[k:], z[k:])
        return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])


def _product(stack: MatrixStack, rows: sparse.sparray, terms: Array, right: Array) -> list[Array]:
    """Σ terms[k, i] stack[k] right[i] for each i, and the same sum of moduli."""
    points, _, width = right.shape
    factors = stack.values[:, None] * terms[stack.terms]
    parts = factors[:, :, None] * right.swapaxes(0, 1)[stack.columns]
    parts, shape = parts.reshape(len(factors), points * width), (stack.shape[1], points, width)
    return [(rows @ each).reshape(shape).swapaxes(0, 1) for each in (parts, np.abs(parts))]


def _with_spare_term(stack: MatrixStack) -> MatrixStack:
    return replace(stack, shape=(len(stack) + 1, *stack.shape[1:]))


def _evaluate(transfer: BlockTransfer, terms: Array) -> Array:
    return transfer(np.arange(terms.shape[1]), lambda picked: terms[:, picked])


def transposed_stack(stack: MatrixStack) -> MatrixStack:
    count, height, width = stack.shape
    shape = (count, width, height)
    return MatrixStack.from_entries(shape, stack.terms, stack.columns, stack.rows, stack.values)


def _bilinear(left: Array, stack: MatrixStack, right: Array) -> Array:
    """left[i] stack[k] right[i], for every i and k."""
    count, height, width = stack.shape
    places = (stack.terms * height + stack.rows, stack.columns)
    tall = sparse.csr_array((stack.values, places), shape=(count * height, width))
    return np.einsum("kri,ir->ik", (tall @ right.T).reshape(count, height, len(left)), left)


def _summing_matrix(owners: Array, count: int) -> sparse.csr_array:
    """The matrix that adds element j of a vector to element `owners[j]` of `count` sums."""
    places = (owners, np.arange(len(owners)))
    return sparse.csr_array((np.ones(len(owners)), places), shape=(count, len(owners)))


def delay_factors(s: Array, delays: Array) -> Array:
    """z = e^(−s·delays), with one row for each s."""
    return np.exp(-np.outer(s, delays))


def dominant_directions(H: Array) -> tuple[Array, Array, Array]:
    """For each matrix the largest singular value σ, and rows l and r with l H r = σ."""
    left, values, right = np.linalg.svd(H, full_matrices=False)
    return values[:, 0], left[:, :, 0].conj(), right[:, 0].conj()


def largest_gains(H: Array) -> Array:
    """The largest singular value of each matrix."""
    if min(H.shape[1:]) == 1:
        return np.linalg.norm(H, axis=(1, 2))
    return np.linalg.svd(H, compute_uv=False)[:, 0]


def _semi_explicit(model: DDAE, equations: Equations) -> DDAE:
    """An equal model of index at most 1, whose inputs are u, u', u'', … as far as they matter.

    It can be evaluated at any frequency, whereas rounding in s E swamps the algebraic equations if
    a singular E mixes the variables. The model must be regular and not advanced.
    """
    if equations.is_explicit:
        return model
    parts = equations.independent_parts()
    mixed = {
        label: part
        for label in np.flatnonzero(~parts.explicit()).tolist()
        if not _is_semi_explicit(part := parts.block(label))
    }
    if not mixed:
        return model
    E, A = model.E.copy(), [model.A.sparse(k).tolil() for k in range(len(model.delays))]
    inputs, C = [np.array(model.B)], np.array(model.C)
    undelayed = np.flatnonzero(model.delays == 0).tolist()
    for label, part in mixed.items():
        rows = np.flatnonzero(parts.row_labels == label)
        columns = np.flatnonzero(parts.column_labels == label)
        form, place = part.regular_form, np.ix_(rows, columns)
        E[place] = np.diag(np.arange(part.size) < form.order)
        # Each A[k] becomes S A[k] T, with all undelayed terms gathered in the first.
        for k in undelayed:
            A[k][place] = 0
        A[undelayed[0]][place] = block_diag(form.J, np.eye(part.size - form.order))
        for k in part.delayed_terms.tolist():
            term, S = part.dense_term(k), form.S[: form.order]
            A[k][place] = np.vstack([S @ term @ form.T, form.algebraic_rows(term)])
        drives = _input_terms(part, inputs[0][:, rows], C[:, :, columns])
        inputs.extend(np.zeros_like(inputs[0]) for _ in drives[len(inputs) :])
        for B, drive in zip(inputs, drives, strict=False):
            B[:, rows] = drive
        C[:, :, columns] = C[:, :, columns] @ form.T
    B = np.concatenate(inputs, axis=2)
    D = replace(model.D, shape=(len(B), model.outputs, B.shape[2]))
    return DDAE(E=E, A=A, B=B, C=C, D=D, delays=model.delays)


def _is_semi_explicit(part: Equations) -> bool:
    """Whether E is invertible, or becomes so without its zero rows and columns at index 1."""
    rows, columns = part.stack.rows[part.is_in_E], part.stack.columns[part.is_in_E]
    form = part.regular_form
    return form.index < 2 and len(set(rows)) == len(set(columns)) == form.order


def _input_terms(part: Equations, B: Array, C: Array) -> list[Array]:
    """How u and its derivatives enter, since N w' = w + h means 0 = w + Σ Nʲ h⁽ʲ⁾."""
    form = part.regular_form
    d, scaling = form.order, form.scaling
    readers = np.vstack([*C, *map(part.dense_term, part.delayed_terms)]) * scaling.columns
    T, S = form.T[:, d:] / scaling.columns[:, None], form.S[d:] / scaling.rows
    sizes = np.linalg.norm(scaling.rows[:, None] * B, axis=1, keepdims=True)
    rounding = RANK_TOLERANCE * np.linalg.norm(T) * np.linalg.norm(S) * sizes
    rounding = rounding * np.linalg.norm(readers, axis=1)[:, None]
    drives, last = [form.S @ B], 0
    for order, algebraic in enumerate(form.nilpotent_powers(drives[0][:, d:])[1:], start=1):
        rounding = rounding * np.linalg.norm(form.N)
        is_read = (np.abs(readers @ T @ algebraic) > rounding).any(axis=1, keepdims=True)
        drives.append(np.pad(algebraic * is_read, ((0, 0), (d, 0), (0, 0))))
        last = order if is_read.any() else last
    return drives[: last + 1]


@dataclass(frozen=True)
class ModalEvaluator(Evaluator):
    """Path g adds z[first[g]] z[second[g]] Σⱼ residues[g, j] / (s − poles[j]) to its entry.

    z holds the factors e^(−s·delays) and a final 1. The last column of `residues` is the
    feedthrough. Entries are numbered row by row. Finding the modes has multiplied the rounding
    error of each pole's term by up to its `amplifications`.
    """

    delays: Array
    shape: tuple[int, int]
    poles: Array
    residues: sparse.csr_array
    first: Array
    second: Array
    entries: Array
    amplifications: Array

    @classmethod
    def of(cls, model: DDAE, equations: Equations) -> "ModalEvaluator | None":
        """None if the states feed back with a delay, or have no well-conditioned modes."""
        if equations.is_delayed.any() or (modes := _modes(equations)) is None:
            return None
        values, amplifications, right, left = modes
        B, C, D, n = model.B, model.C, model.D, model.size
        count, p, m = D.shape
        wide_B = sparse.csr_array((B.values, (B.rows, B.terms * m + B.columns)), (n, count * m))
        wide_C = sparse.csr_array((C.values, (C.columns, C.terms * p + C.rows)), (n, count * p))
        driven, read = sparse.csr_array(left @ wide_B), sparse.csr_array(right.T @ wide_C)
        widths = np.diff(driven.indptr).astype(int)
        sizes = widths * np.diff(read.indptr)
        if sizes.sum() > _MAX_RESIDUES:
            return None
        mode = np.repeat(np.arange(n), sizes)
        at_C, at_B = np.divmod(np.arange(len(mode)) - np.searchsorted(mode, mode), widths[mode])
        at_B, at_C = at_B + driven.indptr[mode], at_C + read.indptr[mode]
        first, column = np.divmod(driven.indices[at_B], m)
        second, row = np.divmod(read.indices[at_C], p)
        poles, pole_of = np.unique(values, return_inverse=True)
        keys = (
            np.append(row * m + column, D.rows * m + D.columns),
            np.append(first, D.terms),
            np.append(second, np.full(len(D.terms), count)),
        )
        ranges = (p * m, count, count + 1)
        paths, path_of = np.unique(np.ravel_multi_index(keys, ranges), return_inverse=True)
        places = (path_of, np.append(pole_of[mode], np.full(len(D.terms), len(poles))))
        gains = np.append(driven.data[at_B] * read.data[at_C], D.values)
        residues = sparse.csr_array((gains, places), shape=(len(paths), len(poles) + 1))
        entries, first, second = np.unravel_index(paths, ranges)
        largest = np.zeros(len(poles))
        np.maximum.at(largest, pole_of, amplifications)
        return cls(model.delays, (p, m), poles, residues, first, second, entries, largest)

    @property
    def cost(self) -> float:
        paths, poles = self.residues.shape
        return self.overhead + 0.002 * self.residues.nnz + 0.01 * (paths + poles)

    @cached_property
    def _to_entries(self) -> sparse.csr_array:
        return _summing_matrix(self.entries, self.shape[0] * self.shape[1])

    @cached_property
    def _to_delays(self) -> sparse.csr_array:
        count = len(self.delays) + 1
        return (_summing_matrix(self.first, count) + _summing_matrix(self.second, count))[:-1]

    def _paths(self, s: Array, z: Array) -> Array:
        ones = np.ones((1, len(s)))
        factors = np.vstack([z.T, ones])
        terms = self.residues @ np.vstack([1 / (s - self.poles[:, None]), ones])
        return terms * factors[self.first] * factors[self.second]

    def _summed(self, paths: Array) -> Array:
        return (self._to_entries @ paths).T.reshape(-1, *self.shape)

    def values(self, s: Array, z: Array) -> Array:
        parts = chunks(len(s), 8 * sum(self.residues.shape))
        return np.concatenate([self._summed(self._paths(s[part], z[part])) for part in parts])

    def gain_sensitivities(self, s: Array, z: Array) -> tuple[Array, Array]:
        paths = self._paths(s, z)
        gains, left, right = dominant_directions(self._summed(paths))
        return gains, self._path_sensitivities(paths, left, right)

    def sensitivities(self, s: Array, z: Array, left: Array, right: Array) -> Array:
        return self._path_sensitivities(self._paths(s, z), left, right)

    def _path_sensitivities(self, paths: Array, left: Array, right: Array) -> Array:
        rows, columns = np.divmod(self.entries, self.shape[1])
        return (self._to_delays @ (paths * left.T[rows] * right.T[columns])).T

    @cached_property
    def _moduli(self) -> sparse.csr_array:
        return self._to_entries @ abs(self.residues)

    def values_and_sizes(self, s: Array, z: Array) -> tuple[Array, Array]:
        """The sizes are those on the imaginary axis, where |z| = 1."""
        # Users of the sizes allow for some hundred roundings, and so for a moderate loss too.
        sizes, weights = [], np.maximum(self.amplifications[:, None] / 50, 1)
        for part in chunks(len(s), len(self.poles)):
            distances = np.abs(s[part] - self.poles[:, None])
            terms = weights * (1 + np.abs(self.poles[:, None]) / distances)
            sizes.append(self._moduli @ np.vstack([terms / distances, np.ones(len(s[part]))]))
        return self.values(s, z), np.hstack(sizes).T.reshape(-1, *self.shape)

    def energy(self) -> tuple[float, float]:
        """∫ ‖h(t)‖² dt without the feedthrough, and the sum of the energies of its terms."""
        lags, total, uncancelled = np.append(self.delays, 0.0), 0.0, 0.0
        for entry in np.unique(self.entries):
            paths = np.flatnonzero(self.entries == entry)
            times = lags[self.first[paths]] + lags[self.second[paths]]
            residues = self.residues[paths[np.argsort(times)]][:, :-1]
            used = np.unique(residues.indices)
            residues, poles = residues[:, used], self.poles[used]
            uncancelled += float((abs(residues) ** 2 @ (-0.5 / poles.real)).sum())
            total += _impulse_energy(np.sort(times), poles, residues)
        return total, uncancelled


def fastest_evaluator(model: DDAE, equations: Equations) -> Evaluator:
    """The modal evaluator where there is one, and else the direct one."""
    return ModalEvaluator.of(model, equations) or DirectEvaluator.of(model, equations)


def _impulse_energy(times: Array, poles: Array, residues: sparse.csr_array) -> float:
    """∫ |h|² dt for h = Σ residues[k, j] e^(poles[j] (t − times[k])). The `times` must rise."""
    total = 0.0
    for part in chunks(len(poles), len(poles) + len(times)):
        own, fresh = poles[part], residues[:, part].toarray()
        overlaps = residues.conj() @ (-1 / (poles.conj()[:, None] + own))
        state = np.zeros(len(own), dtype=complex)
        for gap, residue, overlap in zip(np.diff(times, prepend=0), fresh, overlaps, strict=True):
            state *= np.exp(own * gap)
            total += float(((2 * state + residue) @ overlap).real)
            state += residue
    return total


def _modes(equations: Equations) -> tuple[Array, Array, sparse.csr_array, sparse.csr_array] | None:
    """Poles, their amplifications, and V and W with (s E − A)⁻¹ = V diag(1 / (s − poles)) W."""
    n = equations.size
    poles, amplifications = np.zeros(n, dtype=complex), np.zeros(n)
    V = W = sparse.csr_array((n, n), dtype=complex)
    if not n:
        return poles, amplifications, V, W
    parts = equations.independent_parts()
    if any(part.regular_form.index for part in parts.blocks(~parts.explicit())):
        return None
    starts = np.cumsum(parts.sizes) - parts.sizes
    row_at, column_at = np.argsort([parts.row_labels, parts.column_labels], kind="stable")
    for labels, E, A in parts.state_matrices(np.ones(parts.count, dtype=bool)):
        values, vectors = np.linalg.eig(np.linalg.solve(E, A))
        conditions, moduli = np.linalg.cond(vectors), np.abs(values)
        stiffness = moduli.max(axis=1, keepdims=True) / np.maximum(moduli, 1e-300)
        if not ((conditions < _MAX_CONDITION).all() and (stiffness < _MAX_STIFFNESS).all()):
            return None
        own = starts[labels, None] + np.arange(E.shape[1])
        poles[own], amplifications[own] = values, conditions[:, None] * np.maximum(stiffness, 1)
        V = V + _scatter_blocks(vectors, column_at[own], own, n)
        W = W + _scatter_blocks(np.linalg.inv(E @ vectors), own, row_at[own], n)
    return poles, amplifications, V, W


def _scatter_blocks(values: Array, rows: Array, columns: Array, size: int) -> sparse.csr_array:
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))
