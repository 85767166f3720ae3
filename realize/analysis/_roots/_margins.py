"""For which values of one delay a model is stable.

Stability can change only where roots cross the imaginary axis. One count of the roots decides each
interval between two crossings, and further counts check that no crossing was missed.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from numbers import Integral
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.optimize import brentq

from realize._core.arrays import Array, chunks
from realize._core.checks import positive
from realize._core.text import engineering, listing
from realize.analysis._grid import peak_slack, refine_grid, resolving_grid, subdivided
from realize.analysis._roots._characteristic import Characteristic, have_stable_chains
from realize.analysis._roots._count import count_roots, gain_bands, phase_change
from realize.analysis._roots._loop import row_space, solve_each
from realize.analysis._roots._spectrum import BlockSpectrum, sample_limit, spectrum
from realize.analysis._roots._stability import Blocks, stability, stability_of_blocks
from realize.analysis._tolerances import ROOT_NOISE, UNIT_GAIN
from realize.errors import AnalysisError, InputError, RealizeWarning
from realize.linalg.ranks import EPSILON
from realize.models import DDAE, as_ddae
from realize.models.internal import ModelLike, merged_delays

Intervals = list[tuple[float, float]]

# An irrational factor, so that a trial delay bears no relation to the others.
_UNRELATED = 2 ** (1 / 3) / 2

_TOO_MANY = (
    "Roots can reach the axis at too many frequencies to follow them all. Call stability for "
    "the delays of interest instead."
)


@runtime_checkable
class FittedDelay(Protocol):
    """One of the `delays` of a fit's result."""

    @property
    def value(self) -> float: ...
    @property
    def std(self) -> float: ...
    @property
    def kind(self) -> str: ...


def stable_delays(model: ModelLike, index: int | FittedDelay, upto: float) -> Intervals:
    """The values of one delay for which a model is stable, while the other delays stay fixed.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form
    index : Delay or int
        One of `result.delays`; or a place in `model.delays`, which also lists the delay 0 and is
        in another order. The present value of the delay does not matter.
    upto : float
        The delay runs from 0 to this, in seconds.

    Returns
    -------
    list of (float, float)
        Intervals in rising order. At an end other than 0 and `upto`, roots lie on the axis.

    Notes
    -----
    The ends are the delays at which a root crosses the axis. The roots between them are counted by
    the argument principle. Stability means strong stability here: a model that is stable only for
    exact ratios of its delays has no interval.

    Examples
    --------
    >>> from realize.models import DDAE
    >>> model = DDAE(A=[[[0, 1], [-2, 0.1]], [[0, 0], [1, 0]]], delays=[0, 1.0])
    >>> np.round(stable_delays(model, 1, 10.0), 5)
    array([[0.10017, 1.71786]])
    """
    model, upto = as_ddae(model), positive(upto, "upto")
    index = _checked_index(model, index)
    with np.errstate(all="ignore"):
        fixed, varied = _split_blocks(model, index, upto)
        verdict = stability_of_blocks(fixed)
        if verdict.bounds == (-np.inf, np.inf):
            raise AnalysisError(f"The stable delays cannot be listed. {verdict.reason}")
        if not verdict.strongly_stable or not have_stable_chains(varied):
            if stability(model).warning:
                warnings.warn(
                    "The model is stable at its present delays, but tiny changes of them make it "
                    "unstable, so no interval is listed.",
                    RealizeWarning,
                    stacklevel=2,
                )
            return []
        intervals = [(0.0, upto)]
        for block in varied:
            searches = _ever_finer_crossings(block, index)
            tries = (_stable_intervals(block, index, upto, crossings) for crossings in searches)
            own = next(found for found in tries if found is not None)
            overlaps = ((max(a, c), min(b, d)) for a, b in intervals for c, d in own)
            intervals = [(low, high) for low, high in overlaps if low < high]
            if not intervals:
                break
    return intervals


def delay_margin(model: ModelLike, index: int | FittedDelay) -> float:
    """The value at which one delay, growing from its present value, makes a stable model unstable.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form
    index : Delay or int
        One of `result.delays`, or a place in `model.delays`.

    Returns
    -------
    float
        The whole delay in seconds, not the increase; ∞ if no growth makes the model unstable.

    Raises
    ------
    AnalysisError
        If the model is not stable to begin with.

    Examples
    --------
    >>> from realize.models import DDAE
    >>> round(delay_margin(DDAE(A=[0.0, -1.0], delays=[0, 1.0]), 1), 10)
    1.5707963268
    """
    model = as_ddae(model)
    index = _checked_index(model, index)
    present, verdict = float(model.delays[index]), stability(model)
    if not verdict.stable:
        raise AnalysisError(
            f"A delay margin needs a stable model. {verdict.reason} stable_delays lists the delays "
            "for which it is stable."
        )
    with np.errstate(all="ignore"):
        scale = present or model.delays.max() or 1 / np.abs(verdict.roots).max(initial=1e-300)
        fixed, varied = _split_blocks(model, index, scale)
        if fixed.de_smoothing or not have_stable_chains(varied):
            return present
        return min((_margin_of_block(block, index, present) for block in varied), default=np.inf)


def _checked_index(model: DDAE, index: object) -> int:
    if isinstance(index, FittedDelay):
        return _index_of_fitted(model, index)
    count = len(model.delays)
    if isinstance(index, Integral) and not isinstance(index, bool) and -count <= int(index) < count:
        return int(index) % count
    listed = listing((engineering(delay, "s") for delay in model.delays), limit=6)
    raise InputError(
        f"index is {index!r}, but must be a place in model.delays, from 0 to {count - 1}, "
        f"or one of result.delays. The delays are {listed}."
    )


def _index_of_fitted(model: DDAE, delay: FittedDelay) -> int:
    """The index of the nearest delay of the model, which passivity may have moved a little."""
    in_loop = np.isin(np.arange(len(model.delays)), model.A.terms) & (model.delays > 0)
    misses = np.abs(model.delays - delay.value)
    # A dead time may equal a loop's delay, or nearly so.
    place = int(np.argmin(misses + 1e-3 * delay.value * (in_loop != (delay.kind == "loop"))))
    if not misses[place] <= 1e-2 * delay.value + 3 * delay.std:
        raise InputError(
            f"The model has no delay near {engineering(delay.value, 's')}. Pass the result that "
            "this delay belongs to, or a place in model.delays."
        )
    return place


def _split_blocks(model: DDAE, index: int, scale: float) -> tuple[Blocks, list[Characteristic]]:
    """The blocks that do not depend on the delay, and those that do."""
    delays = model.delays.copy()
    others = delays[np.setdiff1d(model.A.terms, index)]
    delays[index] = _UNRELATED * (others.max(initial=0.0) or scale)
    blocks = Blocks.of(DDAE(E=model.sparse_E, A=model.A, delays=delays))
    if blocks.shifts:
        raise AnalysisError(
            "Some equations hold only past values, and shifting them mixes the delays. Move those "
            "equations ahead yourself, or call stability for the delays of interest."
        )
    varied = [block for block in blocks.delayed if index in block.terms]
    _warn_if_shared(model, index, varied)
    fixed = [block for block in blocks.delayed if index not in block.terms]
    return replace(blocks, delayed=fixed), varied


def _warn_if_shared(model: DDAE, index: int, varied: list[Characteristic]) -> None:
    """Warn if varying this delay varies several physical ones at once."""
    delay = float(model.delays[index])
    if delay in merged_delays(model):
        cause = "stands for equal delays of several connected systems, which all vary together"
    elif delay and varied and all(block.delays_cancel for block in varied):
        cause = "cancels in the loop, as in a Smith predictor whose delay varies with the plant's"
    else:
        return
    warnings.warn(
        f"The delay {engineering(delay, 's')} {cause}. To vary one alone, give it a place of its "
        "own in model.delays: pass merge_delays=False to each series, parallel and feedback.",
        RealizeWarning,
        stacklevel=4,
    )


@dataclass(frozen=True)
class _Crossings:
    """Roots ±iω lie on the axis when the delay is `first` = arg λ / ω plus a multiple of 2π / ω."""

    omega: Array
    first: Array

    def after(self, delay: float, count: int = 1) -> float:
        """The delay by which `count` more pairs of roots have reached the axis."""
        periods = 2 * np.pi / self.omega
        turns = np.maximum(0, np.floor((delay - self.first) / periods) + 1)
        coming = np.sort(self.first + (turns + np.arange(count)[:, None]) * periods, axis=None)
        return float(coming[count - 1]) if len(coming) else np.inf

    def count_until(self, delay: float) -> int:
        """How many pairs of roots have reached the axis by this delay."""
        return int(np.maximum(0, np.ceil((delay - self.first) * self.omega / (2 * np.pi))).sum())


class _OpenLoop:
    """The block cut open at one delay τ. It has the root iω where an eigenvalue is e^(iωτ)."""

    def __init__(self, block: Characteristic, term: int) -> None:
        self.block, self.rest = block, block.restricted(block.terms != term)
        varied = block.A[block.terms == term]
        self.R = row_space(varied)
        self.L = varied[0] @ self.R.T

    def eigenvalues(self, omega: Array) -> Array:
        """The eigenvalues λ of the loop at iω, with shape (len(omega), signals), largest first."""
        values = np.empty((len(omega), len(self.R)), dtype=complex)
        for part in chunks(len(omega), self.block.size**2):
            loops = self.R @ solve_each(self.rest.matrices(1j * omega[part]), self.L[None])
            values[part] = np.linalg.eigvals(np.nan_to_num(loops, posinf=1e150, neginf=-1e150))
        return np.take_along_axis(values, np.argsort(-np.abs(values), axis=1), axis=1)

    def levels(self, omega: Array) -> Array:
        """(|λ| − 1) / (|λ| + 1), which is smooth and bounded, and zero at a crossing."""
        return 1 - 2 / (1 + np.abs(self.eigenvalues(omega)))

    def crossings(self, fineness: int) -> _Crossings:
        """The zeros of the levels, from a grid that starts `fineness` times as fine as usual."""

        def level_at(omega: float, branch: int) -> float:
            return float(self.levels(np.array([omega]))[0, branch])

        zero = partial(brentq, xtol=1e-300, rtol=4 * EPSILON, maxiter=400)
        omega = subdivided(self._initial_grid, fineness)
        levels = self.levels(omega)
        # Refine the grid until no level can turn back unseen.
        for _ in range(60):
            unsure = np.zeros(len(omega) - 1, dtype=bool)
            for level in (*levels.T, *-levels.T):
                highest, slack = np.maximum(level[:-1], level[1:]), peak_slack(omega, level)
                unsure |= (highest < -UNIT_GAIN) & (highest + 2 * slack > 0)
            unsure &= np.diff(omega) > 1e-13 * omega[1:]
            if not unsure.any():
                break
            omega, levels = refine_grid(omega, levels, self.levels, unsure, 3)
        found: list[tuple[float, int]] = []
        for branch, level in enumerate(levels.T):
            clear = np.flatnonzero(np.abs(level) > UNIT_GAIN)
            for left, right in pairwise(clear):
                if level[left] * level[right] < 0:
                    found.append((zero(level_at, omega[left], omega[right], args=branch), branch))
                elif right > left + 1:
                    # The roots touch the axis and turn back.
                    found.append((omega[left + np.abs(level[left:right]).argmin()], branch))
        found.sort()
        omega = np.array([frequency for frequency, _ in found])
        # Eigenvalues of equal modulus can swap places, so those are read at one frequency.
        starts = np.diff(omega, prepend=0) > 1e-13 * omega
        omega = omega[starts][np.cumsum(starts) - 1]
        values = self.eigenvalues(omega)[np.arange(len(found)), [branch for _, branch in found]]
        phases = np.mod(np.angle(values), 2 * np.pi)
        phases[(phases < 1e-13) | (phases > 2 * np.pi - 1e-13)] = 0
        return _Crossings(omega, phases / omega)

    @cached_property
    def _initial_grid(self) -> Array:
        """Frequencies up to the block's cutoff that resolve the open loop's poles and delays."""
        block, rest = self.block, self.rest
        top, limit = 1.1 * block.cutoff(0.0), 20 * sample_limit(block)
        if top == 0:
            return np.array([0.0, 1 / block.max_delay])
        if not np.isfinite(top):
            raise AnalysisError(_TOO_MANY)
        omega = resolving_grid(block.loop.poles, top)
        omega = np.union1d(omega, omega[1] * 8.0 ** -np.arange(8))
        if not len(rest.delays):
            return omega
        step = rest.step(0.0) / 2
        if top / step < 2000:
            omega = np.union1d(omega, np.arange(0, top, step))
            low_gain = np.zeros(len(omega) - 1, dtype=bool)
        else:
            bands = gain_bands(block, 0.0, limit)
            if bands is None or bands.steps(step).sum() > limit:
                raise AnalysisError(_TOO_MANY)
            omega, low_gain = bands.resolved(step, omega)
        # The roots of the open loop are poles of its eigenvalues.
        return np.union1d(omega, phase_change(rest, 0.0, omega[1:], limit, low_gain[1:])[1].imag)


def _unstable_roots(block: Characteristic, index: int, delay: float) -> int | None:
    """Their number at this delay; None if a root is on the axis or they are too many to count."""
    trial = block.with_delay(index, delay)
    return count_roots(trial, 0.0, 5 * sample_limit(trial), np.zeros(0)).number


def _ever_finer_crossings(block: Characteristic, index: int) -> Iterator[_Crossings]:
    """The crossings on ever finer grids, for as long as counts of the roots contradict them."""
    loop = _OpenLoop(block, index)
    for fineness in (1, 4, 16):
        yield loop.crossings(fineness)
    raise AnalysisError(
        "The crossings of the axis that were found do not match the counts of unstable roots. "
        "Call stability for the delays of interest instead."
    )


def _margin_of_block(block: Characteristic, index: int, present: float) -> float:
    """The first crossing after the present delay, checked by a count just before it."""
    for crossings in _ever_finer_crossings(block, index):
        margin = crossings.after(present)
        reach = 10 * _UNRELATED * max(present, 1 / (block.rate or 1))
        if not _unstable_roots(block, index, present + min(0.99 * (margin - present), reach)):
            break
    return margin


def _stable_intervals(
    block: Characteristic, index: int, upto: float, crossings: _Crossings
) -> Intervals | None:
    """The intervals between crossings that are stable; None if a crossing was missed."""
    intervals: Intervals = []
    low, last = 0.0, None
    while low < upto:
        high = min(upto, crossings.after(low * (1 + 1e-11)))
        # In a long interval, a count near its start is the cheap one.
        inside = min(low + (high - low) / 2, 1.5 * low + 10 / (block.rate or 1 / block.max_delay))
        number, crossed = _unstable_roots(block, index, inside), crossings.count_until(inside)
        if number is None:
            verdict = spectrum(block.with_delay(index, inside))
            if verdict.low <= 0 and _has_fixed_root(block, index, verdict):
                return []
            number = 0 if verdict.high < 0 else None
        elif last is not None and abs(number - last[0]) > 2 * (crossed - last[1]):
            return None
        else:
            last = number, crossed
        if number == 0:
            if _unstable_roots(block, index, low + 0.97 * (high - low)):
                return None
            intervals.append((low, high))
        # Each frequency at which roots return is matched by a higher one at which they leave, so
        # however far the delay grows, their number falls by at most two for each frequency.
        if number is not None and number > 2 * len(crossings.omega):
            break
        low = crossings.after(inside, max(1, (number or 0) // 2))
    return intervals


def _has_fixed_root(block: Characteristic, index: int, found: BlockSpectrum) -> bool:
    """Whether a root on the axis stays there whatever the delay, as that of an integrator does."""
    roots = found.roots.values[np.abs(found.roots.values.real) <= found.roots.errors]
    others = (block.with_delay(index, factor * block.max_delay) for factor in (1.0, 0.377))
    first, second = (other(1j * roots.imag).noise > ROOT_NOISE for other in others)
    return bool((first & second).any())
