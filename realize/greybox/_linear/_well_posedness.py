"""Where white noise may enter, and which signals have a finite variance."""

from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array, frozen
from realize._core.text import plural
from realize.greybox._linear._canonical_form import (
    CanonicalForm,
    canonical_form,
    highest_derivative,
)
from realize.greybox._model._arguments import Names, indices_of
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
            f"{verdict}: index {self.index}, {plural(self.order, 'free state')}.",
            f"White noise may enter every equation{f' except {barred}' if barred else ''}.",
        ]
        if self.infinite_variance:
            lines.append(f"Infinite variance: {', '.join(self.infinite_variance)}.")
        return "\n".join([*lines, *self.problems])


def averaged_signals(form: CanonicalForm, excess: Array) -> Array:
    """Which signals stand for their mean over a step: white disturbances, and outputs so marked."""
    model = form.matrices.model
    white = (excess == 0) & (model.dt is None)
    outputs = [name in model.averaged for name in model.outputs]
    return np.concatenate([np.zeros(len(model.variables)), white, outputs]).astype(bool)


def noise_faults(form: CanonicalForm) -> dict[int, str]:
    """For each signal of infinite variance, the cause and the remedies.

    Derivative j of a disturbance needs a pole excess of j + 1, or of j in an averaged signal.
    """
    model, p = form.matrices.model, form.matrices.p
    if model.dt is not None:
        return {}
    filters = [shaping_filter(each, p, name) for name, each in model.disturbances.items()]
    excess = np.array([len(bottom) - len(top) for top, bottom in filters], dtype=int)
    highest, averaged = highest_derivative(form.H), averaged_signals(form, excess)
    lacking = highest + 1 - excess - averaged[:, None]
    faults = {}
    for row in np.flatnonzero((lacking > 0).any(axis=1)).tolist():
        source = lacking[row].argmax()
        name, derivative = list(model.disturbances)[source], highest[row, source]
        held = f"derivative {derivative} of the" if derivative else "the"
        carriers = np.array(form.matrices.equations)[form.matrices.G[:, source] != 0].tolist()
        entry = f" and enters {', '.join(map(repr, carriers))}" if carriers else ""
        kind = f"has a pole excess of only {excess[source]}" if excess[source] else "is white"
        remedy = (
            f"Colour {name!r} by a denominator with at least "
            f"{plural(excess[source] + lacking[row, source], 'more pole')} than zeros, or move it "
            "to another equation"
        )
        if row in form.outputs and lacking[row, source] == 1 and not averaged[row]:
            remedy += (
                f"; or model the sensor's own low-pass filter, or list {form.names[row]!r} "
                "under averaged="
            )
        faults[row] = (
            f"{_signal_label(form, row)} has infinite variance: it holds {held} disturbance "
            f"{name!r}, which {kind}{entry}. {remedy}."
        )
    return faults


def _signal_label(form: CanonicalForm, row: int) -> str:
    return f"The {'output' if row in form.outputs else 'variable'} {form.names[row]!r}"


def _noise_subspace(terms: Array, row_scales: Array) -> Array:
    """A sparse basis of the directions in the equations that all the `terms` map to zero."""
    conditions = (terms / row_scales).reshape(-1, len(row_scales))
    conditions = conditions[conditions.any(axis=1)]
    if not len(conditions):
        return np.eye(len(row_scales))
    conditions /= np.linalg.norm(conditions, axis=1, keepdims=True)
    basis = echelon(split_rows(conditions.T, 1e-9)[1]) / row_scales
    return (basis / np.abs(basis).max(axis=1, keepdims=True, initial=0.0)).T


def input_faults(form: CanonicalForm, degree: int) -> dict[int, str]:
    """For each signal that needs more of an input than its samples tell, the cause and remedy."""
    model, highest = form.matrices.model, highest_derivative(form.D[..., :-1])
    faults = {}
    for row in np.flatnonzero((highest > degree).any(axis=1)).tolist():
        order, name = highest[row].max(), model.inputs[highest[row].argmax()]
        if model.dt is not None:
            cause = (
                f"is not causal: it depends on the input {name!r} {plural(order, 'step')} ahead. "
                "Shift that input in the data, and delay it in the model by as many steps."
            )
        else:
            cause = f"holds derivative {order} of the input {name!r}. {derivative_remedy(order)}"
        faults[row] = f"{_signal_label(form, row)} {cause}"
    return faults


def linear_verdict(model: Model, wanted: Names) -> WellPosedness:
    """What `check` returns for a linear model."""
    matrices = matrices_of(model)
    matrices.require_no_delays("This check")
    form = canonical_form(matrices)
    faults = noise_faults(form)
    asked = [*form.outputs, *indices_of(wanted, model.variables)]
    problems = tuple(faults[row] for row in asked if row in faults)
    differentiated = form.forcing[1:] if model.dt is None else form.forcing[:0]
    barred = differentiated.any(axis=(0, 1))
    return WellPosedness(
        well_posed=not problems,
        problems=problems,
        index=form.pencil.index,
        order=form.pencil.order,
        may_carry_noise=tuple(np.array(matrices.equations)[~barred].tolist()),
        may_not_carry_noise=tuple(np.array(matrices.equations)[barred].tolist()),
        noise_subspace=frozen(_noise_subspace(differentiated, form.pencil.scaling.rows)),
        infinite_variance=tuple(n for row, n in enumerate(model.variables) if row in faults),
    )
