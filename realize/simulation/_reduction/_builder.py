"""From a DDAE to its signal-flow graph.

The undelayed pencil s E − A[0] is permuted to block triangular form. Each diagonal block is split
into a differential and an algebraic part by its quasi-Weierstraß form (Unger's thesis, Theorem
2.9), and the differential part into modes by its Schur form. All other entries become edges.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, schur
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from realize._core.arrays import Array
from realize.analysis.internal import Equations, Partition
from realize.errors import SingularError
from realize.linalg.pencil import quasi_weierstrass
from realize.linalg.ranks import EPSILON, RANK_TOLERANCE
from realize.models import DDAE, MatrixStack
from realize.simulation._reduction._graph import (
    FORCING,
    HISTORY,
    INPUT,
    MODE,
    SIGNAL,
    Edges,
    SignalGraph,
    adjacency,
)


@dataclass(frozen=True)
class _ModalBlock:
    """E x' = A x + f as v' = P v + L f, x = T v + Σ G[j] f⁽ʲ⁾.

    P is `coupling`, which lies above the diagonal, plus the `poles`. A complex pole takes two
    places, for the real and the imaginary part of its mode; `partners` is +1 and −1 there.
    """

    poles: Array
    partners: Array
    coupling: Array
    L: Array
    T: Array
    G: list[Array]


class GraphBuilder:
    """The edges of one model, from which graphs for any start and input are made.

    The signals are, in order: the right sides f of the equations, the variables x, the outputs y,
    the inputs, the columns of HISTORY (a unit step, the history of x, the history of u), the
    modes, and sums that are formed before they are delayed. The history enters as a delayed input,
    so that every other signal can start from zero.

    Raises SingularError if the undelayed pencil is singular.
    """

    def __init__(self, model: DDAE) -> None:
        self.model = model
        n, p, m = model.size, model.outputs, model.inputs
        sizes = [n, n, p, m, 1, n, m]
        self.count = sum(sizes)
        self.f, self.x, self.y, self.u, self.step, self.x_history, self.u_history = np.split(
            np.arange(self.count), np.cumsum(sizes)[:-1]
        )
        self._parts: list[Edges] = []
        self._blocks: list[_ModalBlock] = []
        self._higher_index: list[tuple[_ModalBlock, Array, Array]] = []
        between_blocks = self._solve_blocks() if n else np.zeros(0, dtype=bool)
        A, B = self._edges(model.A, self.f, self.x), self._edges(model.B, self.f, self.u)
        C, D = self._edges(model.C, self.y, self.x), self._edges(model.D, self.y, self.u)
        on_x, on_u = Edges.joined([A.where(between_blocks), C]), Edges.joined([B, D])
        self._parts += [on_u, *self._sum_before_delay(on_x)]
        for edges, now, old in ((on_x, self.x, self.x_history), (on_u, self.u, self.u_history)):
            late = edges.where(edges.delays > 0)
            self._parts.append(late.between(late.targets, old[np.searchsorted(now, late.sources)]))
        self.edges = Edges.joined(self._parts)

    def graph(self, x0: Array, *, states: int, orders: Array | int = 0) -> SignalGraph:
        """The graph that observes y and x[:states], with input i differentiated orders[i] times."""
        signals = np.zeros(self.count, dtype=SIGNAL)
        histories = np.concatenate([self.step, self.x_history, self.u_history])
        for buffer, forcing in ((INPUT, self.u), (HISTORY, histories)):
            signals["kind"][forcing], signals["buffer"][forcing] = FORCING, buffer
            signals["column"][forcing] = np.arange(len(forcing))
        if self._blocks:
            modes = histories[-1] + 1 + np.arange(sum(len(block.poles) for block in self._blocks))
            signals["kind"][modes] = MODE
            signals["pole"][modes] = np.concatenate([block.poles for block in self._blocks])
            signals["partner"][modes] = np.concatenate([block.partners for block in self._blocks])
        extra = np.zeros(self.count, dtype=int)
        extra[self.u] = orders
        edges = self.edges._replace(orders=self.edges.orders + extra[self.edges.sources])

        # The start acts like the impulse E x0 δ(t) in f.
        impulse = np.zeros(self.count)
        impulse[self.f] = self.model.sparse_E @ x0
        into_modes = edges.where(signals["kind"][edges.targets] == MODE)
        shares = into_modes.weights * impulse[into_modes.sources]
        signals["state"] = np.bincount(into_modes.targets, shares, self.count)
        starts = [self._algebraic_start(*start, x0) for start in self._higher_index if x0.any()]
        observed = np.concatenate([self.y, self.x[:states]])
        return SignalGraph(signals, Edges.joined([edges, *starts]), observed)

    def _algebraic_start(self, block: _ModalBlock, rows: Array, columns: Array, x0: Array) -> Edges:
        """The terms G[j] E x0 δ⁽ʲ⁾, left unsummed so that their size shows what is rounding."""
        impulses = self.model.sparse_E[rows][:, columns].toarray() * x0[columns]
        signed = np.column_stack(
            [impulses.clip(min=0).sum(axis=1), impulses.clip(max=0).sum(axis=1)]
        )
        return Edges.joined(
            Edges.of(self.x[columns, None, None], self.step, G[:, :, None] * signed, orders=order)
            for order, G in enumerate(block.G[:-1], start=1)
        )

    def _edges(self, stack: MatrixStack, targets: Array, sources: Array) -> Edges:
        """One edge for each entry of the matrices of `stack`."""
        delays = self.model.delays[stack.terms]
        return Edges.of(targets[stack.rows], sources[stack.columns], stack.values, delays)

    def _solve_blocks(self) -> Array:
        """Add the edges from f to x, and return a mask of the entries of A outside the blocks."""
        equations = Equations.of(self.model)
        parts = _triangular_blocks(equations)
        splits = np.cumsum(parts.sizes)[:-1]
        rows_of = np.split(np.argsort(parts.row_labels, kind="stable"), splits)
        columns_of = np.split(np.argsort(parts.column_labels, kind="stable"), splits)
        entries: list[tuple[Array, Array, Array, int]] = []
        for label, block in _modal_blocks(parts):
            f, x = self.f[rows_of[label]], self.x[columns_of[label]]
            v = self.count + np.arange(len(block.poles))
            self.count += len(v)
            self._blocks.append(block)
            if len(block.G) > 1:
                self._higher_index.append((block, rows_of[label], columns_of[label]))
            entries += [(block.coupling, v, v, 0), (block.L, v, f, 0), (block.T, x, v, 0)]
            entries += [(G, x, f, order) for order, G in enumerate(block.G)]
        self._parts.append(_dense_edges(entries))
        return ((parts.owners < 0) | equations.is_delayed)[~equations.is_in_E]

    def _sum_before_delay(self, edges: Edges) -> list[Edges]:
        """At a delay with fewer targets than sources, keep the past of the targets' sums."""
        delay_index = np.unique(edges.delays, return_inverse=True)[1]
        rows, columns = (
            np.bincount(np.unique(delay_index * self.count + ends) // self.count)
            for ends in (edges.targets, edges.sources)
        )
        picked = (edges.delays > 0) & (rows < columns)[delay_index]
        late = edges.where(picked)
        keys = delay_index[picked] * self.count + late.targets
        _, first, sums = np.unique(keys, return_index=True, return_inverse=True)
        start = self.count
        self.count += len(first)
        return [
            edges.where(~picked),
            Edges.of(start + sums, late.sources, late.weights),
            Edges.of(late.targets[first], start + np.arange(len(first)), 1.0, late.delays[first]),
        ]


def _modal_blocks(parts: Partition) -> Iterator[tuple[int, _ModalBlock]]:
    """Each diagonal block with its label. Simple blocks need no rank decisions."""
    equations, explicit = parts.equations, parts.explicit()
    stack, now = equations.stack, ~equations.is_delayed
    entries = (field[now] for field in (stack.terms, stack.rows, stack.columns, stack.values))
    undelayed = Equations(MatrixStack(stack.shape, *entries), equations.delays)
    simple = explicit | (parts.sizes == 1)
    pencils = Partition(undelayed, parts.row_labels, parts.column_labels).state_matrices(simple)
    for labels, masses, matrices in pencils:
        for label, E, A in zip(labels, masses, matrices, strict=True):
            if explicit[label]:  # E has one entry in each row and column.
                inverse = np.divide(1, E.T, out=np.zeros_like(E), where=E.T != 0)
                yield label, _modal_form(inverse @ A, inverse, np.eye(len(E)), [])
            elif A.any():  # The one equation 0 = A x + f.
                J, L, T = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0))
                yield label, _modal_form(J, L, T, [-1 / A])
            else:
                raise SingularError("An undelayed equation cancels to nothing.")
    for label in np.flatnonzero(~simple).tolist():
        yield label, _implicit_block(parts.block(label))


def _dense_edges(entries: list[tuple[Array, Array, Array, int]]) -> Edges:
    """The nonzero entries of matrices, each given with its targets, its sources and its order."""
    fields = []
    for matrix, targets, sources, order in entries:
        rows, columns = matrix.nonzero()
        fields.append((targets[rows], sources[columns], matrix[rows, columns], [order] * len(rows)))
    targets, sources, weights, orders = map(np.concatenate, zip(*fields, strict=True))
    return Edges.of(targets, sources, weights, orders=orders)


def _triangular_blocks(equations: Equations) -> Partition:
    """The finest blocks that can be solved in turn and hold all of E.

    Raises SingularError if the pattern alone shows the undelayed pencil to be singular.
    """
    n, stack, now = equations.size, equations.stack, ~equations.is_delayed
    rows, columns, in_E = stack.rows[now], stack.columns[now], equations.is_in_E[now]
    row_of = maximum_bipartite_matching(adjacency(n, rows, columns), perm_type="row")
    if (row_of < 0).any():
        raise SingularError("The undelayed equations do not determine every variable.")
    heads = row_of[columns]
    edges = adjacency(n, np.append(rows, heads[in_E]), np.append(heads, rows[in_E]))
    labels = connected_components(edges, connection="strong")[1]
    return Partition(equations, labels, labels[row_of])


def _implicit_block(part: Equations) -> _ModalBlock:
    """The modal form of any regular pencil. Raises SingularError for a singular one."""
    form = quasi_weierstrass(part.E, part.undelayed, scaling=part.scaling)
    d, units = form.order, np.outer(form.scaling.columns, form.scaling.rows)
    G = list(form.polynomial_part()[: form.index])
    for order, term in enumerate(G):
        # Rounding must not pass for a derivative that the solution needs.
        share = RANK_TOLERANCE if order else 8 * EPSILON
        term *= np.abs(term) > share * np.abs(term / units).max() * units
    return _modal_form(form.J, form.S[:d], form.T[:, :d], G)


def _modal_form(J: Array, L: Array, T: Array, G: list[Array]) -> _ModalBlock:
    """Bring J to real Schur form, and scale its 2×2 blocks to multiplications by a pole."""
    n = len(J)
    if n < 2:
        return _ModalBlock(J.ravel().astype(complex), np.zeros(n, dtype=int), 0 * J, L, T, G)
    # With the fast rows first, the slow poles of a stiff system keep their relative accuracy.
    balanced, _, _, scales, _ = lapack.dgebal(J, scale=1, permute=0)
    order = np.argsort(-np.abs(balanced).sum(axis=1), kind="stable")
    P, Q = schur(balanced[order][:, order], check_finite=False)
    real = np.flatnonzero(np.diagonal(P, -1))
    above, below = P[real, real + 1], P[real + 1, real]
    stretch, partners = np.ones(n), np.zeros(n, dtype=int)
    stretch[real + 1] = np.sqrt(-below / above)
    partners[real], partners[real + 1] = 1, -1
    poles = np.diagonal(P).astype(complex)
    poles[real] = poles[real + 1] = poles[real] + 1j * below / stretch[real + 1]
    coupling = np.triu(P, 1)
    coupling[real, real + 1] = 0
    coupling[np.abs(coupling) < 16 * EPSILON * np.minimum.outer(abs(poles), abs(poles))] = 0
    return _ModalBlock(
        poles,
        partners,
        coupling * stretch / stretch[:, None],
        (Q / stretch).T @ (L / scales[:, None])[order],
        (T * scales)[:, order] @ (Q * stretch),
        G,
    )
