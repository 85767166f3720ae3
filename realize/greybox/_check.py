"""`check`: whether a model's noise is well defined."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from realize._core.arrays import Array, frozen
from realize._core.text import plural
from realize.errors import SimulationError
from realize.greybox._linear._canonical_form import canonical_form, noise_faults
from realize.greybox._model._arguments import Names, indices_of
from realize.greybox._model._experiment import planned_experiment
from realize.greybox._model._model import GreyBox, as_model, is_linear, undelayed_matrices
from realize.greybox._nonlinear._analyse import ranks_near
from realize.greybox._nonlinear._structure import _smoothness
from realize.greybox._nonlinear._structure._equations import Equations
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._initialization import Initialization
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


def check(model: GreyBox, *, wanted: Names = ()) -> WellPosedness:
    """Decide whether the outputs can be sampled and the `wanted` variables estimated.

    Parameters
    ----------
    model : Model
    wanted : list of str, optional
        Variables that must have finite variance too.

    Raises
    ------
    SingularError
        If the equations do not determine the variables. The message names both.

    Notes
    -----
    A disturbance with r more poles than zeros can be differentiated r − 1 times. See Theorems 8.1,
    9.1 and 10.1 of Gerdin, *Identification and Estimation for Models Described by
    Differential-Algebraic Equations*, 2006. In discrete time every variance is finite.

    A nonlinear model is tested near its `guess`, by Result 4.1 and Theorem 4.1, which are
    sufficient only. White noise must then also drive the states linearly.

    Examples
    --------
    >>> from realize.greybox import Model
    >>> model = Model(lambda x, dx, w: [dx.a == x.b, x.a == w.v], variables="a b", disturbances="v")
    >>> verdict = check(model)
    >>> verdict.well_posed, verdict.may_not_carry_noise
    (False, ('equation 2',))
    """
    model = as_model(model)
    asked = [model.variables[k] for k in indices_of(wanted, model.variables)]
    if is_linear(model):
        form = canonical_form(undelayed_matrices(model, "This check"))
        by_row, labels = noise_faults(form), form.matrices.equations
        problems = [by_row[row] for row in form.outputs if row in by_row]
        faults = {name: by_row[row] for row, name in enumerate(model.variables) if row in by_row}
        index, order = form.pencil.index, form.pencil.order
        differentiated = form.forcing[1:] if model.dt is None else form.forcing[:0]
        barred = np.asarray(differentiated.any(axis=(0, 1)))
        subspace = _noise_subspace(differentiated, form.pencil.scaling.rows)
    else:
        reduced = ReducedDAE(Equations(model))
        try:
            start = Initialization(reduced, planned_experiment(model, [0, 1], 0.0, "held"), {})
        except SimulationError:
            # An input may stand in a denominator.
            start = Initialization(reduced, planned_experiment(model, [0, 1], 1.0, "held"), {})
        problems, faults = _smoothness.noise_faults(start)
        index, order = ranks_near(start)[0].index, reduced.order
        offsets, labels = reduced.offsets, tuple(reduced.equations.labels)
        barred = (offsets.sources + offsets.times[:, None]).max(axis=0) > 0
        subspace = np.eye(len(labels))[:, ~barred]
    problems += [faults[name] for name in asked if name in faults]
    return WellPosedness(
        well_posed=not problems,
        problems=tuple(problems),
        index=index,
        order=order,
        may_carry_noise=tuple(compress(labels, ~barred)),
        may_not_carry_noise=tuple(compress(labels, barred)),
        noise_subspace=frozen(subspace),
        infinite_variance=tuple(faults),
    )


def _noise_subspace(terms: Array, row_scales: Array) -> Array:
    """A sparse basis of the directions in the equations that all the `terms` map to zero."""
    conditions = (terms / row_scales).reshape(-1, len(row_scales))
    conditions = conditions[conditions.any(axis=1)]
    conditions /= np.linalg.norm(conditions, axis=1, keepdims=True)
    basis = echelon(split_rows(conditions.T, 1e-9)[1]) / row_scales
    return (basis / np.abs(basis).max(axis=1, keepdims=True, initial=0.0)).T
