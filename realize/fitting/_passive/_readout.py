"""The coefficients of a model that enter its response linearly: those of C and D."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from realize._core.arrays import Array, chunks
from realize.analysis.internal import (
    Equations,
    Modal,
    Response,
    Solved,
    semi_explicit,
    transposed_stack,
)
from realize.linalg.blocks import diagonal_blocks
from realize.models import DDAE, MatrixStack


def transposed(model: DDAE) -> DDAE:
    """The model of Hᵀ, which is passive if H is."""
    A, B, C, D = map(transposed_stack, (model.A, model.B, model.C, model.D))
    return DDAE(E=model.sparse_E.T, A=A, B=C, C=B, D=D, delays=model.delays, ports=model.ports)


@dataclass(frozen=True, eq=False)
class Readout:
    """Coefficient j adds signal `signals[j]`, delayed by term `terms[j]`, to output `rows[j]`.

    The signals are the variables of `base` followed by its inputs. `start` gives the response of
    `base`.
    """

    base: DDAE
    terms: Array
    rows: Array
    signals: Array
    start: Array

    @classmethod
    def of(cls, model: DDAE) -> "Readout":
        C, D = model.C, model.D
        return cls(
            model,
            np.append(C.terms, D.terms),
            np.append(C.rows, D.rows),
            np.append(C.columns, D.columns + model.size),
            np.append(C.values, D.values),
        )

    def __len__(self) -> int:
        return len(self.start)

    def with_places(self, terms: Array, rows: Array, signals: Array) -> "Readout":
        """With more coefficients, which start at zero. Places that are taken are skipped."""
        places = np.array(
            [
                np.append(*pair)
                for pair in [(self.terms, terms), (self.rows, rows), (self.signals, signals)]
            ]
        )
        kept = np.sort(np.unique(places, axis=1, return_index=True)[1])
        start = np.append(self.start, np.zeros(len(terms)))
        terms, rows, signals = places[:, kept]
        return Readout(self.base, terms, rows, signals, start[kept])

    def model(self, values: Array) -> DDAE:
        base, n = self.base, self.base.size
        C, D = (
            MatrixStack.from_entries(
                shape, self.terms[own], self.rows[own], self.signals[own] - first, values[own]
            )
            for shape, own, first in [
                (base.C.shape, self.signals < n, 0),
                (base.D.shape, self.signals >= n, n),
            ]
        )
        return DDAE(
            E=base.sparse_E, A=base.A, B=base.B, C=C, D=D, delays=base.delays, ports=base.ports
        )

    def transfer(self, values: Array) -> Response:
        model, equations = self.model(values), self._equations
        return Modal.of(model, equations) or Solved(semi_explicit(model, equations), model.inputs)

    @cached_property
    def _equations(self) -> Equations:
        return Equations.of(self.base)

    @cached_property
    def drives(self) -> Array:
        """Whether each input reaches each signal, with shape (signals, inputs)."""
        base, E = self.base, self.base.sparse_E.tocoo()
        links = np.append(base.A.rows, E.row), np.append(base.A.columns, E.col)
        direct = np.eye(base.size + base.inputs, base.inputs, k=-base.size, dtype=bool)
        direct[base.B.rows, base.B.columns] = True
        for block in diagonal_blocks(base.size, *links):
            direct[block] = direct[block].any(axis=0)
        return direct

    @cached_property
    def groups(self) -> list[Array]:
        """Sets of coefficients that share no entry of the response with another set."""
        labels = self.rows * self.base.inputs
        if self.drives.sum(axis=1).max() == 1:
            labels = labels + self.drives.argmax(axis=1)[self.signals]
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    @cached_property
    def _probe(self) -> Response:
        base, n = self.base, self.base.size
        count = n + base.inputs
        C, D = sparse.eye_array(count, n), sparse.eye_array(count, base.inputs, k=-n)
        probe = DDAE(E=base.sparse_E, A=base.A, B=base.B, C=C, D=D, delays=base.delays)
        return Solved(semi_explicit(probe, self._equations), base.inputs)

    def responses(self, s: Array, z: Array) -> Iterator[tuple[slice, Array]]:
        """Of the signals, with shape (len(s), signals, inputs), a few frequencies at a time."""
        for part in chunks(len(s), max(self.drives.size, len(self))):
            yield part, self._probe.values(s[part], z[part])

    def slopes(self, s: Array, z: Array, left: Array, right: Array) -> Array:
        """Row i takes the coefficients to Re(left[i] H(s[i], z[i]) right[i])."""
        slopes = np.empty((len(s), len(self)))
        for part, X in self.responses(s, z):
            driven = np.einsum("fxi,fi->fx", X, right[part])
            terms = left[part, self.rows] * z[part, self.terms] * driven[:, self.signals]
            slopes[part] = terms.real
        return slopes
