"""The stability verdict, and the roots behind it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from realize._core.arrays import Array, frozen
from realize._core.checks import number
from realize._core.text import engineering
from realize.analysis._roots._blocks import Blocks, Determinant
from realize.analysis._roots._characteristic import Characteristic
from realize.analysis._roots._spectrum import BlockSpectrum, Roots, spectrum
from realize.analysis._structure._equations import Equations, RankDecisionError
from realize.errors import AnalysisError, SingularError
from realize.linalg.pencil import quasi_weierstrass
from realize.linalg.ranks import RANK_TOLERANCE
from realize.models import DDAE, as_ddae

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
        Between which the abscissa has been shown to lie.
    strong_abscissa : float
        The largest abscissa that arbitrarily small changes of the delays can cause.
    strongly_stable : bool
        Stable, and still so after any small enough change of the delays.
    difference_radius : float
        The gain of the algebraic equations' echo at the worst phases of the delays, often called
        γ₀. Strong stability needs it below 1. It is 0 for a smoothing model.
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


_WITHOUT_STRUCTURE = Stability(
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


def stability(model: Any, *, right_of: float | None = None) -> Stability:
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
        return _WITHOUT_STRUCTURE
    with np.errstate(all="ignore"):
        return stability_of_blocks(blocks, line)


def stability_of_blocks(blocks: Blocks, right_of: float | None = None) -> Stability:
    findings = [
        (BlockSpectrum.complete(blocks.poles), -np.inf, 0.0),
        *(_examine(block, right_of) for block in blocks.delayed),
        *(_examine_advanced(part, right_of) for part in blocks.advanced),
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
    radius = float(np.max(radii))
    return Stability(
        stable=stable,
        decided=stable or unstable,
        reason=reason,
        abscissa=float(abscissa),
        bounds=(float(low), float(high)),
        strong_abscissa=float(np.max([abscissa, *chains])),
        strongly_stable=stable and all(block.difference.is_robust for block in blocks.delayed),
        difference_radius=radius,
        roots=frozen(roots.listed()),
        line=float(line),
    )


def _has_unstable_root(blocks: Blocks, roots: Roots) -> bool:
    """Whether the equations as given confirm the rightmost of the roots that were found."""
    if roots.abscissa <= 0:
        return False
    given = blocks.factorizations[0].whole if blocks.shifts else blocks.equations
    return Determinant.of(given).has_root_near(roots.listed()[0])


def _examine(block: Characteristic, right_of: float | None) -> tuple[BlockSpectrum, float, float]:
    """The spectrum; and the strong abscissa and the radius of the difference equation."""
    difference = block.difference
    return spectrum(block, right_of), difference.strong_abscissa, difference.radius_on_axis


def _examine_advanced(
    part: Equations, right_of: float | None
) -> tuple[BlockSpectrum, float, float]:
    unbounded = has_unbounded_roots(part)
    block = None if unbounded else same_determinant(part)
    if block is None:
        if right_of is not None:
            raise AnalysisError(
                "The roots of this advanced model cannot be listed: "
                + ("their real parts grow without bound" if unbounded else "it is too large")
                + ". Leave out right_of."
            )
        value, low = (np.inf, np.inf) if unbounded else (np.nan, -np.inf)
        return BlockSpectrum(Roots.none(), np.inf, value, low, np.inf), value, value
    found, delays = spectrum(block, right_of), part.delays[part.delayed_terms]
    if len(delays) > 1:
        # The determinant mixes the delays, so their separate changes can no longer be followed.
        return found, np.nan, np.nan
    chain = block.difference.abscissa
    return found, chain, float(np.exp(chain * delays[0]))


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
    if not root.imag:
        return f"{root.real:+.4g} /s"
    hertz = engineering(abs(root.imag) / (2 * np.pi), "Hz")
    return f"{root.real:+.4g} ± {abs(root.imag):.4g}i /s ({hertz})"


# Blocks that differentiate delayed terms, rewritten through their determinant.


# The most determinants that are evaluated to find the coefficients.
_SAMPLES = 200_000


def has_unbounded_roots(part: Equations) -> bool:
    """Whether the delayed terms raise the degree in s, which sends roots to real part +∞."""
    factors = np.exp(-0.731 * part.delays / part.delays[part.delayed_terms].max())
    try:
        generic = quasi_weierstrass(part.E, part.combined(factors).real)
    except SingularError:
        return False
    return generic.order > part.regular_form.order


def same_determinant(part: Equations) -> Characteristic | None:
    """A block of index at most 1 with the roots of `part`; None if that is too large to find."""
    found = _coefficients(part)
    if found is None:
        return None
    coefficients, delays = found
    d, rate = part.regular_form.order, part.joint_scaling.rate
    # Observer form: vⱼ' = vⱼ₋₁ − aⱼ y and 0 = v_last − a_d y, where aⱼ multiplies sʲ.
    A = np.zeros((len(delays), d + 1, d + 1))
    A[0] = np.eye(d + 1, k=-1)
    A[:, :, d] = -coefficients[: d + 1].T / coefficients[d, 0]
    model = DDAE(E=np.diag(np.arange(d + 1) < d) / rate, A=A, delays=delays)
    return Characteristic.of(Equations.of(model))


def _coefficients(part: Equations) -> tuple[Array, Array] | None:
    """c and delays with det Δ = Σ c[j, k] (s / rate)ʲ e^(−s·delays[k]), by Fourier transform."""
    scaling, terms = part.joint_scaling, part.delayed_terms
    matrices = [scaling.of_E(part.E), *(-scaling.of_A(part.dense_term(k)) for k in terms)]
    shape = [int(np.linalg.matrix_rank(matrix)) + 1 for matrix in matrices]
    if np.prod(shape, dtype=float) * part.size**2 > 25 * _SAMPLES:
        return None
    powers = np.indices(shape).reshape(len(shape), -1).T
    pencils = np.tensordot(np.exp(2j * np.pi * powers / shape), matrices, 1)
    values = np.linalg.det(pencils - scaling.of_A(part.undelayed))
    table = np.fft.fftn(values.reshape(shape)).real.ravel()
    sums = powers[:, 1:] @ part.delays[terms]
    _, first, slots = np.unique(
        np.round(sums / sums.max(), 13), return_index=True, return_inverse=True
    )
    coefficients = np.zeros((shape[0], len(first)))
    np.add.at(coefficients, (powers[:, 0], slots), table)
    coefficients[np.abs(coefficients) < RANK_TOLERANCE * np.abs(table).max()] = 0
    d = part.regular_form.order
    return (coefficients, sums[first]) if coefficients[d, 0] else None
