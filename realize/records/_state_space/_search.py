"""The search for a state-space model: from a start to a refined, stable fit of the records."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import find_peaks

from realize.analysis import stability
from realize.errors import RealizeError
from realize.fitting import Delay, FitResult
from realize.fitting import fit as fit_response
from realize.measurements import FrequencyResponse
from realize.models import DDAE, StructuredModel
from realize.records._nuisance import Nuisance
from realize.records._policy import FREE, POLICY, Bounds, Effort, RecordOptions
from realize.records._preparation import InputSignal, PreparedRecords, Start
from realize.records._process_models._dead_time_scan import DeadTimeScan
from realize.records._process_models._output_error import ProcessFit
from realize.records._process_models._path import Path
from realize.records._result import FittedModel
from realize.records._selection import Choice, score
from realize.records._state_space._model import StateSpaceModel, model_from_ddae, model_from_result
from realize.records._state_space._output_error import (
    StateSpaceFit,
    assemble_state_space_model,
    grids_for,
)

logger = logging.getLogger(__name__)


def first_nuisances(data: PreparedRecords, options: RecordOptions) -> list[Nuisance]:
    """For each output, what is assumed before there is a model."""
    precision = min(POLICY.precision, POLICY.precision_per_tol * (options.tol or 1))
    start = data.possible_starts[0]
    return [Nuisance(data, i, start, precision=precision) for i in range(len(data.y))]


@dataclass(frozen=True)
class StateSpaceSearch:
    """A search that records in `choice` the models that it gives up.

    `nuisances` and `rival_error` are those of the best process model. Without one, the error is ∞.
    """

    options: RecordOptions
    choice: Choice
    nuisances: Sequence[Nuisance]
    rival_error: float

    def score(self, fit: StateSpaceFit) -> float:
        return score(fit.candidate, self.options)

    def fit_response(self, response: FrequencyResponse) -> FitResult:
        """The fit to the estimated response, which starts the search."""
        options = self.options
        floor = POLICY.response_floor * np.sqrt(np.mean(np.abs(response.values) ** 2, axis=0))
        errors = np.hypot(np.asarray(response.uncertainty), floor)
        return fit_response(
            FrequencyResponse(response.values, omega=response.omega, uncertainty=errors),
            options.structure,
            order=options.order,
            delays=options.delays if isinstance(options.structure, str) else None,
            stable=options.stable,
            progress=options.report_progress,
            method=options.method,
        )

    def from_result(self, result: FitResult) -> StateSpaceFit | None:
        """The model of a fit to the response, refined on the records. None if it could not win."""
        if result.model.size > POLICY.most_states and np.isfinite(self.rival_error):
            logger.info("The fit of the response is too large to refine: %r", result)
            return None
        if (fit := self._first_fit(model_from_result(result, self.options.delays))) is None:
            return None
        if any(delay.kind == "loop" for delay in result.delays):
            return self._grow_loop(fit)
        factor, least = POLICY.hopeless_error
        if fit.error > max(factor * self.rival_error, least):
            reason = f"Its error starts at over {factor} times that of the process model."
            self.choice.reject(fit.candidate, reason)
            return None
        return self.converge(fit)

    def from_recycle_scan(self, dead_time: float) -> StateSpaceFit | None:
        """The best loop that the record itself suggests, behind about this `dead_time`."""
        starts = [
            fit
            for bounds in self.options.loop_bounds(has_dead_time=dead_time > 0)
            for model in _propose_loops(self.nuisances[0], dead_time, bounds)
            if (fit := self._first_fit(model)) is not None
        ]
        finalists = sorted(starts, key=self.score)[: POLICY.loop_finalists]
        ends = [self._refine_stably(fit, POLICY.loop_screening) for fit in finalists]
        if not (allowed := [fit for fit in ends if self._is_allowed(fit.model)]):
            return None
        best = min(allowed, key=self.score)
        if best.error > (factor := POLICY.hopeless_loop_error) * self.rival_error:
            reason = f"Its error is over {factor} times that of a simple process model."
        else:
            best = self._grow_loop(best)
            if self.options.order in (None, best.model.order):
                return best
            reason = f"It does not reach order={self.options.order}."
        self.choice.reject(best.candidate, reason)
        return None

    def converge(
        self, fit: StateSpaceFit, effort: Effort = POLICY.state_space_refinement
    ) -> StateSpaceFit:
        """Refine in turn with the noise model, as far as the model stays stable."""
        if fit.model.size > POLICY.most_states:
            return fit
        least, per_sample = POLICY.state_space_reweighting_gain
        for _ in range(POLICY.state_space_reweightings):
            before = self.score(fit)
            if self.options.weight != "absolute":
                pairs = zip(fit.nuisances, fit.noise, strict=True)
                fit = fit.with_nuisances([replace(each, noise=noise) for each, noise in pairs])
            fit = self._refine_stably(fit, effort)
            logger.debug("Refined: %s", fit.candidate)
            self.options.report_progress(fit.model.structure, fit.model.parameter_count, fit.error)
            if self.score(fit) > before - max(least, per_sample * len(fit.innovations)):
                break
        return fit

    def finish(self, fit: StateSpaceFit, data: PreparedRecords) -> FittedModel:
        """The model in the user's terms, refined on all of `data` if `fit` saw only an excerpt."""
        if fit.data is not data:
            fit = StateSpaceFit(fit.model, [replace(each, data=data) for each in fit.nuisances])
            fit = self.converge(fit, POLICY.final_state_space_refinement)
        return assemble_state_space_model(fit)

    def _refine_stably(self, start: StateSpaceFit, effort: Effort) -> StateSpaceFit:
        """Refine, and go back towards `start` until the model is allowed."""
        end = start.refine(effort)
        for share in POLICY.stable_steps:
            x = start.model.x + share * (end.model.x - start.model.x)
            fit = end if share == 1 else start.try_parameters(x)
            if fit is not None and fit.objective <= start.objective and self._is_allowed(fit.model):
                return fit
        return start

    def _is_allowed(self, model: StateSpaceModel) -> bool:
        """Whether the model is strongly stable, or need not be, or has no form to analyse."""
        system = model.to_model()
        if not self.options.stable or (isinstance(system, StructuredModel) and not system.is_ddae):
            return True
        try:
            return stability(system).strongly_stable
        except RealizeError:
            return False

    @property
    def _starts(self) -> list[Start]:
        """The starts to try. An unknown past could mimic the whole response to a few steps."""
        data = self.nuisances[0].data
        excluded = ("free", "running") if data.has_few_changes.all() else ("free",)
        return [start for start in data.possible_starts if start not in excluded]

    def _first_fit(self, model: StateSpaceModel) -> StateSpaceFit | None:
        """The unweighted fit with the start that suits the model best; None if all overflow."""
        grids, fits = grids_for(model, self.nuisances[0].data), []
        for start in self._starts:
            nuisances = [replace(n, start=start, skipped=0.0, noise=None) for n in self.nuisances]
            with np.errstate(all="ignore"):
                fit = StateSpaceFit(model, nuisances, grids)
            if np.isfinite(fit.objective):
                is_small = model.size <= POLICY.start_refinement_states
                fits.append(fit.refine(POLICY.start_refinement) if is_small else fit)
        return self._best_start(fits) if fits else None

    def _best_start(self, fits: list[StateSpaceFit]) -> StateSpaceFit:
        """The best fit, but one with a known past if its error is small and near the least.

        An unknown past also hides a small error of the model, which more states would remove.
        """
        factor, small = POLICY.known_start_error
        enough = min(factor * min(fit.error for fit in fits), small)
        known = [fit for fit in fits if fit.start != "running" and fit.error < enough]
        return min(known or fits, key=self.score)

    def _revise_nuisances(self, fit: StateSpaceFit) -> StateSpaceFit:
        """Choose the start and the drift anew, since a rougher model chose them."""
        drifting = fit.nuisances[0].drifting
        variants = [[replace(each, drifting=not drifting) for each in fit.nuisances]]
        for start in self._starts:
            if start != fit.start:
                variants.append([replace(each, start=start) for each in fit.nuisances])
        rivals = [fit.with_nuisances(each).refine(POLICY.start_refinement) for each in variants]
        if not drifting and rivals[0].error > POLICY.drift_error * fit.error:
            del rivals[0]
        best = self._best_start([fit, *rivals])
        return self.converge(best) if best is not fit and self._is_allowed(best.model) else fit

    def _grow_loop(self, fit: StateSpaceFit) -> StateSpaceFit:
        """Refine a model with a loop, and add states while they improve the score."""
        options, best = self.options, self._revise_nuisances(self.converge(fit))
        while best.model.delay_sums is not None and best.model.order < (options.order or np.inf):
            larger = self._add_state(best)
            if larger is None or self.score(larger) > self.score(best):
                break
            best, before = self._revise_nuisances(larger), best.error
            gains_little = POLICY.good_loop_gain * before < best.error < POLICY.good_loop_error
            if gains_little and not (options.tol or options.order):
                break
        return best

    def _add_state(self, fit: StateSpaceFit) -> StateSpaceFit | None:
        """A better fit with a copy of a state that has delayed feedback, if there is one."""
        model = fit.model
        enough = self.options.tol or POLICY.exact_margin * fit.nuisances[0].precision
        is_promising = enough <= fit.error <= POLICY.growth_error * self.rival_error
        if model.size >= POLICY.most_loop_states or not is_promising:
            return None
        # Such a state has a derivative, a decay and a delayed term on the diagonal.
        diagonal = np.einsum("kii->ki", model.matrices[:, : model.size, : model.size])
        states = np.flatnonzero((np.count_nonzero(diagonal, axis=0) >= 3) & (diagonal[-1] != 0))
        copies = (
            fit.try_model(model.with_copied_state(state, speed))
            for state in states[: POLICY.copied_states]
            for speed in POLICY.copy_speeds
        )
        # Until the output sees a new state, the cost has no gradient in its poles.
        starts = [each.refit_output_matrices() for each in copies if each is not None]
        for start in sorted(starts, key=lambda each: each.objective)[: POLICY.loop_finalists]:
            end = self._refine_stably(start, POLICY.growth_refinement)
            if self.score(end) < self.score(fit) and self._is_allowed(end.model):
                return self.converge(end)
        return None


def _propose_loops(
    nuisance: Nuisance, dead_time: float, bounds: tuple[Bounds, Bounds]
) -> Iterator[StateSpaceModel]:
    """The recycle scan: first-order loops from one input to one output, within `bounds` on θ and τ.

    For ẋ = −a x + b x(t − τ) + c u(t − θ), the output is a lag of its own past plus the same lag of
    the input. That is a linear regression for each a, which the dead-time scan solves for all τ at
    once. An estimated frequency response would often smooth the ripple of a long loop away.
    """
    nuisance, found = _with_output_as_input(nuisance), []
    data, dead_time = nuisance.data, float(np.clip(dead_time, *bounds[0]))
    for rate in data.rate_grid(*POLICY.recycle_lags):
        forward = Path(0, np.array([rate]), 1 / data.duration, delay=dead_time)
        base, recycle = ProcessFit(nuisance, [forward]), replace(forward, input=1, bounds=FREE)
        scan = DeadTimeScan(base)
        gains = scan.gains(recycle, delays := scan.delays(bounds[1]))
        # The last few samples always predict the next, so only a peak further back is a loop.
        peaks = find_peaks(gains)[0].tolist()
        if not peaks and bounds[1] != FREE:
            peaks = [gains.argmax()]
        for k in peaks:
            # A loop also shows at each multiple of its delay, so the shortest is preferred.
            cost = (base.objective - gains[k]) * (1 + delays[k] / data.duration)
            found.append((cost, forward, replace(recycle, delay=delays[k])))
    taken: list[float] = []
    for _, forward, recycle in sorted(found, key=lambda each: each[0]):
        is_new = all(abs(recycle.delay - t) > POLICY.recycle_separation * t for t in taken)
        if is_new and len(taken) < POLICY.recycle_picks:
            taken.append(recycle.delay)
            yield _loop_model(ProcessFit(nuisance, [forward, recycle]), bounds)


def _with_output_as_input(nuisance: Nuisance) -> Nuisance:
    """For the most finely sampled segment alone, with the output as a second input."""
    data = nuisance.data
    segment = min(data.segments, key=lambda each: (round(each.dt / data.dt), -len(each.at)))
    y, record = segment.y[:, 0], data.records[segment.record]
    is_steady = nuisance.start in ("steady", "rest") and not segment.resumed
    past = y - (y[0] if is_steady else y.mean())
    slopes = np.append(np.diff(past) / np.diff(segment.t), 0) * segment.dt
    output = InputSignal(segment.at, np.column_stack([past, slopes]), segment.dt)
    inputs = segment.input(0, nuisance.start), output
    segment = replace(segment, record=0, inputs=inputs, resumed=False)
    data = replace(data, records=[record], segments=(segment,))
    return Nuisance(data, 0, "steady" if is_steady else "free", nuisance.drifting)


def _loop_model(fit: ProcessFit, bounds: tuple[Bounds, Bounds]) -> StateSpaceModel:
    forward, recycle = fit.paths
    a, tau = forward.rates[0], recycle.delay
    c, b = ((a + forward.slow_rate) * fit.numerator(k)[0] for k in range(2))
    b = np.clip(b, -POLICY.largest_feedback * a, POLICY.largest_feedback * a)
    loop, count = Delay(tau, np.inf, kind="loop"), 3 + sum(low < high for low, high in bounds)
    if bounds[0][1] == 0:
        model = DDAE(A=[-a, b], B=1.0, C=c, delays=[0, tau])
        return model_from_ddae(model, [loop], [bounds[1]], "loop", count)
    theta = max(forward.delay, POLICY.least_dead_time * tau)
    if theta == tau:  # Equal lags would share one term.
        theta *= 1 + 1e-6
    model = DDAE(A=[-a, None, b], B=[None, 1.0, None], C=c, delays=[0, theta, tau])
    return model_from_ddae(model, [Delay(theta, np.inf), loop], bounds, "dead_time_loop", count)
