"""The entry to structured interpolation, and its result."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, frozen, numeric
from realize._core.checks import flag, number, whole
from realize.errors import InputError, RealizeWarning
from realize.interpolation._all_samples import interpolate_all
from realize.interpolation._data import (
    LoewnerProblem,
    Samples,
    SamplesLike,
    as_sides,
    by_modulus,
    scaled_problem,
)
from realize.interpolation._greedy import interpolate_chosen
from realize.interpolation._minimal import least_realization
from realize.interpolation._truncation import CheckedPencil, relative_error
from realize.models import Structure, StructuredModel, structures


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Interpolant(StructuredModel):
    """The `StructuredModel` that `interpolate` returns.

    Attributes
    ----------
    points : ndarray
        The values of s at which the data is met; a real model meets their conjugates too. With
        `order` or `tol` and several channels, it is met there along one or more directions.
    singular_values : ndarray
        Of the balanced matrices before truncation, relative to the first. A gap shows the order
        of the data.
    error : float
        ‖model − data‖ / ‖data‖ over all samples.
    """

    points: Array
    singular_values: Array
    error: float


def interpolate(
    data: SamplesLike | Sequence[SamplesLike],
    structure: Structure | None = None,
    *,
    order: int | None = None,
    tol: float | None = None,
    feedthrough: ArrayLike | None = None,
    real: bool = True,
    minimal: bool = False,
) -> Interpolant:
    """A model C (Σ hₖ(s) A[k])⁻¹ B + D that passes through the data.

    Without `order` and `tol` it meets every value and derivative to 1e-9 of the largest, and
    redundant data is truncated. With either, samples are chosen greedily.

    Parameters
    ----------
    data : FrequencyResponse, skrf.Network, control.FRD, Samples, or a pair of them
        A pair (left, right) fixes the two sides, as tangential data must.
    structure : Structure, optional
        With a value for each parameter. The default gives the classical Loewner method.
    order : int, optional
        The size n of the matrices A[k]. It is smaller only if that meets `tol` or all the data.
    tol : float, optional
        Stop once ‖model − data‖ / ‖data‖ over all samples is this small; warn if it never is.
    feedthrough : array_like, shape (outputs, inputs), optional
        The matrix D, zero by default.
    real : bool
        Make the matrices real, by meeting the conjugate of each sample too.
    minimal : bool
        Search for the realization of the least size, up to 10, that meets all samples. If the
        search fails, the usual interpolant is returned with a warning.

    Returns
    -------
    Interpolant
        It follows any noise, and need not be stable. `realize.fit` deals with both.

    Raises
    ------
    SingularError
        If a Haar system or the pencil is singular. The message names the points.

    References
    ----------
    B. Unger, Well-Posedness and Realization Theory for Delay Differential-Algebraic Equations,
    dissertation, TU Berlin, 2020, sections 7.2 to 7.5.

    Examples
    --------
    >>> from realize import FrequencyResponse, structures
    >>> omega = np.linspace(0, 10, 20)
    >>> data = FrequencyResponse(1 / (1j * omega + 1 + 0.5 * np.exp(-2j * omega)), omega=omega)
    >>> model = interpolate(data, structures.state_delay(2.0))
    >>> model
    <StructuredModel: 1×1, state_delay, size 1>
    >>> (model.A / model.A[0]).ravel().round(9)
    array([ 1. , -1. , -0.5])
    """
    sides, ports = as_sides(data)
    structure = checked_structure(structures.rational() if structure is None else structure)
    if order is not None:
        whole(order, "order")
    if tol is not None and not 0 < number(tol, "tol") < 1:
        raise InputError(f"tol is {tol!r}. Give a relative error between 0 and 1, or None.")
    if len(sides) == 2 and (order is not None or tol is not None):
        raise InputError(
            "order and tol choose the points, but a pair (left, right) fixes them. Pass one set "
            "of samples, or leave both options out."
        )
    if flag(minimal, "minimal") and (len(sides) == 2 or order is not None or tol is not None):
        raise InputError(
            "minimal finds the size from one set of whole samples. Leave out order and tol, and "
            "pass no pair (left, right)."
        )
    D = _feedthrough(feedthrough, sides[0], real)
    problem = scaled_problem(sides, structure, D, bool(real))
    values = np.concatenate([samples.values.ravel() for samples in sides])
    norm = float(np.linalg.norm(values / problem.magnitude))
    if order is None and tol is None:
        checked = _smallest(problem) if minimal else interpolate_all(problem)
        points = checked.s
    else:
        checked, points = interpolate_chosen(problem, order, (tol or 0.0) * norm)
    error = relative_error(checked.pencil, problem.datasets, norm)
    if tol is not None and error > tol:
        warnings.warn(
            f"The interpolant of size {checked.pencil.size} has the error {error:.2g}, above "
            f"tol = {tol:g}. Raise tol or order, or use realize.fit if the data is noisy.",
            RealizeWarning,
            stacklevel=2,
        )

    # Back to the user's units.
    pencil, gain = checked.pencil, np.sqrt(problem.magnitude)
    A, B, C = pencil.A / problem.term_scales[:, None, None], gain * pencil.B, gain * pencil.C
    model = object.__new__(Interpolant)
    StructuredModel.__init__(model, structure, A=A, B=B, C=C, D=D, ports=ports)
    object.__setattr__(model, "points", frozen(by_modulus(points)))
    object.__setattr__(model, "singular_values", frozen(np.array(checked.singular_values)))
    object.__setattr__(model, "error", error)
    return model


def _smallest(problem: LoewnerProblem) -> CheckedPencil:
    """The realization of the least size, or else the usual interpolant with a warning."""
    if len(problem.structure) == 2 or not problem.datasets[0].values.any():
        # Truncation is minimal for two functions, and for a response of zero.
        return interpolate_all(problem)
    found, least = least_realization(problem)
    if found is not None:
        return found
    usual = interpolate_all(problem)
    if usual.pencil.size > least:
        warnings.warn(
            f"No exact realization was found below the size {usual.pencil.size} of the usual "
            f"interpolant, which is returned; the samples need at least size {least}. Check the "
            "structure, give more samples over a wider band, or use realize.fit for noisy data.",
            RealizeWarning,
            stacklevel=3,
        )
    return usual


def checked_structure(structure: object) -> Structure:
    """`structure`, or an InputError if it is not one."""
    if not isinstance(structure, Structure):
        raise InputError(
            f"structure is {structure!r:.60}. Call one of realize.structures, as in "
            "structures.state_delay(1.0)."
        )
    return structure


def _feedthrough(feedthrough: ArrayLike | None, samples: Samples, real: bool) -> Array:
    shape = (samples.outputs, samples.inputs)
    D = np.zeros(shape) if feedthrough is None else numeric(feedthrough, "feedthrough")
    D = np.atleast_2d(D)
    if D.shape != shape:
        raise InputError(f"feedthrough has shape {D.shape}. Give {shape}: outputs by inputs.")
    if real and D.imag.any():
        raise InputError("feedthrough is complex. Give a real matrix, or pass real=False.")
    return D
