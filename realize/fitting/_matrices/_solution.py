"""A structured model whose matrix entries and parameters are refined together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from realize._core.arrays import Array
from realize._estimation.gauss_newton import Box
from realize.fitting._candidate import FoundDelay
from realize.fitting._dense import DenseFit, if_finite
from realize.fitting._policy import MATRICES
from realize.fitting._problem import Bounds, ResponseProblem
from realize.models import DDAE, Structure, StructuredModel

# These become a DDAE with the same matrices, so nothing is lost by handing out that form.
_DELAY_STRUCTURES = ("rational", "dead_time", "state_delay", "neutral", "difference")
_STATES_EACH = {"difference": 0, "second_order": 2, "integral": 2, "viscoelastic": 3}


@dataclass(frozen=True, eq=False)
class ScaledStructure:
    """A structure in the problem's units: its functions have size 1 on the band.

    The matrix of term `pivot` stays the identity. `dead_time` bounds a delay on all inputs, whose
    value follows the structure's own parameters. Until a fit is polished its delays stay near
    `anchor`, since a model that is still too small would use them in place of poles.
    """

    structure: Structure
    omega_unit: float
    sizes: Array
    pivot: int = 0
    dead_time: Bounds | None = None
    anchor: Array | None = None

    @classmethod
    def of(cls, structure: Structure, problem: ResponseProblem, values: Array) -> "ScaledStructure":
        terms = np.abs(structure(problem.s * problem.omega_unit, values))
        sizes = np.sqrt(problem.energy @ terms**2)
        return cls(structure, problem.omega_unit, np.where(sizes > 0, sizes, 1.0))

    @cached_property
    def is_delay(self) -> Array:
        flags = [parameter.is_delay for parameter in self.structure.parameters]
        return np.array(flags if self.dead_time is None else [*flags, True], dtype=bool)

    @cached_property
    def units(self) -> Array:
        """A parameter times its unit is the user's value."""
        return np.where(self.is_delay, 1 / self.omega_unit, 1.0)

    @cached_property
    def bounds(self) -> Array:
        own = np.reshape([parameter.bounds for parameter in self.structure.parameters], (-1, 2))
        own = own / self.units[: len(own), None]
        return own if self.dead_time is None else np.vstack([own, self.dead_time])

    @cached_property
    def is_free(self) -> Array:
        return self.bounds[:, 0] < self.bounds[:, 1]

    @property
    def states_each(self) -> int:
        """Differential states for each row of the matrices."""
        return _STATES_EACH.get(self.structure.name, 1)

    def values(self, p: Array) -> Array:
        """The structure's parameters in the user's units."""
        own = self.structure.parameters
        lower, upper = np.reshape([parameter.bounds for parameter in own], (-1, 2)).T
        values = (p * self.units)[: len(own)]
        # Only the test of what a delay is worth takes it out of its bounds, to zero.
        return np.where(values == 0, 0.0, np.clip(values, lower, upper))

    def terms(self, s: Array, p: Array) -> Array:
        """The functions hₖ(s, p), one in each column."""
        return self.structure(s * self.omega_unit, self.values(p)) / self.sizes

    def gradient(self, s: Array, p: Array) -> Array:
        gradient = self.structure.gradient(s * self.omega_unit, self.values(p))
        return gradient * self.units[: gradient.shape[2]] / self.sizes[:, None]

    def lag(self, s: Array, p: Array) -> Array:
        """The factor e^(−sθ) of the dead time θ."""
        return np.ones_like(s) if self.dead_time is None else np.exp(-p[-1] * s)


@dataclass(frozen=True, eq=False)
class Matrices:
    """The system matrix [[Σ hₖ Aₖ, −B], [C, D]], in layers: each term, then B, C and D.

    The matrices Aₖ are block diagonal, with the sizes `blocks`.
    """

    layers: Array
    blocks: tuple[int, ...]
    feedthrough: bool = False

    @classmethod
    def of(
        cls, A: Array, B: Array, C: Array, D: Array | None, blocks: tuple[int, ...]
    ) -> "Matrices":
        n = len(B)
        layers = np.zeros((len(A) + 1, n + len(C), n + B.shape[1]))
        layers[:-1, :n, :n], layers[-1, :n, n:], layers[-1, n:, :n] = A, -B, C
        layers[-1, n:, n:] = 0 if D is None else D
        return cls(layers, blocks, D is not None)

    @property
    def size(self) -> int:
        return sum(self.blocks)

    @property
    def parts(self) -> tuple[Array, Array, Array, Array]:
        """A, B, C and D."""
        n, last = self.size, self.layers[-1]
        return self.layers[:-1, :n, :n], -last[:n, n:], last[n:, :n], last[n:, n:]

    def with_parts(self, A: Array, B: Array, C: Array, blocks: tuple[int, ...]) -> "Matrices":
        """Other A, B and C with the same feedthrough."""
        return Matrices.of(A, B, C, self.parts[3] if self.feedthrough else None, blocks)

    def free(self, pivot: int) -> Array:
        """A mask of the entries of `layers` that are estimated."""
        n, block = self.size, np.repeat(np.arange(len(self.blocks)), self.blocks)
        mask = np.zeros(self.layers.shape, dtype=bool)
        mask[:-1, :n, :n] = block == block[:, None]
        mask[pivot] = False
        mask[-1, :n, n:] = mask[-1, n:, :n] = True
        mask[-1, n:, n:] = self.feedthrough
        return mask


class MatrixFit(DenseFit):
    """`x` holds the free matrix entries, then the parameters `p` of the structure."""

    def __init__(
        self, problem: ResponseProblem, scaled: ScaledStructure, matrices: Matrices, p: Array
    ) -> None:
        self.problem, self.scaled, self.matrices, self.p = problem, scaled, matrices, p
        self._free = matrices.free(scaled.pivot)
        self.x = np.concatenate([matrices.layers[self._free], p])
        A, B, C, D = matrices.parts
        self._terms = scaled.terms(problem.s, p)
        self._resolvent = np.linalg.inv(np.tensordot(self._terms, A, 1))
        self._states = self._resolvent @ B
        self._scaling = problem.weights * scaled.lag(problem.s, p)
        self.fitted = (C @ self._states + D).reshape(len(problem.s), -1).T * self._scaling
        self.residual = np.ascontiguousarray(problem.target - self.fitted)

    def at(self, x: Array) -> "MatrixFit":
        layers, count = self.matrices.layers.copy(), len(x) - len(self.p)
        layers[self._free] = x[:count]
        matrices = replace(self.matrices, layers=layers)
        return MatrixFit(self.problem, self.scaled, matrices, x[count:])

    def with_matrices(self, matrices: Matrices) -> "MatrixFit | None":
        """The fit with other matrices, if it is finite."""
        return if_finite(MatrixFit, self.problem, self.scaled, matrices, self.p)

    def constructor(self) -> Callable[[ResponseProblem], "MatrixFit"]:
        return partial(MatrixFit, scaled=self.scaled, matrices=self.matrices, p=self.p)

    def polish(self, problem: ResponseProblem) -> "MatrixFit":
        if self.scaled.anchor is None:
            return super().polish(problem)
        unanchored = replace(self.scaled, anchor=None)
        return MatrixFit(problem, unanchored, self.matrices, self.p).polish(problem)

    @property
    def box(self) -> Box:
        lower, upper = self.scaled.bounds.T
        if (anchor := self.scaled.anchor) is not None:
            radius = MATRICES.anchor_radius / self.problem.typical_omega
            lower, upper = np.maximum(lower, anchor - radius), np.minimum(upper, anchor + radius)
        return self._box_ending_in(lower, upper, self.scaled.is_delay)

    def jacobian(self) -> Array:
        """dH = [−C K⁻¹, I] · d(system matrix) · [K⁻¹ B; I], so one inverse serves all entries."""
        problem, (A, _, C, _) = self.problem, self.matrices.parts
        (outputs, inputs), count = problem.shape, len(problem.s)
        costates = -C @ self._resolvent
        left = np.concatenate([costates, np.tile(np.eye(outputs), (count, 1, 1))], axis=2)
        right = np.concatenate([self._states, np.tile(np.eye(inputs), (count, 1, 1))], axis=1)
        layer, row, column = np.nonzero(self._free)
        factors = np.vstack([self._terms.T, np.ones(count)])[layer, None]
        lefts, rights = left.transpose(2, 1, 0)[row] * factors, right.transpose(1, 2, 0)[column]
        rows = lefts[:, :, None] * rights[:, None]
        changes = np.tensordot(self.scaled.gradient(problem.s, self.p), A, (1, 0))
        by_parameter = (costates[:, None] @ changes @ self._states[:, None]).transpose(1, 2, 3, 0)
        rows = np.concatenate([rows, by_parameter]).reshape(-1, problem.entries, count)
        rows *= self._scaling
        if self.scaled.dead_time is not None:
            rows = np.concatenate([rows, [-problem.s * self.fitted]])
        return np.ascontiguousarray(rows).view(float).reshape(len(rows), -1)

    def root_gradient(self, root: complex) -> Array:
        scaled, A, at = self.scaled, self.matrices.parts[0], np.array([root])
        terms = scaled.terms(at, self.p)[0]
        left, _, right = np.linalg.svd(np.tensordot(terms, A, 1))
        outer = np.outer(left[:, -1], right[-1]).conj()
        along = (A * outer).sum(axis=(1, 2))
        slopes = scaled.structure.derivative(at * scaled.omega_unit, scaled.values(self.p))[0]
        layers = np.zeros(self._free.shape, dtype=complex)
        layers[:-1, : len(outer), : len(outer)] = terms[:, None, None] * outer
        by_parameter = np.pad(along @ scaled.gradient(at, self.p)[0], (0, bool(scaled.dead_time)))
        slope = along @ (slopes * scaled.omega_unit / scaled.sizes)
        return -np.concatenate([layers[self._free], by_parameter]) / (slope or 1e-150)

    def shift_roots_left(self, distance: float) -> "MatrixFit | None":
        """Possible where each hₖ(s + distance) is again a combination of the hₖ(s)."""
        s, scaled = self.problem.s, self.scaled
        shifted = scaled.terms(s + distance, self.p)
        old, new = (np.vstack([terms.real, terms.imag]) for terms in (self._terms, shifted))
        mixing = np.linalg.lstsq(old, new)[0]
        if np.linalg.norm(self._terms @ mixing - shifted) > 1e-8 * np.linalg.norm(shifted):
            return None
        A, B, C, _ = self.matrices.parts
        A = np.tensordot(mixing, A, 1)
        undo = np.linalg.inv(A[scaled.pivot])
        matrices = self.matrices.with_parts(undo @ A, undo @ B, C, self.matrices.blocks)
        return MatrixFit(self.problem, scaled, matrices, self.p)

    @property
    def structure(self) -> str:
        return "dead_time_loop" if self.scaled.dead_time else self.scaled.structure.name

    @property
    def parameter_count(self) -> int:
        """The free entries, less the changes of basis that leave the response as it is."""
        fixed = int(np.count_nonzero(~self.scaled.is_free))
        return len(self.x) - fixed - sum(size**2 for size in self.matrices.blocks)

    @property
    def free_delay_count(self) -> int:
        return int(np.count_nonzero(self.scaled.is_delay & self.scaled.is_free))

    @property
    def order(self) -> int:
        return self.matrices.size * self.scaled.states_each

    @property
    def delay_values(self) -> Array:
        return self.p[self.scaled.is_delay]

    def model(self) -> DDAE | StructuredModel:
        scaled, gain, (A, B, C, D) = self.scaled, self.problem.gain, self.matrices.parts
        structure = scaled.structure.with_values(scaled.values(self.p))
        scale = scaled.sizes[scaled.pivot]
        A = A * (scale / scaled.sizes)[:, None, None]
        model = StructuredModel(structure, A=A, B=B * scale, C=C * gain, D=D * gain)
        if structure.name not in _DELAY_STRUCTURES:
            return model
        ddae = model.to_ddae()
        if scaled.dead_time is None:
            return ddae
        # B and D act without delay so far, and move to a further one.
        count, delays = len(ddae.delays), [*ddae.delays, self.p[-1] / scaled.omega_unit]
        As, Cs = (stack.moved(np.arange(count), count + 1) for stack in (ddae.A, ddae.C))
        Bs, Ds = (stack.moved(np.full(count, count), count + 1) for stack in (ddae.B, ddae.D))
        return DDAE(E=ddae.E, A=As, B=Bs, C=Cs, D=Ds, delays=delays)

    def delays(self) -> list[FoundDelay]:
        scaled, found = self.scaled, []
        for k in np.flatnonzero(scaled.is_delay).tolist():
            is_path = k == len(scaled.structure.parameters) or scaled.structure.name == "dead_time"
            paths = dict(enumerate(self.fitted)) if is_path else None
            found.append(self._found_delay(k - len(self.p), paths))
        return found

    def parameters(self) -> dict[str, tuple[float, float]]:
        errors = self.standard_errors[len(self.x) - len(self.p) :]
        return {
            parameter.name: (float(self.p[k]), float(errors[k]))
            for k, parameter in enumerate(self.scaled.structure.parameters)
            if not parameter.is_delay
        }
