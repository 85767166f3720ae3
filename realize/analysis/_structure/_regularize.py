"""Output feedback that makes a model delay-regular."""

import numpy as np

from realize._core.arrays import Array, frozen
from realize.analysis._structure._classify import classify
from realize.analysis._structure._equations import Equations, generic_phases
from realize.errors import AnalysisError
from realize.linalg.ranks import RANK_TOLERANCE, split_rows
from realize.models import as_ddae
from realize.models.internal import ModelLike


def regularizing_feedback(model: ModelLike) -> Array:
    """A gain F for which u(t) = F y(t − τ) + r(t) makes a model delay-regular.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form

    Returns
    -------
    ndarray, shape (inputs, outputs)
        It works for any τ ≥ 0, and is zero if the model is delay-regular already. It is meant to
        make the solution unique, not stable.

    Raises
    ------
    AnalysisError
        If no feedback can do it.

    Notes
    -----
    With Δ(s) the characteristic matrix, such a gain exists if and only if [Δ(s), B] and [Δ(s); C]
    have full rank for some s (Unger's thesis, Corollary 3.27). Then almost every gain will do.

    Examples
    --------
    0 = u(t) says nothing about x, but 0 = F x(t − τ) + r(t) does:

    >>> from realize.models import DDAE
    >>> bool(regularizing_feedback(DDAE(E=0.0, A=0.0, B=1.0, C=1.0)).any())
    True
    """
    model = as_ddae(model)
    if classify(model).delay_regular:
        return frozen(np.zeros((model.inputs, model.outputs)))
    equations, phases = Equations.of(model), generic_phases(model.delays)[1]
    scaling = equations.joint_scaling
    pencil = (0.61 + 0.83j) * scaling.of_E(equations.E) - scaling.of_A(equations.combined(phases))
    B, C = (np.tensordot(phases, np.asarray(stack), 1) for stack in (model.B, model.C))
    B, input_sizes = _unit_columns(scaling.rows[:, None] * B / scaling.rate)
    C, output_sizes = _unit_columns((C * scaling.columns).T)
    for side, channels, fault in (
        (pencil, B, "an equation that the others repeat or contradict holds no input"),
        (pencil.T, C, "a variable that the equations leave free shows in no output"),
    ):
        null_rows = split_rows(side, RANK_TOLERANCE)[1]
        if len(split_rows(null_rows @ channels, 100 * RANK_TOLERANCE)[1]):
            raise AnalysisError(
                f"No feedback makes this model delay-regular: {fault}. Add such a channel, or "
                "correct the equations."
            )
    units = np.outer(input_sizes, output_sizes)
    gain = np.random.default_rng(0).uniform(-1, 1, units.shape) / units
    # The loop through the feedthrough must stay solvable too.
    loop_gain = np.abs(
        np.linalg.eigvals(np.abs(gain) @ np.abs(np.asarray(model.D)).sum(axis=0))
    ).max()
    return frozen(gain / max(1.0, 2 * loop_gain))


def _unit_columns(matrix: Array) -> tuple[Array, Array]:
    """The matrix with columns of norm 1 or 0, and what each was divided by."""
    sizes = np.linalg.norm(matrix, axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    return matrix / sizes, sizes
