"""A model from the frequency domain, as numbers that a record can adjust."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from realize._core.arrays import Array
from realize.fitting import Delay, FitResult
from realize.models import DDAE, Parameter, StructuredModel
from realize.records._request import Bounds

_SAME = 1e-9


@dataclass(frozen=True, eq=False)
class System:
    """Σₖ hₖ(s, p) [[−K, B], [C, D]]ₖ, of which the `free` entries and `p` may change.

    For a DDAE, the hₖ are e^(−s·mix[k] @ p) and then s, and `p` are the `delays`. Otherwise they
    are those of the structure of `source`, and then 1.
    """

    source: DDAE | StructuredModel
    matrices: Array
    free: Array
    size: int
    p: Array
    bounds: Array
    mix: Array | None
    delays: dict[int, Delay]  # By their place in `p`.
    structure: str
    parameter_count: int
    order: int

    @property
    def x(self) -> Array:
        return np.concatenate([self.matrices[self.free], self.p])

    @property
    def memory(self) -> float:
        """How far back in time the equations reach."""
        lags = self.p[list(self.delays)] if self.mix is None else self.mix @ self.p
        loops = [self.p[k] for k, delay in self.delays.items() if delay.kind == "loop"]
        return float(
            lags.max(initial=0)
            + min(max(loops, default=0), lags.max(initial=0)) * (len(loops) < len(self.delays))
        )

    def moved(self, x: Array) -> "System":
        matrices, count = self.matrices.copy(), len(x) - len(self.p)
        matrices[self.free] = x[:count]
        return replace(self, matrices=matrices, p=x[count:])

    def terms(self, s: Array) -> Array:
        """hₖ(s), with shape (len(s), terms)."""
        if isinstance(self.source, StructuredModel):
            return np.column_stack([self.source.structure(s, self.p), np.ones(len(s))])
        return np.column_stack([np.exp(-np.outer(s, np.maximum(self.mix @ self.p, 0))), s])

    def term_slopes(self, s: Array) -> Array:
        """dhₖ/dp for all terms but the last, with shape (len(s), terms − 1, parameters)."""
        if isinstance(self.source, StructuredModel):
            return self.source.structure.gradient(s, self.p)
        return -(s[:, None] * self.terms(s)[:, :-1])[:, :, None] * self.mix

    def model(self) -> DDAE | StructuredModel:
        n, (*stack, last) = self.size, self.matrices
        M = np.array(stack)
        if isinstance(self.source, StructuredModel):
            structure = self.source.structure.with_values(self.p)
            return StructuredModel(
                structure, A=-M[:, :n, :n], B=last[:n, n:], C=last[n:, :n], D=last[n:, n:]
            )
        delays = np.maximum(self.mix @ self.p, 0)
        if not n:
            return DDAE(D=M, delays=delays)
        A, B, C, D = M[:, :n, :n], M[:, :n, n:], M[:, n:, :n], M[:, n:, n:]
        return DDAE(E=-last[:n, :n], A=A, B=B, C=C, D=D, delays=delays)

    def with_twin(self, state: int, factor: float) -> "System":
        """With a further state, not read yet, that loops `factor` times as fast as `state`."""
        n = self.size
        rows, columns = (np.insert(np.arange(count), n, state) for count in self.matrices.shape[1:])
        matrices, free = (each[:, rows][:, :, columns] for each in (self.matrices, self.free))
        for each in (matrices, free):
            each[:, n, :n] = each[:, :n, n] = 0
        matrices[:-1, n, n] *= factor
        matrices[:, n + 1 :, n] *= 1e-3
        added = int(free.sum() - self.free.sum()) - 1
        sizes = {
            "size": n + 1,
            "order": self.order + 1,
            "parameter_count": self.parameter_count + added,
        }
        return replace(self, matrices=matrices, free=free, **sizes)  # type: ignore[arg-type]


def system_of(result: FitResult, asked: tuple[Parameter, ...] | None) -> System:
    """The entries that are zero stay so, and with them the structure."""
    model, n = result.model, result.model.size
    if isinstance(model, DDAE):
        found = [delay for delay in result.delays if delay.value > 0]
        bounds = [_bounds(delay, asked) for delay in found]
        return delay_system(model, found, bounds, result.structure, result.parameter_count)
    matrices = np.zeros((len(model.A) + 1, n + model.outputs, n + model.inputs))
    matrices[:-1, :n, :n] = -model.A
    matrices[-1] = np.block([[np.zeros((n, n)), model.B], [model.C, model.D]])
    parameters = model.structure.parameters
    places = [k for k, parameter in enumerate(parameters) if parameter.is_delay]
    return System(
        source=model,
        matrices=matrices,
        free=matrices != 0,
        p=model.structure.values,
        bounds=np.reshape([parameter.bounds for parameter in parameters], (-1, 2)),
        mix=None,
        delays=dict(zip(places, result.delays, strict=False)),
        structure=result.structure,
        parameter_count=result.parameter_count,
        size=n,
        order=model.order,
    )


def delay_system(
    model: DDAE, delays: Sequence[Delay], bounds: Sequence[Bounds], structure: str, count: int
) -> System:
    """Of a model with `count` parameters, whose lags are sums of `delays`."""
    A, B, C, D = (np.asarray(stack) for stack in (model.A, model.B, model.C, model.D))
    matrices = np.pad(np.block([[A, B], [C, D]]), ((0, 1), (0, 0), (0, 0)))
    free, p = matrices != 0, np.array([delay.value for delay in delays])
    matrices[-1, : model.size, : model.size] = -model.E
    # A lag that is no simple combination of the delays is kept as a fixed one.
    rows = [_combination(lag, p) for lag in model.delays]
    others = np.array([lag for lag, row in zip(model.delays, rows, strict=True) if row is None])
    mix = [
        np.append(np.zeros(len(p)), others == lag) if row is None else np.pad(row, (0, len(others)))
        for lag, row in zip(model.delays, rows, strict=True)
    ]
    return System(
        source=model,
        matrices=matrices,
        free=free,
        p=np.append(p, others),
        bounds=np.vstack([np.reshape(bounds, (-1, 2)), np.column_stack([others, others])]),
        mix=np.array(mix),
        delays=dict(enumerate(delays)),
        structure=structure,
        parameter_count=count,
        size=model.size,
        order=model.order,
    )


def _bounds(delay: Delay, asked: tuple[Parameter, ...] | None) -> Bounds:
    if not delay.std:
        return delay.value, delay.value
    holding = [
        p.bounds
        for p in asked or ()
        if p.bounds[0] * (1 - _SAME) <= delay.value <= p.bounds[1] * (1 + _SAME)
    ]
    return min(holding, key=lambda pair: pair[1] - pair[0], default=(0.0, np.inf))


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
