"""The stability verdict, and the roots behind it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array, frozen
from realize._core.checks import number
from realize._core.text import engineering
from realize.analysis._roots._blocks import Blocks, has_unbounded_roots, observer_form
from realize.analysis._roots._characteristic import Characteristic
from realize.analysis._roots._determinant import Determinant
from realize.analysis._roots._newton import Roots
from realize.analysis._roots._spectrum import BlockSpectrum, spectrum
from realize.analysis._structure._equations import Equations, RankDecisionError
from realize.errors import AnalysisError
from realize.models import as_ddae
from realize.models.internal import ModelLike

RANK_DECISION = (
    "Too close to call: the verdict rests on a rank decision. A term that is tiny beside the "
    "others was taken for zero, but it adds or moves roots. Make it exactly zero, or clearly not."
)


@dataclass(frozen=True, eq=False)
class Stability:
    """The result of `stability`. Real parts are in 1/s, imaginary parts in rad/s.

    It is true if and only if `stable` is.

    Attributes
    ----------
    stable : bool
        True only if exponential stability is established.
    decided : bool
        False if neither stability nor instability is established: the case is too close to call,
        it rests on a rank decision, or the model is de-smoothing. `reason` says which.
    reason : str
    abscissa : float
        The supremum of the real parts of the roots; −∞ if there are no roots.
    bounds : (float, float)
        The interval in which the abscissa has been shown to lie.
    strong_abscissa : float
        The largest abscissa that arbitrarily small changes of the delays can cause.
    strongly_stable : bool
        Stable, and still so after any small enough change of the delays.
    difference_radius : float
        γ₀, the spectral radius of the algebraic equations' delayed terms at the worst phases of
        the delays. Strong stability needs it below 1. It is 0 for a smoothing model.
    roots : ndarray
        Rightmost first, with conjugates, and multiple roots repeated.
    line : float
        `roots` holds every root whose real part is above this.
    """

    stable: bool
    decided: bool
    reason: str
    abscissa: float
    bounds: tuple[float, float]
    strong_abscissa: float
    strongly_stable: bool
    difference_radius: float
    roots: Array
    line: float

    def __bool__(self) -> bool:
        return self.stable

    @property
    def warning(self) -> str | None:
        """A sentence if the model is stable but not strongly so."""
        if self.strongly_stable or not self.stable:
            return None
        return (
            "An arbitrarily small change of a delay can make the model unstable "
            f"(strong abscissa {self.strong_abscissa:+.4g} /s)."
        )

    def __str__(self) -> str:
        lines = [self.reason]
        if len(self.roots):
            lines.append(f"Rightmost root found: {root_text(self.roots[0])}.")
        if self.warning:
            lines.append(f"Warning: {self.warning}")
        return "\n".join(lines)


_UNDECIDED_RANK = Stability(
    stable=False,
    decided=False,
    reason=RANK_DECISION,
    abscissa=np.nan,
    bounds=(-np.inf, np.inf),
    strong_abscissa=np.nan,
    strongly_stable=False,
    difference_radius=np.nan,
    roots=frozen(np.zeros(0, dtype=complex)),
    line=np.inf,
)


def stability(model: ModelLike, *, right_of: float | None = None) -> Stability:
    """Decide whether a model is exponentially stable, and find its rightmost roots.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form
    right_of : float, optional
        List exactly the roots whose real part is above this, in 1/s. By default the list has the
        rightmost root and as many more as come cheaply.

    Returns
    -------
    Stability
        With `.stable`, `.decided`, `.abscissa`, `.strong_abscissa`, `.roots` and more.

    Raises
    ------
    AnalysisError
        If the model is not delay-regular, or if too many roots lie right of `right_of`.

    Notes
    -----
    The roots are those of det(s E − Σ A[k] e^(−s·delays[k])), whether or not the inputs and outputs
    see them. Guesses from a polynomial approximation of the delays are polished by Newton's method,
    and the argument principle then confirms that none is missing. Negative real parts prove
    stability unless the model is de-smoothing (Unger's thesis, Corollary 4.22).

    Examples
    --------
    >>> from realize.models import DDAE
    >>> print(stability(DDAE(A=[0.0, -2.0], delays=[0, 1.0])))
    Unstable: the abscissa is +0.1728 /s.
    Rightmost root found: +0.1728 ± 1.674i /s (266.4 mHz).
    """
    line = None if right_of is None else number(right_of, "right_of")
    try:
        blocks = Blocks.of(as_ddae(model))
    except RankDecisionError:
        return _UNDECIDED_RANK
    with np.errstate(all="ignore"):
        return stability_of_blocks(blocks, line)


def stability_of_blocks(blocks: Blocks, right_of: float | None = None) -> Stability:
    """The verdict from the spectra of all blocks, withdrawn if a reduction changed the roots."""
    findings = [
        _BlockResult(BlockSpectrum.complete(blocks.poles), -np.inf, 0.0),
        *(_analyse_block(block, right_of) for block in blocks.delayed),
        *(_analyse_advanced(part, right_of) for part in blocks.advanced),
    ]
    spectra, chains, radii = zip(*findings, strict=True)
    abscissa, low, high, line = np.max(
        [(s.abscissa, s.low, s.high, s.line) for s in spectra], axis=0
    )
    roots = Roots.joined([found.roots for found in spectra])
    # A count on the axis itself has shown that no root is on it.
    negative = all(s.high < 0 or s.high == s.line == 0 for s in spectra)
    stable = negative and not blocks.de_smoothing
    unstable = any(s.low > 0 or (s.low == 0 and s.high > 0 and s.line > 0) for s in spectra)
    reason = _reason(blocks, stable, unstable, abscissa, low, high)
    if not all(step.holds(roots.values) for step in blocks.factorizations):
        stable, unstable = False, unstable and _has_unstable_root(blocks, roots)
        low, high = (roots.bounds[0] if unstable else -np.inf), np.inf
        reason = _reason(blocks, False, True, abscissa, low, high) if unstable else RANK_DECISION
    if right_of is None:
        roots = roots[(roots.values.real > line) | roots.is_rightmost]
    else:
        roots, line = roots[roots.values.real > right_of], right_of
    return Stability(
        stable=stable,
        decided=stable or unstable,
        reason=reason,
        abscissa=float(abscissa),
        bounds=(float(low), float(high)),
        strong_abscissa=float(np.max([abscissa, *chains])),
        strongly_stable=stable
        and all(block.difference.is_strongly_stable for block in blocks.delayed),
        difference_radius=float(np.max(radii)),
        roots=frozen(roots.listed()),
        line=float(line),
    )


def _has_unstable_root(blocks: Blocks, roots: Roots) -> bool:
    """Whether the equations as given confirm the rightmost of the roots that were found."""
    if roots.abscissa <= 0:
        return False
    given = blocks.factorizations[0].whole if blocks.shifts else blocks.equations
    return Determinant.of(given).has_root_near(roots.listed()[0])


class _BlockResult(NamedTuple):
    """A block's spectrum, and the strong abscissa and the radius γ₀ of its difference equation."""

    spectrum: BlockSpectrum
    strong_abscissa: float
    radius: float


def _analyse_block(block: Characteristic, right_of: float | None) -> _BlockResult:
    difference = block.difference
    found = spectrum(block, right_of)
    return _BlockResult(found, difference.strong_abscissa, difference.radius_on_axis)


def _analyse_advanced(part: Equations, right_of: float | None) -> _BlockResult:
    unbounded = has_unbounded_roots(part)
    block = None if unbounded else observer_form(part)
    if block is None:
        if right_of is not None:
            cause = "their real parts grow without bound" if unbounded else "it is too large"
            raise AnalysisError(
                f"The roots of this advanced model cannot be listed: {cause}. Leave out right_of."
            )
        value, low = (np.inf, np.inf) if unbounded else (np.nan, -np.inf)
        return _BlockResult(BlockSpectrum(Roots.none(), np.inf, value, low, np.inf), value, value)
    found, delays = spectrum(block, right_of), part.delays[part.delayed_terms]
    if len(delays) > 1:
        # The determinant mixes the delays, so their separate changes can no longer be followed.
        return _BlockResult(found, np.nan, np.nan)
    chain = block.difference.abscissa
    return _BlockResult(found, chain, float(np.exp(chain * delays[0])))


def _reason(
    blocks: Blocks, stable: bool, unstable: bool, abscissa: float, low: float, high: float
) -> str:
    where = f"the abscissa is {abscissa:+.4g} /s"
    if abscissa == -np.inf:
        where = "there are no roots"
    elif abscissa == np.inf:
        where = "the model is advanced, and the real parts of its roots grow without bound"
    elif not high - abscissa <= 1e-3 * abs(abscissa) or (
        low < high and low <= 0 <= high and not stable
    ):
        where = f"the abscissa lies between {low:+.4g} and {high:+.4g} /s"
    if stable or unstable:
        after = " after shifting" if blocks.shifts else ""
        return f"{'Stable' if stable else 'Unstable'}{after}: {where}."
    if blocks.de_smoothing:
        return (
            f"Not established: {where}, but the roots of a de-smoothing model prove no stability."
        )
    if low == high:
        return "Too close to call: a root lies on the imaginary axis, as far as rounding can tell."
    return f"Too close to call: {where}."


def root_text(root: complex) -> str:
    """A real root, or a conjugate pair with its frequency in hertz."""
    if not root.imag:
        return f"{root.real:+.4g} /s"
    hertz = engineering(abs(root.imag) / (2 * np.pi), "Hz")
    return f"{root.real:+.4g} ± {abs(root.imag):.4g}i /s ({hertz})"
