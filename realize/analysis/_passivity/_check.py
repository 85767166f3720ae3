"""Whether a network model can generate energy: a scan of its passivity index, and the verdict."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.optimize.elementwise import find_root

from realize._core.arrays import Array
from realize._core.checks import one_of
from realize._core.ports import NETWORK_KINDS
from realize._core.text import engineering
from realize.analysis._frequency._evaluators import Evaluator, delay_factors
from realize.analysis._frequency._sweep import NODES, PhaseEnvelope, Sweep
from realize.analysis._grid import (
    interval_bounds,
    interval_union,
    local_peaks,
    refine_grid,
    refine_peaks,
)
from realize.analysis._passivity._index import (
    CertainGainIndex,
    GainIndex,
    PassivityIndex,
    RelativeResistanceIndex,
    ResistanceIndex,
    UnreducedEvaluator,
    spectral_norms,
)
from realize.analysis._roots._stability import RANK_DECISION
from realize.analysis._structure._equations import RankDecisionError
from realize.analysis._structure._phases import phase_relations
from realize.analysis._tolerances import (
    CHAIN_GROWTH,
    MODAL_AMPLIFICATION,
    PASSIVE_LIMIT,
    RESPONSE_ROUNDING,
)
from realize.errors import InputError
from realize.models import DDAE, as_ddae
from realize.models.internal import ModelLike

# The summary names this many violating bands.
_LISTED_BANDS = 2

# Frequencies in units of the poles' rate: a small element can take over many decades beyond them.
_DECADES = 10.0 ** np.arange(-45, 46)

# More delays than this are taken as unrelated, which errs on the safe side.
MAX_RELATED_DELAYS = 100


@dataclass(frozen=True, kw_only=True)
class Passivity:
    """The result of `passivity`. It is true if and only if `passive` is.

    Attributes
    ----------
    passive : bool
        Whether passivity is established.
    decided : bool
        False if no violation was found, but `bands` holds more ripples than could be searched, or
        stability could not be decided.
    kind : {"S", "Y", "Z", "G", "H"}
    value : float
        The worst that was found. For "S" the largest singular value, which must not exceed 1; else
        the least eigenvalue of (H + Hᴴ) / 2, which must not be negative. Infinite if unstable.
    omega : float
        Where `value` is reached, in rad/s. ∞ if it is only approached, and NaN if unstable.
    bound : float
        Equal to `value`, unless ripples were left unsearched. The worst then lies between the two.
    bands : tuple of (low, high)
        In rad/s; the model is passive outside them. Where violations are too many to list, one
        band holds them all. The last band ends at ∞ if they never stop.
    reason : str or None
        What decided the verdict, or kept it undecided, if that was not the value on the axis.
    """

    passive: bool
    decided: bool
    kind: str
    value: float
    omega: float
    bound: float
    bands: tuple[tuple[float, float], ...]
    reason: str | None = None

    @property
    def hz(self) -> float:
        """`omega` in hertz."""
        return self.omega / (2 * np.pi)

    @property
    def bands_hz(self) -> tuple[tuple[float, float], ...]:
        """`bands` in hertz."""
        return tuple((low / (2 * np.pi), high / (2 * np.pi)) for low, high in self.bands)

    def __bool__(self) -> bool:
        return self.passive

    def __str__(self) -> str:
        if self.reason is not None:
            return f"{'not passive' if self.decided else 'too close to call'}, since {self.reason}"
        name = "largest singular value" if self.kind == "S" else "least eigenvalue of the real part"
        where = f"at {_hertz(self.omega)}" if self.omega < np.inf else "as the frequency grows"
        near_one = self.kind == "S" and abs(self.value - 1) < 1e-4
        worst = f"{name} {self.value:.{10 if near_one else 5}g} {where}"
        if self.passive:
            return f"passive: {worst}"
        listed = [f"{_hertz(low)} to {_hertz(high)}" for low, high in self.bands[:_LISTED_BANDS]]
        if rest := self.bands[_LISTED_BANDS:]:
            listed.append(f"and {len(rest)} more up to {_hertz(rest[-1][1])}")
        bands = ", ".join(listed)
        if self.decided:
            return f"not passive: {worst}; violated from {bands}"
        return f"too close to call: {worst}, but may reach {self.bound:.6g} from {bands}"


def _hertz(omega: float) -> str:
    return "∞" if omega == np.inf else engineering(omega / (2 * np.pi), "Hz")


def passivity(model: ModelLike, *, kind: str | None = None) -> Passivity:
    """Check that a network model generates no energy, from 0 Hz to infinite frequency.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form
    kind : {"S", "Y", "Z", "G", "H"}, optional
        What the response stands for; by default ``model.ports.kind``. Use "Z" to ask whether a
        plain transfer function is positive real.

    Raises
    ------
    InputError
        If the model is not square, or its kind is unknown.
    AnalysisError
        If the model is not delay-regular.

    Notes
    -----
    The axis is sampled so that every resonance and ripple is resolved. Farther out, the worst
    phases of the delays are searched at each frequency, since delayed feedthroughs never decay.
    A violation counts if it exceeds the rounding of its own port at its own frequency.

    Examples
    --------
    >>> resonance = DDAE(A=[[0, 1], [-1, -1]], B=[0, 1], C=[1, 0])
    >>> verdict = passivity(resonance, kind="S")
    >>> verdict.passive, round(verdict.value, 6), round(verdict.bands[0][1], 6)
    (False, 1.154701, 1.0)
    """
    model = as_ddae(model)
    kind = model.ports.kind if kind is None else kind
    if kind is None:
        raise InputError(
            "The model does not say which network parameters it holds. Give kind='S' for "
            "scattering parameters, or kind='Z' or 'Y' for an impedance or admittance."
        )
    kind = one_of(kind, "kind", NETWORK_KINDS)
    if model.inputs != model.outputs:
        raise InputError(
            f"A network has one input and one output for each port, but the model has "
            f"{model.inputs} inputs and {model.outputs} outputs. For its gain, use hinf_norm."
        )
    return passivity_verdict(model, kind, with_eigenvalue=True)


def passivity_verdict(model: DDAE, kind: str, *, with_eigenvalue: bool) -> Passivity:
    """`passivity`. Without the eigenvalue it takes half the time, and `value` is an index."""
    try:
        with np.errstate(all="ignore"):
            return _verdict(model, kind, with_eigenvalue=with_eigenvalue)
    except RankDecisionError:
        return _undecided_verdict(kind, RANK_DECISION)


def _verdict(model: DDAE, kind: str, *, with_eigenvalue: bool) -> Passivity:
    """Judge the index on the axis, then the roots, and then the index right of the axis."""
    sweep = Sweep.of(model)
    if _is_unstable(sweep):
        return _unbounded_verdict(kind)
    is_regular = sweep.verdict.stable and not sweep.differentiates
    # The common case, in which only a violation needs a bound on its rounding.
    plain = _IndexScan(sweep, GainIndex(sweep.evaluator)) if kind == "S" and is_regular else None
    if plain is not None and not plain.is_violated:
        return _verdict_on_axis(plain, kind)
    unreduced = UnreducedEvaluator(model, sweep)
    if plain is not None and _is_violated(CertainGainIndex(unreduced), 1j * plain.peak):
        return _verdict_on_axis(plain, kind)
    modal = None if sweep.blocks.shifts else sweep.modal
    response: Evaluator = unreduced
    if modal is not None and modal.amplifications.max(initial=0) < MODAL_AMPLIFICATION:
        response = modal
    roots = sweep.verdict.roots
    if kind != "S" and not is_regular:
        # An immittance may have poles on the axis and at infinity; its scattering form may not.
        sweep = Sweep.of(_scattering_form(unreduced.model, _reference_immittances(response, sweep)))
    if sweep.blocks.de_smoothing:
        if _is_unstable(sweep):
            return _unbounded_verdict(kind)
        return _undecided_verdict(kind, sweep.verdict.reason)
    if kind == "S" and sweep.verdict.stable and sweep.is_improper():
        return _unbounded_verdict(kind)
    index = CertainGainIndex(response) if kind == "S" else RelativeResistanceIndex(response)
    scan = _IndexScan(sweep, index)
    verdict = _verdict_on_axis(scan, kind)
    if verdict.passive or not verdict.decided:
        points = _points_right_of_axis(np.append(roots, sweep.verdict.roots), sweep.rate)
        if _is_unstable(sweep) or (not is_regular and _is_violated(index, points)):
            return _unbounded_verdict(kind)
        if not (sweep.verdict.stable or _is_marginal(sweep)):
            return _undecided_verdict(kind, sweep.verdict.reason)
    return _with_eigenvalue(verdict, scan) if with_eigenvalue and kind != "S" else verdict


def _is_unstable(sweep: Sweep) -> bool:
    return sweep.verdict.decided and not sweep.verdict.stable


def _is_marginal(sweep: Sweep) -> bool:
    """Whether only rounding keeps the roots from the left half-plane, as in a lossless mode."""
    low, high = sweep.verdict.bounds
    span = max((block.max_delay for block in sweep.blocks.delayed), default=0.0)
    return low > -np.inf and (high * span <= CHAIN_GROWTH or high <= sweep.blocks.poles.bounds[1])


def _points_right_of_axis(roots: Array, rate: float) -> Array:
    """Points at all scales, and ever closer to the roots, where a negative residue would show."""
    upper = roots[roots.imag > 0]
    nearest = upper[np.argsort(-upper.real / np.abs(upper))[:16]]
    beside = np.outer(nearest.imag, 1j + 10.0 ** -np.arange(1, 14))
    return np.append(np.outer(rate * _DECADES, np.exp([0j, 1j])), beside)


def _is_violated(index: PassivityIndex, s: Array) -> bool:
    """Whether the index exceeds 1 at one of these points of the closed right half-plane."""
    return bool((index.levels(s, delay_factors(s, index.delays)) > PASSIVE_LIMIT).any())


def _unbounded_verdict(kind: str) -> Passivity:
    worst = np.inf if kind == "S" else -np.inf
    negative = "" if kind == "S" else ", or it acts as a negative inductor or capacitor"
    return Passivity(
        passive=False,
        decided=True,
        kind=kind,
        value=worst,
        omega=np.nan,
        bound=worst,
        bands=((0.0, np.inf),),
        reason=f"it is unstable or its gain grows without bound{negative}",
    )


def _undecided_verdict(kind: str, stability_reason: str) -> Passivity:
    reason = f"its stability is not decided: {stability_reason.partition(': ')[2].rstrip('.')}"
    return replace(_unbounded_verdict(kind), decided=False, value=np.nan, reason=reason)


def _verdict_on_axis(scan: "_IndexScan", kind: str) -> Passivity:
    """The verdict from the axis alone, with levels of the index for `value` and `bound`."""
    (worst, omega), bands = scan.worst, scan.bands()
    return Passivity(
        passive=worst <= PASSIVE_LIMIT and not len(bands),
        decided=worst > PASSIVE_LIMIT or not len(bands),
        kind=kind,
        value=worst,
        omega=omega,
        bound=max(worst, scan.ceiling),
        bands=tuple((float(low), float(high)) for low, high in bands),
    )


def _with_eigenvalue(verdict: Passivity, relative: "_IndexScan") -> Passivity:
    """The verdict with the least eigenvalue in the model's units, from a search of its own."""
    if verdict.passive and verdict.value >= 1 - RESPONSE_ROUNDING:
        return replace(verdict, value=0.0, bound=0.0)
    sweep, response = relative.sweep, relative.index.response
    s = 1j * relative.peak
    z = delay_factors(s, response.delays)
    least, direction = RelativeResistanceIndex(response).least(s, z)
    # The Rayleigh quotient there keeps its sign beside any larger port, and sets the scale.
    quotient = float(least[0] / np.linalg.norm(direction) ** 2)
    index = ResistanceIndex(response, abs(quotient) or 1.0)
    scan = _IndexScan(sweep, index)
    value, omega = index.eigenvalue(scan.worst[0]), scan.worst[1]
    if quotient < value - 1e-9 * abs(value):
        value, omega = quotient, float(s[0].imag)
    bound = min(value, index.eigenvalue(scan.ceiling or scan.worst[0]))
    if verdict.passive:
        value, bound = max(value, 0.0), max(bound, 0.0)
    return replace(verdict, value=value, omega=omega, bound=bound)


def _reference_immittances(response: Evaluator, sweep: Sweep) -> Array:
    """For each port a typical modulus of its immittance, which as a load damps its modes well."""
    # The poles of a series resonator, at zero and infinity, say nothing of its frequency.
    rate = sweep.rate if response.delays.any() else sweep.blocks.equations.joint_scaling.rate
    moduli = np.abs(sweep.poles[np.abs(sweep.poles) > 1e-12 * rate])
    s = np.outer(np.append(moduli, rate), np.exp([0.3j, 1.1j])).ravel()
    H = np.abs(response.values_and_sizes(s, delay_factors(s, response.delays))[0])
    own, whole = np.median(np.diagonal(H, axis1=1, axis2=2), axis=0), np.median(H.max(2), axis=0)
    return np.where(own > 0, own, np.where(whole > 0, whole, 1.0))


def _scattering_form(model: DDAE, references: Array) -> DDAE:
    """(H − r)(H + r)⁻¹ = 1 − 2 (H / r + 1)⁻¹, with the input of H as an algebraic variable."""
    n, one = model.size, sparse.eye_array(model.inputs)
    unit = sparse.diags_array(1 / references)
    now = int(np.argmin(delays := np.append(model.delays, 0.0)))
    A = []
    for k in range(len(model.delays)):
        outputs = [unit @ model.C.sparse(k), unit @ model.D.sparse(k)]
        A.append(sparse.block_array([[model.A.sparse(k), model.B.sparse(k)], outputs]))
    A.append(sparse.csr_array((n + model.inputs,) * 2))
    port = sparse.eye_array(model.inputs, n + model.inputs, k=n)
    A[now] = A[now] + port.T @ port
    count = max(len(model.delays), now + 1)
    E = sparse.block_diag([model.sparse_E, 0 * one])
    return DDAE(E=E, A=A[:count], delays=delays[:count], B=-port.T, C=-2 * port, D=one)


class _IndexScan:
    """Samples where the ripple can be followed, and the worst phases of the delays elsewhere.

    `omega` and `levels` are the samples of the index. `unsampled` are the intervals in which some
    phases of the delays give a violation but which were not sampled. `ceiling` bounds the index
    wherever it was not sampled.
    """

    def __init__(self, sweep: Sweep, index: PassivityIndex) -> None:
        self.sweep, self.index = sweep, index
        self.envelope = PhaseEnvelope(index, phase_relations(index.delays, MAX_RELATED_DELAYS))
        self.omega, self.levels = np.zeros(1), index.at(np.zeros(1))
        self.unsampled, self.ceiling = (np.zeros(0), np.zeros(0)), 0.0
        # Rounding swamps the plain gain at remote frequencies; the other indices allow for it.
        self._remote = np.zeros(0) if isinstance(index, GainIndex) else sweep.rate * _DECADES
        if self.envelope.relations.size:
            slow = np.append(0, self._remote[self._remote < sweep.panel_width])
            self._add(slow, index.at(slow))
            self._scan_ripples()
        else:
            grid = np.append(sweep.smooth_grid(0.0, 0.1)[:-1], self._remote)
            self._add(grid, index.at(grid))

    @cached_property
    def limit(self) -> float:
        """The limit superior of the index as the frequency grows."""
        remote = self._remote[self._remote > 1e4 * self.sweep.rate]
        far = np.append(self.sweep.high_limit, remote[::-2])
        return self.envelope.maximum(far[self.envelope(far, 1.0).argmax() if len(far) > 1 else 0])

    @cached_property
    def worst(self) -> tuple[float, float]:
        """The largest level, and its frequency: ∞ if it is only approached."""
        largest = float(self.levels.max())
        if self.limit > largest + 1e-13:
            return self.limit, np.inf
        omega = float(self.omega[np.argmax(self.levels >= largest - 1e-11)])
        is_limit = omega > 1e5 * self.sweep.rate and self.limit >= largest * (1 - 1e-11)
        return largest, np.inf if is_limit else omega

    @property
    def peak(self) -> Array:
        """The sampled frequency with the largest level, as an array of one."""
        return self.omega[[self.levels.argmax()]]

    @property
    def is_violated(self) -> bool:
        return max(self.levels.max(), self.limit) > PASSIVE_LIMIT

    def _scan_ripples(self) -> None:
        """Sample the resonances, then where the envelope allows a violation, within a budget."""
        sweep = self.sweep
        reach = sweep.panel_width * sweep.budget / NODES / 4
        # Among narrow resonances, sampling is cheaper than searching the phases.
        start = min(reach, sweep.resonances.max(initial=0.0) + 4 * sweep.panel_width)
        self._sample(np.zeros(1), np.array([start]))
        # The envelope from there on, on a grid that is finer at its maximum and near 1.
        grid, envelope = sweep.smooth_grid(start)[:-1], partial(self.envelope, level=1.0)
        heights = envelope(grid)
        for _ in range(8):
            bounds, lower = interval_bounds(grid, heights), np.minimum(heights[:-1], heights[1:])
            unsure = (lower <= PASSIVE_LIMIT) & (bounds > PASSIVE_LIMIT)
            unsure |= bounds > max(heights.max(), self.levels.max()) + 1e-8
            if not unsure.any():
                break
            grid, heights = refine_grid(grid, heights, envelope, unsure, 2)
        bounds = interval_bounds(grid, heights)
        if heights.max() > self.levels.max():
            highest = grid[np.argsort(-heights)[:3]]
            self._sample(np.maximum(highest - reach / 16, start), highest + reach / 16)
        left, right, pending = grid[:-1].copy(), grid[1:], bounds > PASSIVE_LIMIT
        # A verdict is worth more samples than the exact extent of a violation.
        for allowance in reach * np.array([0.5, 4, 16, 32]):
            widths = (right - left) * pending
            spans = np.clip(allowance - (np.cumsum(widths) - widths), 0, widths)
            stops = np.where(pending & (spans == widths), right, left + spans)
            self._sample(left, stops)
            left, pending = stops, pending & (stops < right)
            if self.is_violated or not pending.any():
                break
        self.unsampled = left[pending], right[pending]
        self.ceiling = float(bounds[left < right].max(initial=0.0))

    def _sample(self, low: Array, high: Array) -> None:
        low, high = interval_union(low, high)
        if len(low):
            omega, _, gains = self.sweep.sample(low, high, spectral_norms)
            levels = gains if isinstance(self.index, GainIndex) else self.index.at(omega)
            ends = np.append(low, high)
            self._add(np.append(omega, ends), np.append(levels, self.index.at(ends)))

    def _add(self, omega: Array, levels: Array) -> None:
        """Store samples, and refine the peaks that may hide a violation or the worst one."""
        omega, order = np.unique(omega, return_index=True)
        levels = levels[order]
        peaks, drops = local_peaks(levels)
        best, estimates = max(levels.max(), self.levels.max()), levels[peaks] + drops
        may_violate = (estimates > PASSIVE_LIMIT) & (levels[peaks] <= PASSIVE_LIMIT)
        peaks = peaks[may_violate | (estimates > best + 1e-13)]
        refined, heights = refine_peaks(self.index.at, omega, peaks, 1e-13)
        omega, levels = np.append(omega, refined), np.append(levels, heights)
        self.omega, order = np.unique(np.append(self.omega, omega), return_index=True)
        self.levels = np.append(self.levels, levels)[order]

    def bands(self) -> Array:
        """Rows (low, high) that hold every violation, in rad/s."""
        above = self.levels > PASSIVE_LIMIT
        changes = np.flatnonzero(np.diff(above))
        edges = np.where(above[changes], self.omega[changes + 1], self.omega[changes])
        if len(changes):
            found = find_root(
                lambda x: self.index.at(x) - PASSIVE_LIMIT,
                (self.omega[changes], self.omega[changes + 1]),
                tolerances={"xrtol": 1e-10},
                maxiter=int(np.clip(self.sweep.budget / len(changes) / 4, 4, 40)),
            )
            edges = np.where(np.isfinite(found.x), found.x, edges)
        edges = np.concatenate([self.omega[:1][above[:1]], edges, self.omega[-1:][above[-1:]]])
        low = np.append(edges[::2], self.unsampled[0])
        high = np.append(edges[1::2], self.unsampled[1])
        if self.limit > PASSIVE_LIMIT:
            low = np.append(low, high.max(initial=0) or self.omega[-1])
            high = np.append(high, np.inf)
        return np.column_stack(interval_union(low, high))
