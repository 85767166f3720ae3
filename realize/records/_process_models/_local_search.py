"""Local search for the process model of one output: its paths, its start and its drift."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from realize._core.arrays import Array
from realize.records._nuisance import Nuisance, autocorrelation
from realize.records._policy import FREE, NO_DELAY, POLICY, Bounds, Effort, RecordOptions
from realize.records._process_models._dead_time_scan import DeadTimeScan, gain_path, template_paths
from realize.records._process_models._output_error import (
    ProcessFit,
    clip_rates,
    process_candidate,
    try_process_fit,
)
from realize.records._process_models._path import Path
from realize.records._selection import Choice, score

logger = logging.getLogger(__name__)

# The place for a path: its input, and the bounds of its delay.
Slot: TypeAlias = tuple[int, Bounds]


class Trial(NamedTuple):
    """A model to be fitted. The screening refines the paths numbered in `changed`, or else all."""

    nuisance: Nuisance
    paths: Sequence[Path]
    changed: Sequence[int] | None = None


@dataclass(frozen=True)
class ProcessSearch:
    """A greedy search that records in `choice` what it weighs.

    `required` has a slot for each path, if the user prescribed the delays. Without `may_grow`, a
    dead time that is dropped cannot leave a lag in its place.
    """

    options: RecordOptions
    choice: Choice
    required: tuple[Slot, ...] | None = None
    may_grow: bool = True
    may_drift: bool = True
    most_parameters: float = np.inf

    @property
    def delay_is_optional(self) -> bool:
        options = self.options
        return options.structure in ("auto", "paths", "dead_time") and options.delays is None

    def score(self, fit: ProcessFit) -> float:
        return score(process_candidate(fit), self.options)

    def run(self, nuisance: Nuisance) -> ProcessFit:
        """The best model that the search reaches from one with no path."""
        best = ProcessFit(nuisance, [])
        steps = [[slot] for slot in self.required] if self.required else [self._open_slots(best)]
        for slots in steps:
            trials = (t for base in _first_bases(best) for t in self._new_paths(base, slots))
            best = self._best_trial(trials, best) or best
        if len(nuisance.data.usable_inputs) == 1:
            return self.improve(best)
        # A drift would stand in for any path that is still missing, so it comes last.
        driftless = replace(self, may_drift=False)
        starts = filter(None, [best, self._joint_start(nuisance)])
        return self.improve(min(map(driftless.improve, starts), key=self.score))

    def improve(self, best: ProcessFit) -> ProcessFit:
        """Take the best of each group of neighbours in turn, until no group holds a better one."""
        idle, group = 0, 0
        for _ in range(POLICY.rounds * (len(best.data.usable_inputs) + 2)):
            groups = len(best.paths) + 2
            if idle >= groups:
                break
            group %= groups
            if group == 0:
                trials = self._nuisance_changes(best)
            elif group == 1:
                trials = self._new_paths(best, self._open_slots(best))
            else:
                trials = self._path_changes(best, group - 2)
            to_beat = self.score(best)
            rival = self._best_trial(trials, best, to_beat)
            if rival is not None and (gain := to_beat - self.score(rival)) > POLICY.least_chi2_gain:
                best, idle = rival, 0
                logger.debug("Gained %.1f: %s", gain, process_candidate(best))
                self.options.report_progress("dead_time", best.parameter_count, best.error)
            else:
                idle += 1
            group += 1
        return best

    def converge(self, fit: ProcessFit, effort: Effort = POLICY.finalist_refinement) -> ProcessFit:
        """Refine all paths in turn with the noise model."""
        is_weighted = self.options.weight != "absolute"
        for _ in range(POLICY.reweightings):
            before, noise = self.score(fit), fit.noise if is_weighted else None
            nuisance = fit.nuisance.for_dead_times(path.delay for path in fit.paths)
            fit = try_process_fit(replace(nuisance, noise=noise), fit.paths) or fit
            fit = fit.refine(effort, stable=self.options.stable)
            if self.score(fit) > before - POLICY.reweighting_gain * effort.gain:
                break
        return fit

    def drop_insignificant_delay(self, fit: ProcessFit) -> ProcessFit | None:
        """The best model without the least significant dead time; None if all must stay."""
        if not self.delay_is_optional:
            return None
        ratios = {}
        for k, path in enumerate(fit.paths):
            # A jump is late by a whole sample or not at all, unless a fast lag can say the same.
            std = fit.delay_std(k)
            if std and (path.zeros < path.order or (path.order and path.delay < std)):
                ratios[k] = path.delay / std
        if min(ratios.values(), default=np.inf) >= POLICY.dead_time_sigmas:
            return None
        k = min(ratios, key=ratios.__getitem__)
        trials = [
            _with_path(fit.nuisance, fit.paths, k, new)
            for new in _undelayed_paths(fit.paths[k])
            if new.order == fit.paths[k].order or self.may_grow
        ]
        return self._best_trial([*trials, *_mergers(fit, k)], fit)

    def _open_slots(self, best: ProcessFit) -> list[Slot]:
        if self.required is not None:
            return []
        structure = self.options.structure
        bounds = NO_DELAY if structure == "rational" or self.options.delays == () else FREE
        most = POLICY.most_paths if structure in ("auto", "paths") and bounds == FREE else 1
        used = Counter(path.input for path in best.paths)
        return [(int(j), bounds) for j in best.data.usable_inputs if used[int(j)] < most]

    def _joint_start(self, nuisance: Nuisance) -> ProcessFit | None:
        """Two lags on each input. Slow inputs are correlated, so that one alone is a poor guide."""
        data = nuisance.data
        slots = self.required or self._open_slots(ProcessFit(nuisance, []))
        if len({column for column, _ in slots}) < 2 or not data.has_few_changes.any():
            return None
        gains = [gain_path(data, *slot) for slot in slots]
        paths = [p.with_poles(-p.slow_rate * np.array(POLICY.joint_start_poles)) for p in gains]
        fit = ProcessFit(nuisance, paths)
        return self.converge(fit.refine(POLICY.joint_start_refinement, stable=self.options.stable))

    def _nuisance_changes(self, best: ProcessFit) -> Iterator[Trial]:
        """Another start; and a drift added or removed, also in exchange for a slow pole."""
        nuisance, starts = best.nuisance, best.data.possible_starts
        for start in starts:
            if start != nuisance.start:
                yield Trial(replace(nuisance, start=start), best.paths)
        if self.may_drift or nuisance.drifting:
            toggled = replace(nuisance, drifting=not nuisance.drifting)
            for start in starts if toggled.drifting else [nuisance.start]:
                yield Trial(replace(toggled, start=start), best.paths)
            for k, path in enumerate(best.paths):
                for new in _paths_without_slow_pole(path, best.data.duration):
                    yield _with_path(toggled, best.paths, k, new)

    def _new_paths(
        self, base: ProcessFit, slots: list[Slot], template: Path | None = None
    ) -> Iterator[Trial]:
        """`base` with each path that the scan proposes, from its own templates and this one."""
        if not slots:
            return
        scan = DeadTimeScan(base)
        for column, bounds in slots:
            templates = list(template_paths(base.data, column, bounds))
            if template is not None:
                templates.append(replace(template, bounds=bounds))
            for path in scan.proposals(templates):
                if path.bounds == bounds or self.delay_is_optional:
                    yield Trial(base.nuisance, [*base.paths, path], [len(base.paths)])

    def _path_changes(self, best: ProcessFit, k: int) -> Iterator[Trial]:
        """Path `k` replaced by a neighbour, removed, merged with another, or proposed anew."""
        nuisance, data, path = best.nuisance, best.data, best.paths[k]
        neighbours = [*_smaller_paths(path), *_larger_paths(path, data.dt, data.duration)]
        neighbours += _resonant_paths(path, best)
        # The cost has a kink at each whole sample of the delay.
        for shift in (-data.dt, data.dt) if path.has_free_delay else ():
            neighbours.append(path.with_poles(path.poles, delay=path.delay + shift))
        if self.delay_is_optional and path.has_free_delay:
            neighbours += _undelayed_paths(path)
        elif self.delay_is_optional:
            neighbours += _delayed_paths(path, data.dt)
        for new in neighbours:
            yield _with_path(nuisance, best.paths, k, new)
        others = [*best.paths[:k], *best.paths[k + 1 :]]
        if self.required is None:
            yield Trial(nuisance, others)
            yield from _mergers(best, k)
        slot = (path.input, FREE if self.delay_is_optional else path.bounds)
        for trial in self._new_paths(ProcessFit(nuisance, others, reuse=best), [slot], path):
            yield _with_path(nuisance, best.paths, k, trial.paths[-1])

    def _best_trial(
        self, trials: Iterable[Trial], leader: ProcessFit, to_beat: float = np.inf
    ) -> ProcessFit | None:
        """Screen all trials with a few steps, refine the finalists in full, and take the best."""
        fits = filter(None, self._first_fits(trials, leader))
        screened = [fit.refine(POLICY.screening, stable=self.options.stable) for fit in fits]
        fixed, per_sample = POLICY.finalist_margin
        limit, finalists = to_beat + fixed + per_sample * leader.nuisance.count, []
        for rank, fit in enumerate(sorted(screened, key=self.score)):
            obstacle: str | None = "It dropped out at the screening, before a full refinement."
            if rank < POLICY.finalists and self.score(fit) < limit:
                fit, obstacle = self.converge(fit), None
                if self.required or not _has_close_echo(fit):
                    finalists.append(fit)
                else:
                    obstacle = "Two of its paths are too close in time to be an echo."
            if len(fit.paths) >= len(self.required or ()):
                self.choice.add(process_candidate(fit), obstacle)
        return min(finalists, key=self.score, default=None)

    def _first_fits(
        self, trials: Iterable[Trial], leader: ProcessFit
    ) -> Iterator[ProcessFit | None]:
        """The linear fit of each trial that is not too large; None for one that overflows."""
        for nuisance, paths, changed in trials:
            most = min(nuisance.count / POLICY.samples_per_parameter, self.most_parameters)
            if sum(path.parameter_count for path in paths) > most:
                continue
            paths = list(paths)
            for k in changed or ():
                rates = clip_rates(paths[k].rates, nuisance.data, stable=self.options.stable)
                paths[k] = replace(paths[k], rates=rates)
            nuisance = nuisance.for_dead_times(path.delay for path in paths)
            yield try_process_fit(nuisance, paths, changed, leader)
            integrates = any(paths[k].integrating for k in changed or ())
            if integrates and not (nuisance.drifting or any(p.integrating for p in leader.paths)):
                # An integrator drifts unless the first input sample is its point of balance.
                yield try_process_fit(replace(nuisance, drifting=True), paths, changed)


def _first_bases(fit: ProcessFit) -> Iterator[ProcessFit]:
    """The fits to scan from. Before any path is known, neither are the noise and the start."""
    if fit.paths:
        yield fit
        return
    nuisance, data = fit.nuisance, fit.data
    # From rest, a dead time as long as the wait for a single step would mimic that step.
    is_single_step = data.begins_flat[nuisance.output] and data.input_changes.max() < 2
    for start in data.possible_starts[: 1 if is_single_step else 2]:
        if start != "free":
            yield ProcessFit(replace(nuisance, start=start), [])
            yield ProcessFit(replace(nuisance, start=start, noise=fit.noise), [])
    if autocorrelation(fit.noise) == 1 and data.input_varies.any():
        yield ProcessFit(replace(nuisance, noise=fit.noise, drifting=True), [])


def _with_path(nuisance: Nuisance, paths: Sequence[Path], k: int, new: Path) -> Trial:
    return Trial(nuisance, [*paths[:k], new, *paths[k + 1 :]], [k])


def _mergers(fit: ProcessFit, k: int) -> Iterator[Trial]:
    """The poles of path `k` added to each earlier path from the same input."""
    path = fit.paths[k]
    for earlier in fit.paths:
        order = earlier.order + path.order
        is_earlier = earlier is not path and earlier.delay <= path.delay
        if is_earlier and earlier.input == path.input and order <= POLICY.most_path_states:
            rest = [other for other in fit.paths if other not in (path, earlier)]
            zeros = order - min(earlier.order - earlier.zeros, path.order - path.zeros)
            poles = [*earlier.poles, *path.poles]
            integrating = earlier.integrating or path.integrating
            # The lag between the two may have stood in for a zero.
            for count in {zeros, min(zeros + 1, order)}:
                new = earlier.with_poles(poles, zeros=count, integrating=integrating)
                yield Trial(fit.nuisance, [*rest, new], [len(rest)])


def _has_close_echo(fit: ProcessFit) -> bool:
    least, pairs = POLICY.shortest_echo * fit.data.dt, combinations(fit.paths, 2)
    return any(a.input == b.input and abs(a.delay - b.delay) < least for a, b in pairs)


def _remove_pole(poles: Array, pole: complex) -> tuple[Array, int, float]:
    """The poles but this one and its conjugate, the number removed, and the lag that they had."""
    gone = [int(np.argmin(np.abs(poles - each))) for each in {pole, pole.conjugate()}]
    return np.delete(poles, gone), len(gone), len(gone) * abs((1 / pole).real)


def _smaller_paths(path: Path) -> Iterator[Path]:
    """With a zero or a pole less. The fastest pole leaves its lag to the delay, if there is one."""
    poles = path.poles
    if path.zeros:
        yield replace(path, zeros=path.zeros - 1)
    sizes, picks = np.unique(np.abs(poles)), list(POLICY.removable_poles)
    for size in sizes if len(sizes) <= len(picks) else sizes[picks]:
        pole = poles[np.abs(poles) == size][0]
        rest, removed, lag = _remove_pole(poles, pole)
        lag = lag if size == sizes[-1] else 0.0
        yield path.with_poles(rest, delay=path.delay + lag)
        if path.zeros:
            yield path.with_poles(rest, zeros=path.zeros - removed)
        if pole.imag:
            yield path.with_poles([*rest, -size], delay=path.delay + lag / 2, zeros=path.zeros - 1)
        elif size == sizes[0] and not path.integrating:
            yield path.with_poles(rest, integrating=True)
    if path.integrating:
        yield path.with_poles(poles, integrating=False, zeros=path.zeros - 1)


def _paths_without_slow_pole(path: Path, duration: float) -> Iterator[Path]:
    """Without a real pole that does little within the record, and may stand in for a drift."""
    poles = path.poles
    slow = np.flatnonzero((np.abs(poles) * duration < POLICY.drift_like_pole) & (poles.imag == 0))
    if slow.size and path.order > 1:
        for zeros in {path.zeros, max(path.zeros - 1, 0)}:
            yield path.with_poles(np.delete(poles, slow[0]), zeros=zeros)


def _larger_paths(path: Path, dt: float, duration: float) -> Iterator[Path]:
    """With a further zero, real pole or integrator, or a zero and one of the others."""
    poles = path.poles
    rates = np.abs(poles) if len(poles) else np.array([POLICY.first_pole / duration])
    if path.zeros < path.order:
        yield replace(path, zeros=path.zeros + 1)
        # A zero in the right half plane looks like dead time.
        samples, share = POLICY.inverse_response_delay
        if path.delay > samples * dt and path.has_free_delay:
            yield path.with_poles(poles, zeros=path.zeros + 1, delay=share * path.delay)
    if path.integrating:
        yield path.with_poles([*poles, -1 / duration], integrating=False)
    if path.order >= POLICY.most_path_states:
        return
    from_dead_time = POLICY.lag_from_dead_time * max(path.delay, dt)
    for lag in {from_dead_time, POLICY.lag_from_fastest / rates.max()}:
        yield path.with_poles([*poles, -1 / lag], delay=path.delay - lag)
    for rate in (np.sqrt(rates.min() / duration), POLICY.fast_pole * rates.max()):
        yield path.with_poles([*poles, -rate], zeros=path.zeros + 1)
    if not path.integrating:
        yield path.with_poles(poles, integrating=True, zeros=path.zeros + 1)


def _resonant_paths(path: Path, fit: ProcessFit) -> Iterator[Path]:
    """With a further pair of poles at one of the highest peaks of the residual's spectrum."""
    if path.order + 2 > POLICY.most_path_states:
        return
    data = fit.data
    longest = max(range(len(data.segments)), key=lambda k: len(data.segments[k].at))
    residual = (fit.residual * fit.nuisance.kept)[data.spans[longest]]
    power = uniform_filter1d(np.abs(fft.rfft(residual)) ** 2, POLICY.resonance_smoothing)
    spacing = 2 * np.pi / (len(residual) * data.segments[longest].dt)
    prominence = POLICY.resonance_prominence * np.median(power)
    peaks, details = find_peaks(power, prominence=prominence, width=0)
    for k in np.argsort(-details["prominences"])[: POLICY.resonances]:
        decay = min(max(details["widths"][k] / POLICY.resonance_width, 1), peaks[k])
        pole = spacing * (1j * peaks[k] - decay)
        for zeros in {path.zeros + 2, max(path.order + 1, path.zeros + 2)}:
            yield path.with_poles([*path.poles, pole, pole.conjugate()], zeros=zeros)


def _undelayed_paths(path: Path) -> Iterator[Path]:
    """Without the dead time, and with a lag in its place."""
    yield replace(path, delay=0.0, bounds=NO_DELAY)
    if path.delay and path.order < POLICY.most_path_states:
        yield path.with_poles([*path.poles, -1 / path.delay], bounds=NO_DELAY)


def _delayed_paths(path: Path, dt: float) -> Iterator[Path]:
    """With a new dead time: a short one, or one that replaces its own Padé approximant."""
    yield replace(path, delay=POLICY.new_dead_time * dt, bounds=FREE)
    if len(poles := path.poles):
        rest, removed, lag = _remove_pole(poles, poles[poles.real.argmin()])
        yield path.with_poles(rest, delay=lag, bounds=FREE)
        if path.zeros:
            yield path.with_poles(rest, delay=2 * lag, zeros=path.zeros - removed, bounds=FREE)
