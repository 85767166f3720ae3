"""The quasi-Weierstraß form of a model."""

from typing import Any

import numpy as np

from realize._core.arrays import Array, frozen
from realize._core.checks import number
from realize._core.text import engineering
from realize.analysis._structure._classify import classify
from realize.analysis._structure._equations import Equations, generic_phases
from realize.analysis._structure._phases import multiples
from realize.errors import AnalysisError, InputError, SingularError
from realize.linalg.pencil import QuasiWeierstrass, quasi_weierstrass
from realize.linalg.ranks import RANK_TOLERANCE, split_rows
from realize.models import DDAE, MatrixStack, as_ddae


def weierstrass_form(model: Any, *, tolerance: float = RANK_TOLERANCE) -> QuasiWeierstrass:
    """Split the undelayed equations into a differential and an algebraic part.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form
    tolerance : float
        Equations, variables and time are balanced so that the largest entries are near 1. Singular
        values below `tolerance` then count as zero.

    Returns
    -------
    QuasiWeierstrass
        `.S`, `.T`, `.J` and `.N` with S E T = diag(I, N) and S A₀ T = diag(J, I), where A₀ is the
        sum of the A[k] without delay. N is nilpotent, with `.index` the least k for which Nᵏ = 0.

    Raises
    ------
    AnalysisError
        If det(s E − A₀) is zero for every s.

    Examples
    --------
    >>> from realize.models import DDAE
    >>> form = weierstrass_form(DDAE(E=[[1, 0], [0, 0]], A=[[-1, 1], [1, 1]]))
    >>> form.index, form.J
    (1, array([[-2.]]))
    """
    equations, tolerance = Equations.of(as_ddae(model)), number(tolerance, "tolerance")
    if not 0 < tolerance < 0.1:
        raise InputError(f"tolerance is {tolerance:g}, but must lie between 0 and 0.1. Try 1e-11.")
    try:
        form = quasi_weierstrass(
            equations.E, equations.undelayed, scaling=equations.scaling, tolerance=tolerance
        )
    except SingularError:
        raise AnalysisError(
            "The undelayed equations do not determine the variables, so they have no "
            "quasi-Weierstraß form. If the model is delay-regular, compress_and_shift gives an "
            "equal one that has."
        ) from None
    for matrix in (form.S, form.T, form.J, form.N):
        frozen(matrix)
    return form


# Delays that are multiples of one step, rewritten as that step alone.


_MOST_STEPS = 10_000


def with_one_delay(model: Any) -> DDAE:
    """Rewrite a model whose delays are multiples of one step h as a model with the delay h alone.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form

    Returns
    -------
    DDAE
        With `delays` equal to [0, h], and the same response and roots. Its first variables are x.
        For each variable and then each input that is read k > 1 steps back, there follow its values
        1, …, k − 1 steps back, as algebraic variables. A model without delays is returned as it is.

    Raises
    ------
    AnalysisError
        If no step divides the delays, to 1e-13, with at most 10,000 steps in the longest.

    Examples
    --------
    >>> from realize.models import DDAE
    >>> model = with_one_delay(DDAE(A=[-1.0, 0.2, 0.3], delays=[0, 1.0, 1.5]))
    >>> model.delays, model.size
    (array([0. , 0.5]), 3)
    """
    model = as_ddae(model)
    n, stacks = model.size, (model.A, model.B, model.C, model.D)
    steps, step = _steps(model.delays, np.concatenate([stack.terms for stack in stacks]))
    if not step:
        return model
    # Signals are numbered with the inputs after the variables.
    signals = [stack.columns + offset for stack, offset in zip(stacks, (0, n, 0, n), strict=True)]
    copies = np.zeros(n + model.inputs, dtype=int)
    for stack, signal in zip(stacks, signals, strict=True):
        np.maximum.at(copies, signal, steps[stack.terms] - 1)
    first, size = n + np.cumsum(copies) - copies, n + int(copies.sum())

    def read(signal: Array, back: Array, rows: Array, values: Array) -> Array:
        """Entries (term, row, column, value), with the inputs after all the variables."""
        own = np.where(signal < n, signal, signal - n + size)
        columns = np.where(back > 1, first[signal] + back - 2, own)
        return np.array([np.minimum(back, 1), rows, columns, values])

    A, B, C, D = (
        read(signal, steps[stack.terms], stack.rows, stack.values)
        for stack, signal in zip(stacks, signals, strict=True)
    )
    added, owners = np.arange(n, size), np.repeat(np.arange(len(copies)), copies)
    ones = np.ones(len(added))
    links = read(owners, added - first[owners] + 1, added, ones)
    new_A, new_B = _parted(
        np.hstack([A, B, links, [0 * ones, added, added, -ones]]), size, size, model
    )
    new_C, new_D = _parted(np.hstack([C, D]), model.outputs, size, model)
    E = model.sparse_E
    E.resize((size, size))
    return DDAE(E=E, A=new_A, B=new_B, C=new_C, D=new_D, delays=[0, step], ports=model.ports)


def _steps(delays: Array, terms: Array) -> tuple[Array, float]:
    """The number of steps in each delay that is used, and the step."""
    used = np.isin(np.arange(len(delays)), terms) & (delays > 0)
    steps = np.zeros(len(delays), dtype=int)
    if not used.any():
        return steps, 0.0
    whole = multiples(delays[used], _MOST_STEPS)
    if whole is None:
        listed = ", ".join(engineering(delay, "s", 9) for delay in delays[used][:4])
        raise AnalysisError(
            f"The delays ({listed}{', …' if used.sum() > 4 else ''}) have no common step. "
            "Round them to multiples of one first."
        )
    steps[used] = whole
    return steps, float(delays[used].max() / whole.max())


def _parted(entries: Array, height: int, size: int, model: DDAE) -> list[MatrixStack]:
    """The stack that acts on the variables, and the one that acts on the inputs."""
    on_inputs = entries[2] >= size
    return [
        MatrixStack.from_entries((2, height, size), *entries[:, ~on_inputs]),
        MatrixStack.from_entries(
            (2, height, model.inputs), *(entries[:, on_inputs] - [[0], [0], [size], [0]])
        ),
    ]


# Output feedback that makes a model delay-regular.


def regularizing_feedback(model: Any) -> Array:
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
        idle = split_rows(side, RANK_TOLERANCE)[1]
        if len(split_rows(idle @ channels, 100 * RANK_TOLERANCE)[1]):
            raise AnalysisError(
                f"No feedback makes this model delay-regular: {fault}. Add such a channel, or "
                "correct the equations."
            )
    units = np.outer(input_sizes, output_sizes)
    gain = np.random.default_rng(0).uniform(-1, 1, units.shape) / units
    # The loop through the feedthrough must stay solvable too.
    echo = np.abs(np.linalg.eigvals(np.abs(gain) @ np.abs(np.asarray(model.D)).sum(axis=0))).max()
    return frozen(gain / max(1.0, 2 * echo))


def _unit_columns(matrix: Array) -> tuple[Array, Array]:
    sizes = np.linalg.norm(matrix, axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    return matrix / sizes, sizes
