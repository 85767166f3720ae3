"""Blocks that differentiate delayed terms, rewritten through their determinant."""

import numpy as np

from realize._core.arrays import Array
from realize.analysis._characteristic import Characteristic
from realize.analysis._equations import Equations
from realize.errors import SingularError
from realize.linalg.pencil import quasi_weierstrass
from realize.linalg.ranks import RANK_TOLERANCE
from realize.models import DDAE

# The most determinants that are evaluated to find the coefficients.
_SAMPLES = 200_000


def has_unbounded_roots(part: Equations) -> bool:
    """Whether the delayed terms raise the degree in s, which sends roots to real part +∞."""
    factors = np.exp(-0.731 * part.delays / part.delays[part.delayed_terms].max())
    try:
        generic = quasi_weierstrass(part.E, part.combined(factors).real)
    except SingularError:
        return False
    return generic.order > part.regular_form.order


def same_determinant(part: Equations) -> Characteristic | None:
    """A block of index at most 1 with the roots of `part`; None if that is too large to find."""
    found = _coefficients(part)
    if found is None:
        return None
    coefficients, delays = found
    d, rate = part.regular_form.order, part.joint_scaling.rate
    # Observer form: vⱼ' = vⱼ₋₁ − aⱼ y and 0 = v_last − a_d y, where aⱼ multiplies sʲ.
    A = np.zeros((len(delays), d + 1, d + 1))
    A[0] = np.eye(d + 1, k=-1)
    A[:, :, d] = -coefficients[: d + 1].T / coefficients[d, 0]
    model = DDAE(E=np.diag(np.arange(d + 1) < d) / rate, A=A, delays=delays)
    return Characteristic.of(Equations.of(model))


def _coefficients(part: Equations) -> tuple[Array, Array] | None:
    """c and delays with det Δ = Σ c[j, k] (s / rate)ʲ e^(−s·delays[k]), by Fourier transform."""
    scaling, terms = part.joint_scaling, part.delayed_terms
    matrices = [scaling.of_E(part.E), *(-scaling.of_A(part.dense_term(k)) for k in terms)]
    shape = [int(np.linalg.matrix_rank(matrix)) + 1 for matrix in matrices]
    if np.prod(shape, dtype=float) * part.size**2 > 25 * _SAMPLES:
        return None
    powers = np.indices(shape).reshape(len(shape), -1).T
    pencils = np.tensordot(np.exp(2j * np.pi * powers / shape), matrices, 1)
    values = np.linalg.det(pencils - scaling.of_A(part.undelayed))
    table = np.fft.fftn(values.reshape(shape)).real.ravel()
    sums = powers[:, 1:] @ part.delays[terms]
    _, first, slots = np.unique(
        np.round(sums / sums.max(), 13), return_index=True, return_inverse=True
    )
    coefficients = np.zeros((shape[0], len(first)))
    np.add.at(coefficients, (powers[:, 0], slots), table)
    coefficients[np.abs(coefficients) < RANK_TOLERANCE * np.abs(table).max()] = 0
    d = part.regular_form.order
    return (coefficients, sums[first]) if coefficients[d, 0] else None
