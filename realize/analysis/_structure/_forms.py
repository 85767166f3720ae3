"""Equivalent forms of a model: the quasi-Weierstraß form, and the form with a single delay."""

from collections.abc import Iterator

import numpy as np

from realize._core.arrays import Array, frozen
from realize._core.checks import number
from realize._core.text import engineering, listing
from realize.analysis._structure._equations import Equations
from realize.analysis._structure._phases import integer_ratios
from realize.errors import AnalysisError, InputError, SingularError
from realize.linalg.pencil import QuasiWeierstrass, quasi_weierstrass
from realize.linalg.ranks import RANK_TOLERANCE
from realize.models import DDAE, MatrixStack, as_ddae
from realize.models.internal import ModelLike

_MAX_STEPS = 10_000


def weierstrass_form(model: ModelLike, *, tolerance: float = RANK_TOLERANCE) -> QuasiWeierstrass:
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


def with_one_delay(model: ModelLike) -> DDAE:
    """Rewrite a model whose delays are multiples of one step h as a model with the delay h alone.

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
    terms = np.concatenate([stack.terms for stack in stacks])
    used = np.unique(terms[model.delays[terms] > 0])
    if not len(used):
        return model
    delays, steps = model.delays[used], np.zeros(len(model.delays), dtype=int)
    if (whole := integer_ratios(delays, _MAX_STEPS)) is None:
        listed = listing((engineering(delay, "s", 9) for delay in delays), limit=4)
        raise AnalysisError(
            f"The delays ({listed}) have no common step. Round them to multiples of one first."
        )
    steps[used], step = whole, delays.max() / whole.max()
    # Signals are numbered with the inputs after the variables.
    signals = [stack.columns + offset for stack, offset in zip(stacks, (0, n, 0, n), strict=True)]
    copies = np.zeros(n + model.inputs, dtype=int)
    for stack, signal in zip(stacks, signals, strict=True):
        np.maximum.at(copies, signal, steps[stack.terms] - 1)
    first, size = n + np.cumsum(copies) - copies, n + int(copies.sum())

    def entries_for(signal: Array, back: Array, rows: Array, values: Array) -> Array:
        """Entries (term, row, column, value), with the inputs after all the variables."""
        own = np.where(signal < n, signal, signal - n + size)
        columns = np.where(back > 1, first[signal] + back - 2, own)
        return np.array([np.minimum(back, 1), rows, columns, values])

    def stacks_of(entries: Array, height: int) -> Iterator[MatrixStack]:
        """The stack that acts on the variables, and the one that acts on the inputs."""
        whole = MatrixStack.from_entries((2, height, size + model.inputs), *entries)
        for columns in np.split(np.arange(size + model.inputs), [size]):
            yield whole.submatrices(np.arange(height), columns)

    A, B, C, D = (
        entries_for(signal, steps[stack.terms], stack.rows, stack.values)
        for stack, signal in zip(stacks, signals, strict=True)
    )
    added, owners = np.arange(n, size), np.repeat(np.arange(len(copies)), copies)
    ones = np.ones(len(added))
    links = entries_for(owners, added - first[owners] + 1, added, ones)
    new_A, new_B = stacks_of(np.hstack([A, B, links, [0 * ones, added, added, -ones]]), size)
    new_C, new_D = stacks_of(np.hstack([C, D]), model.outputs)
    E = model.sparse_E
    E.resize((size, size))
    return DDAE(E=E, A=new_A, B=new_B, C=new_C, D=new_D, delays=[0, step], ports=model.ports)
