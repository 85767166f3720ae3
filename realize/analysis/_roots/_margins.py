"""For which values of one delay a model is stable.

Stability can change only where roots cross the imaginary axis. One count of the roots decides each
interval between two crossings, and further counts check that no crossing was missed.
"""

import warnings
from collections.abc import Iterator
from numbers import Integral
from typing import Protocol, runtime_checkable

import numpy as np

from realize._core.checks import positive
from realize._core.text import engineering, listing
from realize.analysis._roots._blocks import Blocks
from realize.analysis._roots._characteristic import Characteristic
from realize.analysis._roots._count import count_roots
from realize.analysis._roots._crossings import Crossings, OpenLoop
from realize.analysis._roots._spectrum import BlockSpectrum, sample_limit, spectrum
from realize.analysis._roots._stability import Stability, stability, stability_of_blocks
from realize.analysis._tolerances import ROOT_NOISE
from realize.errors import AnalysisError, InputError, RealizeWarning
from realize.models import DDAE, as_ddae
from realize.models.internal import ModelLike, merged_delays

Intervals = list[tuple[float, float]]

# An irrational factor, so that a trial delay bears no relation to the others.
_UNRELATED = 2 ** (1 / 3) / 2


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
        _warn_if_shared(model, index, varied)
        if not _stability_or_error(fixed).strongly_stable or not _have_stable_chains(varied):
            _warn_if_not_strongly_stable(model)
            return []
        intervals = [(0.0, upto)]
        for block in varied:
            intervals = _intersection(intervals, _intervals_of_block(block, index, upto))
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
        _warn_if_shared(model, index, varied)
        if fixed.de_smoothing or not _have_stable_chains(varied):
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
        stacklevel=3,
    )


def _warn_if_not_strongly_stable(model: DDAE) -> None:
    verdict = stability(model)
    if verdict.stable and not verdict.strongly_stable:
        warnings.warn(
            "The model is stable at its present delays, but tiny changes of them make it unstable, "
            "so no interval is listed.",
            RealizeWarning,
            stacklevel=3,
        )


def _stability_or_error(blocks: Blocks) -> Stability:
    """The verdict on these blocks. Raises if it does not bound the abscissa at all."""
    verdict = stability_of_blocks(blocks)
    if verdict.bounds == (-np.inf, np.inf):
        raise AnalysisError(f"The stable delays cannot be listed. {verdict.reason}")
    return verdict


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
    return blocks.without_term(index), [block for block in blocks.delayed if index in block.terms]


def _have_stable_chains(blocks: list[Characteristic]) -> bool:
    return all(block.difference.is_strongly_stable for block in blocks)


def _intersection(first: Intervals, second: Intervals) -> Intervals:
    pairs = ((max(a, c), min(b, d)) for a, b in first for c, d in second)
    return [(low, high) for low, high in pairs if low < high]


def _unstable_roots(block: Characteristic, index: int, delay: float) -> int | None:
    """Their number at this delay; None if a root is on the axis or they are too many to count."""
    trial = block.with_delay(index, delay)
    return count_roots(trial, 0.0, 5 * sample_limit(trial), np.zeros(0)).number


def _ever_finer_crossings(block: Characteristic, index: int) -> Iterator[Crossings]:
    """The crossings on ever finer grids, for as long as counts of the roots contradict them."""
    loop = OpenLoop(block, index)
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
        reach = min(
            0.99 * (margin - present), 10 * _UNRELATED * max(present, 1 / (block.rate or 1))
        )
        if not _unstable_roots(block, index, present + reach):
            break
    return margin


def _intervals_of_block(block: Characteristic, index: int, upto: float) -> Intervals:
    searches = _ever_finer_crossings(block, index)
    found = (_stable_intervals(block, index, upto, crossings) for crossings in searches)
    return next(intervals for intervals in found if intervals is not None)


def _stable_intervals(
    block: Characteristic, index: int, upto: float, crossings: Crossings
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
        if number is not None and number > crossings.max_decrease:
            break
        low = crossings.after(inside, max(1, (number or 0) // 2))
    return intervals


def _has_fixed_root(block: Characteristic, index: int, found: BlockSpectrum) -> bool:
    """Whether a root on the axis stays there whatever the delay, as that of an integrator does."""
    roots = found.roots.values[np.abs(found.roots.values.real) <= found.roots.errors]
    others = (block.with_delay(index, factor * block.max_delay) for factor in (1.0, 0.377))
    return bool(
        np.all([other(1j * roots.imag).noise > ROOT_NOISE for other in others], axis=0).any()
    )
