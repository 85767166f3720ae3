"""The general structured model C (Σ hₖ(s) Aₖ)⁻¹ B + D."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, chunks, frozen, laplace_points, numeric
from realize._core.ports import Ports, checked_ports, picked_ports
from realize.errors import InputError, SingularError
from realize.models._ddae import DDAE
from realize.models._first_order import CONVERSIONS
from realize.models._linear_system import LinearSystem
from realize.models._structure import Structure
from realize.models._transfer import solve_at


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
        object.__setattr__(self, "structure", structure.with_values(structure.values))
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
            stored = np.array(matrix.real) if is_real else matrix.astype(complex)
            object.__setattr__(self, name, frozen(stored))
        object.__setattr__(self, "ports", checked_ports(ports, *shape))

    @property
    def size(self) -> int:
        """The dimension n of the matrices A[k]."""
        return int(self.A.shape[1])

    @cached_property
    def order(self) -> int:
        """Number of differential states of the DDAE form, or `size` if there is none."""
        return self.to_ddae().order if self.is_ddae else self.size

    @property
    def is_ddae(self) -> bool:
        """Whether `to_ddae` applies."""
        return self._obstacle() is None

    @property
    def inputs(self) -> int:
        """Number of inputs."""
        return int(self.B.shape[1])

    @property
    def outputs(self) -> int:
        """Number of outputs."""
        return int(self.C.shape[0])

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
        return StructuredModel(
            self.structure,
            A=self.A,
            B=self.B[:, inputs],
            C=self.C[outputs],
            D=self.D[np.ix_(outputs, inputs)],
            ports=picked_ports(self.ports, outputs, inputs),
        )

    def _pencils(self, s: Array) -> Array:
        return np.tensordot(_finite(self.structure(s), s), self.A, 1)

    def _obstacle(self) -> str | None:
        if np.iscomplexobj(self.A):
            return "its matrices are complex. Interpolate data that is closed under conjugation"
        if self.structure.name not in CONVERSIONS:
            return (
                f"the {self.structure.name} structure is not made of derivatives and delays. "
                "Evaluate it on a frequency grid and fit that response with realize.fit"
            )
        return None

    def to_ddae(self) -> DDAE:
        """The DDAE with the same transfer function. Its first `size` variables are x."""
        if (obstacle := self._obstacle()) is not None:
            raise InputError(f"This model has no DDAE form: {obstacle}.")
        convert = CONVERSIONS[self.structure.name]
        matrices = convert(self.A, self.B, self.C, self.structure.values)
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
