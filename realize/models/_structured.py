"""The general structured model C (Σ hₖ(s) Aₖ)⁻¹ B + D, and its first-order forms as a DDAE."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from realize._core.arrays import Array, chunks, frozen, laplace_points, numeric
from realize._core.ports import Ports, checked_ports, picked_ports
from realize.errors import InputError, SingularError
from realize.models._ddae import DDAE
from realize.models._linear_system import LinearSystem
from realize.models._structure import Structure
from realize.models._transfer import solve_at

# The arguments of `DDAE` that a first-order form gives.
_Arguments = dict[str, Any]


@dataclass(frozen=True, init=False, eq=False, repr=False)
class StructuredModel(LinearSystem):
    """H(s) = C (Σ hₖ(s) A[k])⁻¹ B + D, with dense real or complex matrices.

    Parameters
    ----------
    structure : Structure
        The functions hₖ, with a value for every parameter.
    A : array_like, shape (K, n, n)
    B : array_like, shape (n, inputs)
    C : array_like, shape (outputs, n)
    D : array_like, shape (outputs, inputs), optional
    ports : Ports, optional

    Examples
    --------
    >>> from realize import structures
    >>> spring = StructuredModel(structures.second_order(), A=[1.0, 0.1, 4.0], B=1.0, C=1.0)
    >>> spring.to_ddae()
    <DDAE: 1×1, order 2, 0 delays>
    """

    structure: Structure
    A: Array
    B: Array
    C: Array
    D: Array
    ports: Ports

    def __init__(
        self,
        structure: Structure,
        *,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike | None = None,
        ports: Ports | None = None,
    ) -> None:
        if not isinstance(structure, Structure):
            raise InputError(f"structure is {structure!r}. Take one from realize.structures.")
        structure = structure.with_values(structure.values)
        stack = numeric(A, "A")
        stack = stack[:, None, None] if stack.ndim == 1 else stack
        if stack.ndim != 3 or len(stack) != len(structure) or stack.shape[1] != stack.shape[2]:
            raise InputError(
                f"A has shape {stack.shape}. The {structure.name} structure needs "
                f"{len(structure)} square matrices of one size."
            )
        n = stack.shape[1]
        right, left = np.atleast_1d(numeric(B, "B")), np.atleast_2d(numeric(C, "C"))
        right = right[:, None] if right.ndim == 1 else right
        shape = (len(left), right.shape[1])
        direct = np.zeros(shape) if D is None else np.atleast_2d(numeric(D, "D"))
        matrices = {"A": stack, "B": right, "C": left, "D": direct}
        for name, needed in {"B": (n, shape[1]), "C": (shape[0], n), "D": shape}.items():
            if matrices[name].shape != needed:
                raise InputError(
                    f"{name} has shape {matrices[name].shape}, but the others need {needed}."
                )
        is_real = not any(matrix.imag.any() for matrix in matrices.values())
        for name, matrix in matrices.items():
            matrices[name] = frozen(np.array(matrix.real) if is_real else matrix.astype(complex))
        vars(self).update(matrices, structure=structure, ports=checked_ports(ports, *shape))

    @cached_property
    def order(self) -> int:
        """Number of differential states of the DDAE form, or `size` if there is none."""
        return self.to_ddae().order if self.is_ddae else self.size

    @property
    def is_ddae(self) -> bool:
        """Whether `to_ddae` applies."""
        return self._obstacle() is None

    def __call__(self, s: ArrayLike) -> Array:
        """The transfer function at complex `s` in rad/s, with shape (len(s), outputs, inputs)."""
        points = laplace_points(s)
        result = np.empty((len(points), self.outputs, self.inputs), dtype=complex)
        regular = np.arange(len(points))
        if self.structure.name == "integral" and self.is_ddae and not points.all():
            # The network has a value at 0 Hz although 1/s has none.
            result[points == 0], regular = self.to_ddae()(0), np.flatnonzero(points)
        for part in chunks(len(regular), self.size * max(self.size, self.inputs)):
            at = points[regular[part]]
            result[regular[part]] = self.C @ solve_at(at, self._pencils(at), self.B[None]) + self.D
        return result

    def derivative(self, s: ArrayLike) -> Array:
        """dH/ds, with shape (len(s), outputs, inputs)."""
        points = laplace_points(s)
        result = np.empty((len(points), self.outputs, self.inputs), dtype=complex)
        for part in chunks(len(points), self.size * max(self.size, self.inputs)):
            at = points[part]
            pencils = self._pencils(at)
            slopes = np.tensordot(_finite(self.structure.derivative(at), at), self.A, 1)
            states = solve_at(at, pencils, self.B[None])
            result[part] = -self.C @ solve_at(at, pencils, slopes @ states)
        return result

    def _subsystem(self, outputs: Array, inputs: Array) -> "StructuredModel":
        B, C, D = self.B[:, inputs], self.C[outputs], self.D[np.ix_(outputs, inputs)]
        return replace(self, B=B, C=C, D=D, ports=picked_ports(self.ports, outputs, inputs))

    def _pencils(self, s: Array) -> Array:
        return np.tensordot(_finite(self.structure(s), s), self.A, 1)

    def _obstacle(self) -> str | None:
        if np.iscomplexobj(self.A):
            return "its matrices are complex. Interpolate data that is closed under conjugation"
        if self.structure.name not in _FIRST_ORDER_FORMS:
            return (
                f"the {self.structure.name} structure is not made of derivatives and delays. "
                "Evaluate it on a frequency grid and fit that response with realize.fit"
            )
        return None

    def to_ddae(self) -> DDAE:
        """The DDAE with the same transfer function. Its first `size` variables are x."""
        if (obstacle := self._obstacle()) is not None:
            raise InputError(f"This model has no DDAE form: {obstacle}.")
        matrices = _FIRST_ORDER_FORMS[self.structure.name](
            self.A, self.B, self.C, self.structure.values
        )
        return DDAE(**matrices, D=self.D, ports=self.ports)

    def __repr__(self) -> str:
        shape = f"{self.outputs}×{self.inputs}"
        return f"<StructuredModel: {shape}, {self.structure.name}, size {self.size}>"


def _finite(h: Array, s: Array) -> Array:
    bad = ~np.isfinite(h).all(axis=1)
    if bad.any():
        raise SingularError(
            f"A function of the structure is not finite at s = {s[bad][0]:.6g}. "
            "Evaluate the model at another point."
        )
    return h


def _retarded(A: Array, B: Array, C: Array, delays: Array) -> _Arguments:
    return {"E": A[0], "A": A[1:], "delays": [0.0, *delays], "B": B, "C": C}


def _dead_time(A: Array, B: Array, C: Array, delay: Array) -> _Arguments:
    return {"E": A[0], "A": A[1], "delays": [0.0, *delay], "B": [None, B], "C": C}


def _difference(A: Array, B: Array, C: Array, delays: Array) -> _Arguments:
    return _retarded(np.array([0 * A[0], -A[0], *A[1:]]), B, C, delays)


def _ports(B: Array, C: Array, blocks: int) -> _Arguments:
    """The input drives the second block of equations; the output reads the first of variables."""
    n = len(B)
    return {
        "B": np.pad(B, ((n, (blocks - 2) * n), (0, 0))),
        "C": np.pad(C, ((0, 0), (0, (blocks - 1) * n))),
    }


def _neutral(A: Array, B: Array, C: Array, delay: Array) -> _Arguments:
    """Variables x and z = A₁ x(t) − A₄ x(t − τ), of which only z is differentiated."""
    one, zero = np.eye(len(B)), np.zeros_like(A[0])
    now = np.block([[A[0], -one], [A[1], zero]])
    past = np.block([[-A[3], zero], [A[2], zero]])
    return {"E": block_diag(zero, one), "A": [now, past], "delays": [0, *delay], **_ports(B, C, 2)}


def _second_order(A: Array, B: Array, C: Array, _: Array) -> _Arguments:
    """Variables x and x'."""
    one, zero = np.eye(len(B)), np.zeros_like(A[0])
    pencil = np.block([[zero, one], [-A[2], -A[1]]])
    return {"E": block_diag(one, A[0]), "A": pencil, **_ports(B, C, 2)}


def _integral(A: Array, B: Array, C: Array, _: Array) -> _Arguments:
    """Variables x and the integrals of those combinations of x that A₃ acts on.

    Integrating all of x would add poles at 0 that the network does not have.
    """
    rank = int(np.linalg.matrix_rank(A[2]))
    left, singular_values, right = np.linalg.svd(A[2])
    effect, integrand = left[:, :rank] * singular_values[:rank], right[:rank]
    return {
        "E": block_diag(A[0], np.eye(rank)),
        "A": np.block([[-A[1], -effect], [integrand, np.zeros((rank, rank))]]),
        "B": np.pad(B, ((0, rank), (0, 0))),
        "C": np.pad(C, ((0, 0), (0, rank))),
    }


def _viscoelastic(A: Array, B: Array, C: Array, time: Array) -> _Arguments:
    """Variables x, x' and the fading memory w of x', with T w' = x' − w."""
    one, zero = np.eye(len(B)), np.zeros_like(A[0])
    pencil = np.block([[zero, one, zero], [-A[2], zero, -A[1]], [zero, one, -one]])
    return {"E": block_diag(one, A[0], time[0] * one), "A": pencil, **_ports(B, C, 3)}


_FIRST_ORDER_FORMS: dict[str, Callable[[Array, Array, Array, Array], _Arguments]] = {
    "rational": _retarded,
    "dead_time": _dead_time,
    "state_delay": _retarded,
    "neutral": _neutral,
    "difference": _difference,
    "second_order": _second_order,
    "integral": _integral,
    "viscoelastic": _viscoelastic,
}


Model: TypeAlias = DDAE | StructuredModel


class HasModel(Protocol):
    """A result, such as that of `realize.fit`."""

    @property
    def model(self) -> Model: ...


ModelLike: TypeAlias = DDAE | StructuredModel | HasModel


def model_of(source: ModelLike) -> Model:
    """`source` if it is a model, or else the model that it carries."""
    model = getattr(source, "model", source)
    if isinstance(model, DDAE | StructuredModel):
        return model
    if hasattr(model, "to_ddae"):
        # A grey-box model, as of a nonlinear estimate. It says itself why it has no DDAE form.
        return model.to_ddae()
    raise InputError(
        f"A {type(model).__name__} is not a model. Pass a realize.DDAE, the result of "
        "realize.fit, or what realize.load returns."
    )


def as_ddae(model: ModelLike) -> DDAE:
    """The DDAE form of a model, or of the model that a result carries."""
    own = model_of(model)
    return own if isinstance(own, DDAE) else own.to_ddae()
