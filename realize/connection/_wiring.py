"""Models side by side, joined through link signals that are then eliminated where that is cheap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from realize._core.arrays import Array
from realize._core.ports import Ports
from realize.models import DDAE, MatrixStack

# A link is substituted if that takes at most this many entries, or twice as many as it frees.
_SMALL_FILL = 400
# Dividing by 1 − (loop gain) is left to the solvers, which can pivot, when it is smaller than this.
_SMALL_PIVOT = 1e-3


class _Entries(NamedTuple):
    """Entries of the matrix [[A, B], [C, D]], each with the place of its delay: 0 for none."""

    terms: Array
    rows: Array
    columns: Array
    values: Array

    def where(self, keep: Array) -> "_Entries":
        return _Entries(*(field[keep] for field in self))


def _concatenate(parts: Sequence[_Entries]) -> _Entries:
    return _Entries(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))


class Wiring:
    """Collects the equations of a connection.

    Rows and columns are numbered alike: states, then links, then outputs (rows) or inputs
    (columns). A link's row says what the link equals. The connection has the inputs of the model
    `first` and the outputs of the model `last`.
    """

    def __init__(
        self, models: Sequence[DDAE], links: int, first: DDAE, last: DDAE, merge_delays: bool
    ) -> None:
        self._models = models
        # Names and units carry over. The meaning as network parameters does not.
        self._ports = Ports(
            input_names=first.ports.input_names,
            input_units=first.ports.input_units,
            output_names=last.ports.output_names,
            output_units=last.ports.output_units,
        )
        given = np.concatenate([[0.0], *(model.delays for model in models)])
        # With a key of its own, a delay stays apart from equal ones.
        keys = np.where(bool(merge_delays) | (given == 0), 0, np.arange(len(given)))
        pairs, places = np.unique(np.column_stack([given, keys]), axis=0, return_inverse=True)
        self._delays, places = pairs[:, 0], places.ravel()
        self._terms = np.split(places[1:], np.cumsum([len(model.delays) for model in models])[:-1])
        merged = self._delays[(np.bincount(places) > 1) & (self._delays > 0)]
        self._merged = frozenset(merged.tolist()).union(*(m._merged_delays for m in models))
        self._starts = np.cumsum([0, *(model.size for model in models)])
        states = self._starts[-1]
        self.links = states + np.arange(links)
        self.outputs = states + links + np.arange(last.outputs)
        self.inputs = states + links + np.arange(first.inputs)
        self._parts: list[_Entries] = []

    def place(self, number: int, sources: Array, targets: Array, gain: float = 1.0) -> None:
        """Drive a model from the columns `sources`; add its output to the rows `targets`."""
        model = self._models[number]
        own = np.arange(*self._starts[number : number + 2])
        for stack, rows, columns, factor in (
            (model.A, own, own, 1.0),
            (model.B, own, sources, 1.0),
            (model.C, targets, own, gain),
            (model.D, targets, sources, gain),
        ):
            places = (self._terms[number][stack.terms], rows[stack.rows], columns[stack.columns])
            self._parts.append(_Entries(*places, factor * stack.values))

    def copy(self, sources: Array, targets: Array) -> None:
        """Add the columns `sources` to the rows `targets`."""
        self._parts.append(
            _Entries(np.zeros(len(sources), dtype=int), targets, sources, np.ones(len(sources)))
        )

    def model(self) -> DDAE:
        """The connection, with the links that cannot be substituted as algebraic variables."""
        entries, kept = _concatenate(self._parts), []
        for link in self.links:
            if (substituted := _eliminate_link(entries, link)) is None:
                kept.append(link)
            else:
                entries = substituted
        links = np.array(kept, dtype=int)
        own = _Entries(np.zeros(len(links), dtype=int), links, links, -np.ones(len(links)))
        variables = np.concatenate([np.arange(self._starts[-1]), links])
        entries, delays = _concatenate([entries, own]), self._delays
        masses = [model.sparse_E for model in self._models]
        model = DDAE(
            E=sparse.block_diag([*masses, sparse.coo_array((len(links), len(links)))]),
            A=_stack(entries, delays, variables, variables),
            B=_stack(entries, delays, variables, self.inputs),
            C=_stack(entries, delays, self.outputs, variables),
            D=_stack(entries, delays, self.outputs, self.inputs),
            delays=delays,
            ports=self._ports,
        )
        object.__setattr__(model, "_merged_delays", self._merged)
        return model


def _eliminate_link(entries: _Entries, link: int) -> _Entries | None:
    """The entries with a link substituted; None if that would fill them, or add two delays."""
    defines, uses = entries.rows == link, entries.columns == link
    loop = entries.where(defines & uses)
    pivot = 1 - loop.values.sum()
    if loop.terms.any() or abs(pivot) < _SMALL_PIVOT:
        return None
    sources, sinks = entries.where(defines & ~uses), entries.where(uses & ~defines)
    ins, outs = len(sources.values), len(sinks.values)
    if ins * outs > max(_SMALL_FILL, 2 * (ins + outs)):
        return None
    if sources.terms.any() and sinks.terms.any():
        return None
    products = _Entries(
        np.add.outer(sinks.terms, sources.terms).ravel(),
        np.repeat(sinks.rows, ins),
        np.tile(sources.columns, outs),
        np.outer(sinks.values, sources.values / pivot).ravel(),
    )
    return _concatenate([entries.where(~defines & ~uses), products])


def _stack(entries: _Entries, delays: Array, rows: Array, columns: Array) -> MatrixStack:
    part = entries.where(np.isin(entries.rows, rows) & np.isin(entries.columns, columns))
    return MatrixStack.from_entries(
        (len(delays), len(rows), len(columns)),
        part.terms,
        np.searchsorted(rows, part.rows),
        np.searchsorted(columns, part.columns),
        part.values,
    )
