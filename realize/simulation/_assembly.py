"""From a DDAE to its network."""

from collections.abc import Iterator

import numpy as np

from realize._core.arrays import Array
from realize.analysis.internal import Equations, Partition
from realize.models import DDAE, MatrixStack
from realize.simulation._modes import (
    Block,
    algebraic_block,
    explicit_block,
    implicit_block,
    triangular_blocks,
)
from realize.simulation._network import FEED, MODE, SIGNAL, Links, Network
from realize.simulation._records import INPUT, MEMORY


class Assembly:
    """The links of one model, from which networks for any start and input are made.

    The signals are, in order: the right sides f of the equations, the variables x, the outputs y,
    the inputs, the columns of the memory (a unit step, the history of x, the history of u), the
    modes, and sums that are formed before they are delayed. The history enters as a delayed input,
    so that every other signal can start from zero.

    Raises SingularError if the undelayed pencil is singular.
    """

    def __init__(self, model: DDAE) -> None:
        self.model = model
        n, p, m = model.size, model.outputs, model.inputs
        sizes = [n, n, p, m, 1, n, m]
        self.count = sum(sizes)
        self.f, self.x, self.y, self.u, self.step, self.old_x, self.old_u = np.split(
            np.arange(self.count), np.cumsum(sizes)[:-1]
        )
        self._parts: list[Links] = []
        self._blocks: list[Block] = []
        self._higher_index: list[tuple[Block, Array, Array]] = []
        between_blocks = self._solve_blocks() if n else np.zeros(0, dtype=bool)
        on_x = Links.joined(
            [
                self._links(model.A, self.f, self.x).where(between_blocks),
                self._links(model.C, self.y, self.x),
            ]
        )
        on_u = Links.joined(
            [self._links(model.B, self.f, self.u), self._links(model.D, self.y, self.u)]
        )
        self._parts += [on_u, *self._summed_first(on_x)]
        for links, now, old in ((on_x, self.x, self.old_x), (on_u, self.u, self.old_u)):
            late = links.where(links.delays > 0)
            self._parts.append(late.between(late.targets, old[np.searchsorted(now, late.sources)]))
        self.links = Links.joined(self._parts)

    def network(self, x0: Array, *, states: int, orders: Array | int = 0) -> Network:
        """Observe y and the first `states` variables. Input i is differentiated orders[i] times."""
        signals = np.zeros(self.count, dtype=SIGNAL)
        memory = np.concatenate([self.step, self.old_x, self.old_u])
        for track, feeds in ((INPUT, self.u), (MEMORY, memory)):
            signals["kind"][feeds], signals["track"][feeds] = FEED, track
            signals["column"][feeds] = np.arange(len(feeds))
        if self._blocks:
            modes = memory[-1] + 1 + np.arange(sum(len(block.poles) for block in self._blocks))
            signals["kind"][modes] = MODE
            signals["pole"][modes] = np.concatenate([block.poles for block in self._blocks])
            signals["partner"][modes] = np.concatenate([block.partners for block in self._blocks])
        extra = np.zeros(self.count, dtype=int)
        extra[self.u] = orders
        links = self.links._replace(orders=self.links.orders + extra[self.links.sources])

        # The start acts like the impulse E x0 δ(t) in f.
        kick = np.zeros(self.count)
        kick[self.f] = self.model.sparse_E @ x0
        into_modes = links.where(signals["kind"][links.targets] == MODE)
        shares = into_modes.weights * kick[into_modes.sources]
        signals["state"] = np.bincount(into_modes.targets, shares, self.count)
        starts = [self._algebraic_start(*start, x0) for start in self._higher_index if x0.any()]
        observed = np.concatenate([self.y, self.x[:states]])
        return Network(signals, Links.joined([links, *starts]), observed)

    def _algebraic_start(self, block: Block, rows: Array, columns: Array, x0: Array) -> Links:
        """The terms G[j] E x0 δ⁽ʲ⁾, left unsummed so that their size shows what is rounding."""
        kicks = self.model.sparse_E[rows][:, columns].toarray() * x0[columns]
        signed = np.column_stack([kicks.clip(min=0).sum(axis=1), kicks.clip(max=0).sum(axis=1)])
        return Links.joined(
            Links.of(self.x[columns, None, None], self.step, G[:, :, None] * signed, orders=order)
            for order, G in enumerate(block.G[:-1], start=1)
        )

    def _links(self, stack: MatrixStack, targets: Array, sources: Array) -> Links:
        delays = self.model.delays[stack.terms]
        return Links.of(targets[stack.rows], sources[stack.columns], stack.values, delays)

    def _solve_blocks(self) -> Array:
        """Add the links from f to x. Returns which entries of A are left for f."""
        equations = Equations.of(self.model)
        parts = triangular_blocks(equations)
        splits = np.cumsum(parts.sizes)[:-1]
        rows_of = np.split(np.argsort(parts.row_labels, kind="stable"), splits)
        columns_of = np.split(np.argsort(parts.column_labels, kind="stable"), splits)
        entries: list[tuple[Array, Array, Array, int]] = []
        for label, block in _solved(parts):
            f, x = self.f[rows_of[label]], self.x[columns_of[label]]
            v = self.count + np.arange(len(block.poles))
            self.count += len(v)
            self._blocks.append(block)
            if len(block.G) > 1:
                self._higher_index.append((block, rows_of[label], columns_of[label]))
            entries += [(block.coupling, v, v, 0), (block.L, v, f, 0), (block.T, x, v, 0)]
            entries += [(G, x, f, order) for order, G in enumerate(block.G)]
        self._parts.append(_from_dense(entries))
        return ((parts.owners < 0) | equations.is_delayed)[~equations.is_in_E]

    def _summed_first(self, links: Links) -> list[Links]:
        """At a delay with fewer targets than sources, keep the past of the targets' sums."""
        slots = np.unique(links.delays, return_inverse=True)[1]
        rows, columns = (
            np.bincount(np.unique(slots * self.count + ends) // self.count)
            for ends in (links.targets, links.sources)
        )
        picked = (links.delays > 0) & (rows < columns)[slots]
        late = links.where(picked)
        keys = slots[picked] * self.count + late.targets
        _, first, sums = np.unique(keys, return_index=True, return_inverse=True)
        start = self.count
        self.count += len(first)
        return [
            links.where(~picked),
            Links.of(start + sums, late.sources, late.weights),
            Links.of(late.targets[first], start + np.arange(len(first)), 1.0, late.delays[first]),
        ]


def _solved(parts: Partition) -> Iterator[tuple[int, Block]]:
    equations, explicit = parts.equations, parts.explicit()
    stack, now = equations.stack, ~equations.is_delayed
    entries = (field[now] for field in (stack.terms, stack.rows, stack.columns, stack.values))
    undelayed = Equations(MatrixStack(stack.shape, *entries), equations.delays)
    simple = explicit | (parts.sizes == 1)
    pencils = Partition(undelayed, parts.row_labels, parts.column_labels).state_matrices(simple)
    for labels, masses, matrices in pencils:
        for label, E, A in zip(labels, masses, matrices, strict=True):
            yield label, explicit_block(E, A) if explicit[label] else algebraic_block(A)
    for label in np.flatnonzero(~simple).tolist():
        yield label, implicit_block(parts.block(label))


def _from_dense(entries: list[tuple[Array, Array, Array, int]]) -> Links:
    """The nonzero entries of matrices, each given with its targets, its sources and its order."""
    fields = []
    for matrix, targets, sources, order in entries:
        rows, columns = matrix.nonzero()
        fields.append((targets[rows], sources[columns], matrix[rows, columns], [order] * len(rows)))
    targets, sources, weights, orders = (
        np.concatenate(field) for field in zip(*fields, strict=True)
    )
    return Links.of(targets, sources, weights, orders=orders)
