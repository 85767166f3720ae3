"""Whether a model is well-posed, and how it passes on kinks and jumps."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgebal
from scipy.sparse.csgraph import connected_components

from realize._core.arrays import Array
from realize._core.text import plural
from realize.analysis._structure._equations import Equations, generic_phases
from realize.analysis._structure._shift import compress_and_shift, implicit_parts
from realize.linalg.ranks import RANK_TOLERANCE, is_nilpotent
from realize.models import as_ddae
from realize.models.internal import ModelLike

Kind = Literal["retarded", "neutral", "advanced"]
Propagation = Literal["smoothing", "invariant", "de-smoothing"]

_KINDS: tuple[Kind, ...] = ("retarded", "neutral", "advanced")
_PROPAGATIONS: tuple[Propagation, ...] = ("smoothing", "invariant", "de-smoothing")
_MEANINGS = {
    "smoothing": "kinks in the solution fade",
    "invariant": "kinks in the solution come back after each delay",
    "de-smoothing": "kinks can turn into jumps and then into impulses",
}


@dataclass(frozen=True)
class Classification:
    """The result of `classify`. Unless `delay_regular`, it is false and the rest is None.

    Attributes
    ----------
    delay_regular : bool
        Every input has a solution, and the past determines it.
    index : int
        Of the undelayed pencil: 0 for an ODE, 1 with plain algebraic equations, and more if the
        solution can hold derivatives of the input.
    kind : {"retarded", "neutral", "advanced"}
        Whether x'(t) depends on past values of x only, of x' too, or of higher derivatives.
    propagation : {"smoothing", "invariant", "de-smoothing"}
        What happens to a kink as the delays repeat it.
    shifts : int
        How often `compress_and_shift` must move equations ahead. If that is not 0, the three
        attributes above describe the shifted model.
    """

    delay_regular: bool
    index: int | None = None
    kind: Kind | None = None
    propagation: Propagation | None = None
    shifts: int | None = None

    def __bool__(self) -> bool:
        return self.delay_regular

    @property
    def meaning(self) -> str:
        """`propagation` in plain words."""
        if self.propagation is None:
            return "solutions do not exist or are not unique"
        return _MEANINGS[self.propagation]

    def __str__(self) -> str:
        if self.propagation is None:
            return f"Not delay-regular: {self.meaning}."
        after = f" after {plural(self.shifts, 'shift')}" if self.shifts else ""
        return (
            f"Delay-regular{after}, index {self.index}, {self.kind}, {self.propagation}: "
            f"{self.meaning}."
        )


def classify(model: ModelLike) -> Classification:
    """Decide whether a model is well-posed, and find its index and type.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form

    Returns
    -------
    Classification
        With `.delay_regular`, `.index`, `.kind`, `.propagation` and `.shifts`.

    Notes
    -----
    In the quasi-Weierstraß form of the undelayed part, let N w' = w + Σ Bₖ x(t − τₖ) be the
    algebraic equations. The model is retarded if every Bₖ is zero, advanced and de-smoothing if
    some N Bₖ is not, and else neutral. It is smoothing if the map from past w to w is nilpotent
    (Unger's thesis, Theorems 3.20 and 4.16, Proposition 4.30).

    Equations, variables and time are balanced first. Then values below 1e-11 count as zero.

    Examples
    --------
    >>> from realize.models import DDAE
    >>> print(classify(DDAE(A=[0.0, -1.0], delays=[0, 1.0])))
    Delay-regular, index 0, retarded, smoothing: kinks in the solution fade.
    """
    model = as_ddae(model)
    parts = implicit_parts(Equations.of(model))
    if parts is None or not all(part.is_delay_regular() for part in parts):
        return Classification(False)
    shifts = 0
    if any(part.form is None for part in parts):
        shifted = compress_and_shift(model)
        parts, shifts = [Equations.of(shifted.model)], shifted.shifts
    index, kind, propagation = np.max([(0, 0, 0), *map(_index_and_type, parts)], axis=0)
    return Classification(True, int(index), _KINDS[kind], _PROPAGATIONS[propagation], shifts)


def is_advanced(part: Equations) -> bool:
    """Whether the algebraic equations differentiate a delayed term."""
    form = part.regular_form
    if form.index < 2:
        return False
    return any(form.algebraic_rows(term, derivative=1).any() for _, term in _merged_terms(part))


def _index_and_type(part: Equations) -> tuple[int, int, int]:
    """The index, and the positions of the type in `_KINDS` and `_PROPAGATIONS`."""
    form = part.regular_form
    if is_advanced(part):
        return form.index, 2, 2
    terms = _merged_terms(part) if form.index else []
    rows = [form.algebraic_rows(term) for _, term in terms]
    if not any(each.any() for each in rows):
        return form.index, 0, 0
    difference = np.array([each[:, form.order :] for each in rows])
    is_smoothing = is_nilpotent_sum(difference, generic_phases(np.array([lag for lag, _ in terms])))
    return form.index, 1, 0 if is_smoothing else 1


def is_nilpotent_sum(terms: Array, phases: Array) -> bool:
    """Whether Σ phases[i, k] terms[k] is nilpotent for every i."""
    links = np.abs(terms).sum(axis=0)
    count, labels = connected_components(links > 0, connection="strong")
    # Only cycles of the graph matter. Each is judged in its own units, whatever the others are.
    for label in range(count):
        members = np.flatnonzero(labels == label)
        cycle = terms[:, members[:, None], members]
        if len(members) > 1:
            scales = dgebal(links[np.ix_(members, members)], scale=1)[3]
            cycle = cycle * scales / scales[:, None]
        threshold = 10 * RANK_TOLERANCE * np.abs(cycle).max()
        if not all(is_nilpotent(total, threshold) for total in np.tensordot(phases, cycle, 1)):
            return False
    return True


def _merged_terms(part: Equations) -> list[tuple[float, Array | sparse.csr_array]]:
    """Each distinct positive delay, with the sum of its terms."""
    terms = part.delayed_terms
    return [
        (delay, sum(part.term(k) for k in terms[part.delays[terms] == delay]))
        for delay in np.unique(part.delays[terms])
    ]
