"""Any DDAE or structured model as a vector of parameters, with its response and derivatives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from realize._core.arrays import Array, chunks
from realize.fitting import Delay, FitResult
from realize.models import DDAE, Parameter, StructuredModel
from realize.models.internal import Model
from realize.records._policy import FREE, Bounds

# Delays are equal within this relative tolerance.
_SAME = 1e-9


@dataclass(frozen=True, eq=False)
class StateSpaceModel:
    """The system matrix M(s) = Σₖ hₖ(s, p) [[−K, B], [C, D]]ₖ, with H = C K⁻¹ B + D.

    The parameters `x` are the `free` entries of `matrices`, and then `p`. For a DDAE, p holds the
    delays, and the hₖ are e^(−s·delay_sums[k] @ p) and then s. Otherwise they are those of the
    structure of `source`, and then 1.
    """

    source: Model
    matrices: Array
    free: Array
    size: int  # The number of rows of K.
    p: Array
    bounds: Array  # One row for each of `p`.
    delay_sums: Array | None
    delays: dict[int, Delay]  # By their place in `p`.
    structure: str
    parameter_count: int
    order: int

    @property
    def x(self) -> Array:
        return np.concatenate([self.matrices[self.free], self.p])

    @property
    def loop_delays(self) -> list[float]:
        return [self.p[k] for k, delay in self.delays.items() if delay.kind == "loop"]

    @property
    def memory(self) -> float:
        """How far back the equations reach: the longest lag, plus a loop behind a dead time."""
        lags = self.p[list(self.delays)] if self.delay_sums is None else self.delay_sums @ self.p
        longest, loops = float(lags.max(initial=0)), self.loop_delays
        has_dead_time = len(loops) < len(self.delays)
        return longest + (min(max(loops, default=0), longest) if has_dead_time else 0)

    def with_parameters(self, x: Array) -> "StateSpaceModel":
        matrices, count = self.matrices.copy(), len(x) - len(self.p)
        matrices[self.free] = x[:count]
        return replace(self, matrices=matrices, p=x[count:])

    def terms(self, s: Array) -> Array:
        """hₖ(s), with shape (len(s), terms)."""
        if isinstance(self.source, StructuredModel):
            return np.column_stack([self.source.structure(s, self.p), np.ones(len(s))])
        return np.column_stack([np.exp(-np.outer(s, np.maximum(self.delay_sums @ self.p, 0))), s])

    def term_gradients(self, s: Array) -> Array:
        """dhₖ/dp for all terms but the last, with shape (len(s), terms − 1, len(p))."""
        if isinstance(self.source, StructuredModel):
            return self.source.structure.gradient(s, self.p)
        return -(s[:, None] * self.terms(s)[:, :-1])[:, :, None] * self.delay_sums

    def to_model(self) -> Model:
        n, M, last = self.size, self.matrices[:-1], self.matrices[-1]
        if isinstance(self.source, StructuredModel):
            structure = self.source.structure.with_values(self.p)
            return StructuredModel(
                structure, A=-M[:, :n, :n], B=last[:n, n:], C=last[n:, :n], D=last[n:, n:]
            )
        delays = np.maximum(self.delay_sums @ self.p, 0)
        if not n:
            return DDAE(D=M, delays=delays)
        A, B, C, D = M[:, :n, :n], M[:, :n, n:], M[:, n:, :n], M[:, n:, n:]
        return DDAE(E=-last[:n, :n], A=A, B=B, C=C, D=D, delays=delays)

    def with_copied_state(self, state: int, speed: float) -> "StateSpaceModel":
        """With an uncoupled copy of `state`, `speed` times as fast, that the output hardly sees."""
        n = self.size
        rows, columns = (np.insert(np.arange(count), n, state) for count in self.matrices.shape[1:])
        matrices, free = (each[:, rows][:, :, columns] for each in (self.matrices, self.free))
        for each in (matrices, free):
            each[:, n, :n] = each[:, :n, n] = 0
        matrices[:-1, n, n] *= speed
        matrices[:, n + 1 :, n] *= 1e-3
        # The scale of the new state is arbitrary, so one of its entries is no parameter.
        count = self.parameter_count + int(free.sum() - self.free.sum()) - 1
        larger = replace(self, matrices=matrices, free=free, parameter_count=count)
        return replace(larger, size=n + 1, order=self.order + 1)


class Linearization:
    """The `response` H of a model at the points `s`, and the factors of dH = left · dM · right."""

    def __init__(self, model: StateSpaceModel, s: Array) -> None:
        self._model, self._s, self._terms = model, s, model.terms(s)
        n, (_, rows, columns) = model.size, model.matrices.shape
        self._left = np.tile(np.eye(rows, dtype=complex)[n:], (len(s), 1, 1))
        self._right = np.tile(np.eye(columns, dtype=complex)[:, n:], (len(s), 1, 1))
        self.response = np.empty((len(s), rows - n, columns - n), dtype=complex)
        for part in chunks(len(s), rows * columns):
            M = np.tensordot(self._terms[part], model.matrices, 1)
            inverse = -np.linalg.inv(M[:, :n, :n])
            self._left[part, :, :n] = np.einsum("fok,fkj->foj", M[:, n:, :n], inverse)
            self._right[part, :n] = np.einsum("fjk,fki->fji", inverse, M[:, :n, n:])
            self.response[part] = np.einsum("fok,fki->foi", M[:, n:], self._right[part])

    def output_derivatives(self, inputs: Array) -> Iterator[Array]:
        """d(H u)/dx for each parameter, with shape (outputs, len(inputs)).

        `inputs` has one row u for each point, or any number of rows if there is one point.
        """
        model, left = self._model, self._left.transpose(2, 1, 0)
        right = np.einsum("fji,fi->jf", self._right, inputs)
        for k, i, j in np.argwhere(model.free):
            yield left[i] * (self._terms[:, k] * right[j])
        for gradients in model.term_gradients(self._s).transpose(2, 1, 0):
            change = np.zeros((len(left), len(inputs)), dtype=complex)
            for k in np.flatnonzero(gradients.any(axis=1)):
                change += gradients[k] * (model.matrices[k] @ right)
            yield np.einsum("iof,if->of", left, change)


def model_from_result(result: FitResult, asked: tuple[Parameter, ...] | None) -> StateSpaceModel:
    """From a fit to a response. The entries that are zero stay so, and with them the structure."""
    model, n = result.model, result.model.size
    if isinstance(model, DDAE):
        found = [delay for delay in result.delays if delay.value > 0]
        bounds = [_delay_bounds(delay, asked) for delay in found]
        return model_from_ddae(model, found, bounds, result.structure, result.parameter_count)
    matrices = np.zeros((len(model.A) + 1, n + model.outputs, n + model.inputs))
    matrices[:-1, :n, :n] = -model.A
    matrices[-1] = np.block([[np.zeros((n, n)), model.B], [model.C, model.D]])
    parameters = model.structure.parameters
    places = [k for k, parameter in enumerate(parameters) if parameter.is_delay]
    return StateSpaceModel(
        source=model,
        matrices=matrices,
        free=matrices != 0,
        p=model.structure.values,
        bounds=np.reshape([parameter.bounds for parameter in parameters], (-1, 2)),
        delay_sums=None,
        delays=dict(zip(places, result.delays, strict=False)),
        structure=result.structure,
        parameter_count=result.parameter_count,
        size=n,
        order=model.order,
    )


def model_from_ddae(
    model: DDAE, delays: Sequence[Delay], bounds: Sequence[Bounds], structure: str, count: int
) -> StateSpaceModel:
    """From a model with `count` parameters, whose lags are sums and differences of `delays`."""
    A, B, C, D = (np.asarray(stack) for stack in (model.A, model.B, model.C, model.D))
    matrices = np.pad(np.block([[A, B], [C, D]]), ((0, 1), (0, 0), (0, 0)))
    free, p = matrices != 0, np.array([delay.value for delay in delays])
    matrices[-1, : model.size, : model.size] = -model.E
    # A lag that is no simple combination of the delays is kept as a fixed one.
    rows = [_combination(lag, p) for lag in model.delays]
    others = np.array([lag for lag, row in zip(model.delays, rows, strict=True) if row is None])
    sums = [
        np.append(np.zeros(len(p)), others == lag) if row is None else np.pad(row, (0, len(others)))
        for lag, row in zip(model.delays, rows, strict=True)
    ]
    return StateSpaceModel(
        source=model,
        matrices=matrices,
        free=free,
        p=np.append(p, others),
        bounds=np.vstack([np.reshape(bounds, (-1, 2)), np.column_stack([others, others])]),
        delay_sums=np.array(sums),
        delays=dict(enumerate(delays)),
        structure=structure,
        parameter_count=count,
        size=model.size,
        order=model.order,
    )


def _delay_bounds(delay: Delay, asked: tuple[Parameter, ...] | None) -> Bounds:
    """The narrowest of the user's bounds that hold the delay."""
    if not delay.std:
        return delay.value, delay.value
    holding = [
        p.bounds
        for p in asked or ()
        if p.bounds[0] * (1 - _SAME) <= delay.value <= p.bounds[1] * (1 + _SAME)
    ]
    return min(holding, key=lambda pair: pair[1] - pair[0], default=FREE)


def _combination(lag: float, delays: Array) -> Array | None:
    """The fewest of `delays` that add up to `lag`, with their signs."""
    for count in range(4 if len(delays) <= 8 else 2):
        for picked, signs in product(
            combinations(range(len(delays)), count), product((1, -1), repeat=count)
        ):
            row = np.zeros(len(delays))
            row[list(picked)] = signs
            if abs(row @ delays - lag) <= _SAME * lag:
                return row
    return None
