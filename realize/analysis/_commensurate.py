"""Delays that are multiples of one step, rewritten as that step alone."""

from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize._core.text import engineering
from realize.analysis._phases import multiples
from realize.errors import AnalysisError
from realize.models import DDAE, MatrixStack, as_ddae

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
