"""The least-squares problem of enforcement: the data, and the coefficients that may change.

Those are the entries of C and D. They enter the response linearly and move no pole.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from realize._core.arrays import Array, chunks
from realize.analysis.internal import (
    DirectEvaluator,
    Equations,
    Evaluator,
    fastest_evaluator,
    hermitian_part,
    transposed_stack,
)
from realize.fitting._passive._policy import POLICY
from realize.fitting._problem import ResponseProblem
from realize.linalg.blocks import diagonal_blocks
from realize.models import DDAE, MatrixStack


@dataclass(frozen=True, eq=False)
class FitTarget:
    """The data and its weights, with shape (samples, ports, ports); ‖weights · values‖ = 1."""

    omega: Array
    values: Array
    weights: Array
    kind: str

    @classmethod
    def of(cls, problem: ResponseProblem, kind: str) -> "FitTarget":
        values, weights = (
            rows.T.reshape(-1, *problem.shape)
            for rows in (problem.values * problem.gain, problem.weights / problem.gain)
        )
        return cls(problem.omega * problem.omega_unit, values, weights, kind)

    @property
    def is_scattering(self) -> bool:
        return self.kind == "S"

    def transposed(self) -> "FitTarget":
        return replace(self, values=self.values.mT, weights=self.weights.mT)

    def residual(self, model: DDAE) -> Array:
        return np.ascontiguousarray(model(1j * self.omega) - self.values)

    def error(self, model: DDAE) -> float:
        return float(np.linalg.norm(self.weights * self.residual(model)))

    def sizes(self, omega: Array) -> Array:
        """The magnitudes of the data at the nearest samples, kept away from zero."""
        sizes = np.abs(self.values)
        nearest = np.minimum(np.searchsorted(self.omega, omega), len(self.omega) - 1)
        return np.maximum(sizes[nearest], POLICY.least_size_share * np.median(sizes, axis=0))

    @cached_property
    def violation(self) -> float:
        """The error of the data made passive sample by sample: about the least a model can have."""
        if self.is_scattering:
            left, values, right = np.linalg.svd(self.values)
            excess = values - 1
        else:
            excess, left = np.linalg.eigh(-hermitian_part(self.values))
            right = left.conj().mT
        active_part = (left * np.maximum(excess, 0)[:, None]) @ right
        return float(np.linalg.norm(self.weights * active_part))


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

    def with_coefficients(self, terms: Array, rows: Array, signals: Array) -> "Readout":
        """The same with more coefficients, which start at zero. Those that exist are skipped."""
        places = np.hstack([[self.terms, self.rows, self.signals], [terms, rows, signals]])
        kept = np.sort(np.unique(places, axis=1, return_index=True)[1])
        start = np.append(self.start, np.zeros(len(terms)))
        terms, rows, signals = places[:, kept]
        return Readout(self.base, terms, rows, signals, start[kept])

    def model(self, values: Array) -> DDAE:
        """`base` with these values of the coefficients."""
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

    def evaluator(self, values: Array) -> Evaluator:
        return fastest_evaluator(self.model(values), self._equations)

    @cached_property
    def _equations(self) -> Equations:
        return Equations.of(self.base)

    @cached_property
    def reach(self) -> Array:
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
        if self.reach.sum(axis=1).max() == 1:
            labels = labels + self.reach.argmax(axis=1)[self.signals]
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    @cached_property
    def _signal_evaluator(self) -> Evaluator:
        base, n = self.base, self.base.size
        count = n + base.inputs
        C, D = sparse.eye_array(count, n), sparse.eye_array(count, base.inputs, k=-n)
        probe = DDAE(E=base.sparse_E, A=base.A, B=base.B, C=C, D=D, delays=base.delays)
        return DirectEvaluator.of(probe, self._equations)

    def responses(self, s: Array, z: Array) -> Iterator[tuple[slice, Array]]:
        """The responses of the signals, shaped (len(s), signals, inputs), in slices of `s`."""
        for part in chunks(len(s), max(self.reach.size, len(self))):
            yield part, self._signal_evaluator.values(s[part], z[part])

    def slopes(self, s: Array, z: Array, left: Array, right: Array) -> Array:
        """Row i takes the coefficients to Re(left[i] H(s[i], z[i]) right[i])."""
        slopes = np.empty((len(s), len(self)))
        for part, X in self.responses(s, z):
            driven = np.einsum("fxi,fi->fx", X, right[part])
            terms = left[part, self.rows] * z[part, self.terms] * driven[:, self.signals]
            slopes[part] = terms.real
        return slopes
