"""The stability verdict, and the roots behind it.

A model is taken apart into the smallest blocks whose characteristic determinants multiply.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from realize._core.arrays import Array, frozen
from realize._core.checks import number
from realize._core.text import engineering
from realize.analysis._roots._characteristic import Characteristic, have_stable_chains
from realize.analysis._roots._determinant import Determinant, Factorization
from realize.analysis._roots._spectrum import BlockSpectrum, Roots, spectrum
from realize.analysis._structure._equations import Equations, RankDecisionError
from realize.analysis._structure._regularity import compress_and_shift, implicit_parts, is_advanced
from realize.errors import AnalysisError, SingularError
from realize.linalg.pencil import quasi_weierstrass
from realize.linalg.ranks import EPSILON, RANK_TOLERANCE
from realize.models import DDAE, as_ddae
from realize.models.internal import ModelLike

RANK_DECISION = (
    "Too close to call: the verdict rests on a rank decision. A term that is tiny beside the "
    "others was taken for zero, but it adds or moves roots. Make it exactly zero, or clearly not."
)

# From this size up, it pays to look for modes that the delayed terms do not couple.
_MODAL_SIZE = 8

# The most work, in determinants times their entries, for the coefficients of an advanced block.
_MAX_EXPANSION_WORK = 5_000_000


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


@dataclass(frozen=True)
class Blocks:
    """The factors of a model's characteristic determinant.

    `poles` are the roots of the blocks without delays, `delayed` are the other blocks, and
    `advanced` those that have no semi-explicit form. `model` has been shifted if it had to be.
    `factorizations` are the steps from the given model to these blocks that rest on rank decisions.
    """

    model: DDAE
    equations: Equations
    shifts: int
    poles: Roots
    delayed: list[Characteristic]
    advanced: list[Equations]
    de_smoothing: bool
    factorizations: list[Factorization]

    @classmethod
    def of(cls, model: DDAE, shifts: int = 0) -> "Blocks":
        equations = Equations.of(model)
        implicit = implicit_parts(equations)
        if implicit is None or (not shifts and any(part.form is None for part in implicit)):
            shifted = compress_and_shift(model)  # Raises unless the model is delay-regular.
            if not shifted.shifts:
                raise RankDecisionError
            blocks = cls.of(shifted.model, shifted.shifts)
            lag = sum(each.duration * each.A.shape[2] for each in shifted.constraints)
            step = Factorization(equations, [Determinant.of(blocks.equations)], [], lag)
            return replace(blocks, factorizations=[step, *blocks.factorizations])
        de_smoothing = any(is_advanced(part) for part in implicit)
        parts = equations.irreducible_parts()
        plain = parts.ordinary()
        poles = [
            Roots.of_matrices(np.linalg.solve(E, A)) for _, E, A in parts.state_matrices(plain)
        ]
        # A lone algebraic equation without a delay only adds a constant factor.
        dynamic = parts.count_entries(equations.is_delayed | equations.is_in_E) > 0
        delayed, advanced, steps = [], [], []
        for part in parts.blocks(~plain & (dynamic | (parts.sizes > 1))):
            if de_smoothing and not part.is_explicit and is_advanced(part):
                advanced.append(part)
                pencil = part.without_delays()
                steps.append(Factorization.into(pencil, [Characteristic.of(pencil)]))
                continue
            modes = _decoupled_blocks(Characteristic.of(part))
            delayed.extend(modes)
            if not part.is_explicit or len(modes) > 1 or modes[0].delays_cancel:
                steps.append(Factorization.into(part, modes))
        poles.extend(Roots.of_undelayed(block) for block in delayed if not len(block.delays))
        delayed = [block for block in delayed if len(block.delays)]
        roots = Roots.joined(poles)
        return cls(model, equations, shifts, roots, delayed, advanced, de_smoothing, steps)


def _decoupled_blocks(block: Characteristic) -> list[Characteristic]:
    """Split a block whose matrices share invariant subspaces, as those of a discretized PDE do.

    Its roots come in tight clusters, which are slow to find together and quick one by one.
    """
    if block.size < _MODAL_SIZE or block.order < block.size or not len(block.delays):
        return [block]
    matrices = np.concatenate([block.J[None], block.A])
    sizes = np.linalg.norm(matrices, axis=(1, 2))
    weights = np.random.default_rng(0).uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eig(np.tensordot(weights, matrices, 1))
    basis = np.where(values.imag < 0, vectors.imag, vectors.real)
    if not np.linalg.cond(basis) < 1e3:
        return [block]
    inverse = np.linalg.inv(basis)
    modal = inverse @ matrices @ basis
    links = (np.abs(modal) > 64 * EPSILON * sizes[:, None, None]).any(axis=0)
    count, labels = connected_components(links, connection="strong")
    if count == 1:
        return [block]
    magnitudes = np.abs(inverse) @ block.magnitudes @ np.abs(basis)
    parts = []
    for label in range(count):
        members = np.flatnonzero(labels == label)
        picked = (slice(None), members[:, None], members)
        own = modal[picked]
        own[np.abs(own) <= 4 * EPSILON * magnitudes[1:][picked]] = 0
        part = Characteristic(own[0], own[1:], block.delays, block.terms, magnitudes[picked])
        parts.append(part.pruned())
    return parts


def stability_of_blocks(blocks: Blocks, right_of: float | None = None) -> Stability:
    """The verdict from the spectra of all blocks, withdrawn if a reduction changed the roots."""
    # For each block its spectrum, and the strong abscissa and γ₀ of its difference equation.
    findings = [(BlockSpectrum.complete(blocks.poles), -np.inf, 0.0)]
    for block in blocks.delayed:
        found, difference = spectrum(block, right_of), block.difference
        findings.append((found, difference.strong_abscissa, difference.radius))
    findings += [_analyse_advanced(part, right_of) for part in blocks.advanced]
    spectra, chains, radii = zip(*findings, strict=True)
    abscissa, low, high, line = np.max([(s.abscissa, s.low, s.high, s.line) for s in spectra], 0)
    roots = Roots.joined([found.roots for found in spectra])
    # A count on the axis itself has shown that no root is on it.
    negative = all(s.high < 0 or s.high == s.line == 0 for s in spectra)
    stable = negative and not blocks.de_smoothing
    unstable = any(s.low > 0 or (s.low == 0 and s.high > 0 and s.line > 0) for s in spectra)
    reason = _reason(blocks, stable, unstable, abscissa, low, high)
    if not all(step.holds(roots.values) for step in blocks.factorizations):
        # Only an unstable root that the equations as given confirm can still decide.
        given = blocks.factorizations[0].whole if blocks.shifts else blocks.equations
        stable, unstable = False, unstable and roots.abscissa > 0
        unstable = unstable and Determinant.of(given).has_root_near(roots.listed()[0])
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
        strongly_stable=stable and have_stable_chains(blocks.delayed),
        difference_radius=float(np.max(radii)),
        roots=frozen(roots.listed()),
        line=float(line),
    )


def _analyse_advanced(
    part: Equations, right_of: float | None
) -> tuple[BlockSpectrum, float, float]:
    unbounded = _has_unbounded_roots(part)
    block = None if unbounded else _observer_form(part)
    if block is None:
        if right_of is not None:
            cause = "their real parts grow without bound" if unbounded else "it is too large"
            raise AnalysisError(
                f"The roots of this advanced model cannot be listed: {cause}. Leave out right_of."
            )
        value, low = (np.inf, np.inf) if unbounded else (np.nan, -np.inf)
        return BlockSpectrum(Roots.none(), np.inf, value, low, np.inf), value, value
    found, delays = spectrum(block, right_of), part.delays[part.delayed_terms]
    if len(delays) > 1:
        # The determinant mixes the delays, so their separate changes can no longer be followed.
        return found, np.nan, np.nan
    chain = block.difference.abscissa
    return found, chain, float(np.exp(chain * delays[0]))


def _has_unbounded_roots(part: Equations) -> bool:
    """Whether an advanced block has roots towards Re s = +∞: its delays raise the degree in s."""
    factors = np.exp(-0.731 * part.delays / part.delays[part.delayed_terms].max())
    try:
        generic = quasi_weierstrass(part.E, part.combined(factors).real)
    except SingularError:
        return False
    return generic.order > part.regular_form.order


def _observer_form(part: Equations) -> Characteristic | None:
    """A block of index at most 1 with the roots of an advanced one; None if it is too large.

    A Fourier transform gives det Δ = Σ coefficients[j, k] (s / rate)ʲ e^(−s·sums[k]).
    """
    scaling, terms, d = part.joint_scaling, part.delayed_terms, part.regular_form.order
    matrices = [scaling.of_E(part.E), *(-scaling.of_A(part.dense_term(k)) for k in terms)]
    shape = [int(np.linalg.matrix_rank(matrix)) + 1 for matrix in matrices]
    if np.prod(shape, dtype=float) * part.size**2 > _MAX_EXPANSION_WORK:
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
    if not coefficients[d, 0]:
        return None
    # vⱼ' = vⱼ₋₁ − aⱼ y and 0 = v_last − a_d y, where aⱼ multiplies sʲ.
    A = np.zeros((len(first), d + 1, d + 1))
    A[0] = np.eye(d + 1, k=-1)
    A[:, :, d] = -coefficients[: d + 1].T / coefficients[d, 0]
    model = DDAE(E=np.diag(np.arange(d + 1) < d) / scaling.rate, A=A, delays=sums[first])
    return Characteristic.of(Equations.of(model))


def _reason(
    blocks: Blocks, stable: bool, unstable: bool, abscissa: float, low: float, high: float
) -> str:
    where = f"the abscissa is {abscissa:+.4g} /s"
    spans_axis = low < high and low <= 0 <= high and not stable
    if abscissa == -np.inf:
        where = "there are no roots"
    elif abscissa == np.inf:
        where = "the model is advanced, and the real parts of its roots grow without bound"
    elif spans_axis or not high - abscissa <= 1e-3 * abs(abscissa):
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
