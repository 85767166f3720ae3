"""Where white noise may enter, and which signals have a finite variance."""

from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array, frozen
from realize.greybox._linear._canonical_form import (
    CanonicalForm,
    canonical_form,
    highest_derivative,
)
from realize.greybox._model._arguments import (
    Names,
    indices_of,
)
from realize.greybox._model._experiment import derivative_remedy
from realize.greybox._model._model import Model, matrices_of
from realize.greybox._model._noise import shaping_filter
from realize.linalg.ranks import echelon, split_rows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WellPosedness:
    """Whether a model's noise makes sense. Print it for a summary.

    Attributes
    ----------
    well_posed : bool
        The outputs and the wanted variables have finite variance.
    problems : tuple of str
        Why not, each with a remedy.
    index, order : int
        The differentiation index, and the number of states that are free at the start.
    may_carry_noise, may_not_carry_noise : tuple of str
        The equations in which white noise would not be differentiated, and the others.
    noise_subspace : ndarray, shape (equations, dimension)
        Its columns span all ways to add one white noise to several equations at once.
    infinite_variance : tuple of str
        The variables that hold white noise or its derivatives.
    """

    well_posed: bool
    problems: tuple[str, ...]
    index: int
    order: int
    may_carry_noise: tuple[str, ...]
    may_not_carry_noise: tuple[str, ...]
    noise_subspace: Array
    infinite_variance: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.well_posed

    def __repr__(self) -> str:
        verdict = "Well-posed" if self.well_posed else "Ill-posed"
        barred = ", ".join(map(repr, self.may_not_carry_noise))
        lines = [
            f"{verdict}: index {self.index}, {self.order} free state{'s' * (self.order != 1)}.",
            f"White noise may enter every equation{f' except {barred}' if barred else ''}.",
        ]
        if self.infinite_variance:
            lines.append(f"Infinite variance: {', '.join(self.infinite_variance)}.")
        return "\n".join([*lines, *self.problems])


def averaged_signals(parts: CanonicalForm, excess: Array) -> Array:
    """Which signals stand for their mean over a step: white disturbances, and outputs so marked."""
    model = parts.matrices.model
    white = (excess == 0) & (model.dt is None)
    outputs = [name in model.averaged for name in model.outputs]
    return np.concatenate([np.zeros(len(model.variables)), white, outputs]).astype(bool)


def noise_faults(parts: CanonicalForm) -> dict[int, str]:
    """For each signal of infinite variance, the cause and the remedies."""
    model, p = parts.matrices.model, parts.matrices.p
    if model.dt is not None:
        return {}
    filters = [shaping_filter(each, p, name) for name, each in model.disturbances.items()]
    excess = np.array([len(bottom) - len(top) for top, bottom in filters], dtype=int)
    highest, averaged = highest_derivative(parts.H), averaged_signals(parts, excess)
    lacking = highest + 1 - excess - averaged[:, None]
    faults = {}
    for row in np.flatnonzero((lacking > 0).any(axis=1)).tolist():
        source = lacking[row].argmax()
        name, derivative = list(model.disturbances)[source], highest[row, source]
        held = f"derivative {derivative} of " * bool(derivative) + f"the disturbance {name!r}"
        carriers = np.array(parts.matrices.equations)[parts.matrices.G[:, source] != 0].tolist()
        entry = f" and enters {', '.join(map(repr, carriers))}" if carriers else ""
        kind = f"has a pole excess of only {excess[source]}" if excess[source] else "is white"
        remedy = (
            f"Colour {name!r} by a denominator with at least "
            f"{excess[source] + lacking[row, source]} more pole(s) than zeros, or move it to "
            "another equation"
        )
        if row in parts.outputs and lacking[row, source] == 1 and not averaged[row]:
            remedy += (
                f"; or model the sensor's own low-pass filter, or list {parts.names[row]!r} "
                "under averaged="
            )
        faults[row] = (
            f"{signal_label(parts, row)} has infinite variance: it holds {held}, which "
            f"{kind}{entry}. {remedy}."
        )
    return faults


def signal_label(parts: CanonicalForm, row: int) -> str:
    return f"The {'output' if row in parts.outputs else 'variable'} {parts.names[row]!r}"


def _null_space(terms: Array, row_scales: Array) -> Array:
    conditions = (terms / row_scales).reshape(-1, len(row_scales))
    conditions = conditions[conditions.any(axis=1)]
    if not len(conditions):
        return np.eye(len(row_scales))
    conditions /= np.linalg.norm(conditions, axis=1, keepdims=True)
    basis = echelon(split_rows(conditions.T, 1e-9)[1]) / row_scales
    return (basis / np.abs(basis).max(axis=1, keepdims=True, initial=0.0)).T


def input_faults(parts: CanonicalForm, degree: int) -> dict[int, str]:
    """For each signal that needs more of an input than its samples tell, the cause and remedy."""
    model, highest = parts.matrices.model, highest_derivative(parts.D[..., :-1])
    faults = {}
    for row in np.flatnonzero((highest > degree).any(axis=1)).tolist():
        order, name = highest[row].max(), model.inputs[highest[row].argmax()]
        if model.dt is not None:
            cause = (
                f"is not causal: it depends on the input {name!r} {order} step(s) ahead. Shift "
                "that input in the data, and delay it in the model by as many steps."
            )
        else:
            cause = f"holds derivative {order} of the input {name!r}. {derivative_remedy(order)}"
        faults[row] = f"{signal_label(parts, row)} {cause}"
    return faults


def linear_verdict(model: Model, wanted: Names) -> WellPosedness:
    matrices = matrices_of(model)
    matrices.require_no_delays("This check")
    parts = canonical_form(matrices)
    faults = noise_faults(parts)
    asked = [*parts.outputs, *indices_of(wanted, model.variables)]
    problems = tuple(faults[row] for row in asked if row in faults)
    differentiated = parts.forcing[1:] if model.dt is None else parts.forcing[:0]
    barred = differentiated.any(axis=(0, 1))
    return WellPosedness(
        well_posed=not problems,
        problems=problems,
        index=parts.form.index,
        order=parts.form.order,
        may_carry_noise=tuple(np.array(matrices.equations)[~barred].tolist()),
        may_not_carry_noise=tuple(np.array(matrices.equations)[barred].tolist()),
        noise_subspace=frozen(_null_space(differentiated, parts.form.scaling.rows)),
        infinite_variance=tuple(n for row, n in enumerate(model.variables) if row in faults),
    )
