"""The stages of a fit to prepared records, and the rules that end or overrule a search.

1. With one input and one output: a simple process model, and then a recycle loop.
2. The process model of each output.
3. If that leaves something to explain, a state-space model from the frequency response.
4. The choice between the two kinds, by the criterion of `_selection`.
5. The final refinement. It is the only stage that sees all samples of a long record.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from realize._core.notes import Note
from realize._estimation.options import FAMILIES
from realize._estimation.selection import CandidateRow
from realize.errors import FitError, RealizeError
from realize.measurements import TimeRecord
from realize.measurements.internal import signal_names
from realize.records._nuisance import Nuisance, autocorrelation
from realize.records._policy import POLICY, RecordOptions
from realize.records._preparation import PreparedRecords, prepare
from realize.records._process_models._dead_time_scan import residual_depends_on_inputs
from realize.records._process_models._local_search import ProcessSearch, Slot
from realize.records._process_models._output_error import (
    ProcessFit,
    assemble_process_model,
    echo_count,
    process_candidate,
)
from realize.records._result import FittedModel
from realize.records._selection import Choice, score
from realize.records._state_space._output_error import StateSpaceFit
from realize.records._state_space._search import StateSpaceSearch, first_nuisances
from realize.spectra import estimate_response
from realize.spectra.internal import IntersampleLike

logger = logging.getLogger(__name__)

_PROCESS_STRUCTURES = ("auto", "rational", "dead_time", "paths")


def best_model(
    records: list[TimeRecord], options: RecordOptions, intersample: IntersampleLike
) -> FittedModel:
    """Run the stages, and again with held inputs if the model suggests that they were held."""
    fitted = _Stages(records, options, intersample).run()
    if intersample != "auto" or not _may_show_a_hold(fitted):
        return fitted
    logger.info("The model may show a hold, so the search is repeated with held inputs")
    return _smooth_or_held(fitted, _Stages(records, options, "held").run(), options)


class _Stages:
    """One `run` of the stages, under one assumption on the inputs between samples."""

    def __init__(
        self, records: list[TimeRecord], options: RecordOptions, intersample: IntersampleLike
    ) -> None:
        self.options, self._intersample = options, intersample
        self.data, excerpt, self.notes = prepare(records, intersample)
        logger.info("Searching %d of %d samples", excerpt.y.shape[1], self.data.y.shape[1])
        self.rows: list[CandidateRow] = []
        self._searches = _process_searches(options, excerpt)
        group = "Process models against state-space models"
        self._kinds = Choice(group, options, names_family=True)
        self._nuisances = first_nuisances(excerpt, options)

    def run(self) -> FittedModel:
        options = self.options
        fits, loop, is_done = self._process_models_and_loop()
        nuisances = [fit.nuisance for fit in fits] or self._nuisances
        error = process_candidate(*fits).error if fits else np.inf
        state_space, rivals = StateSpaceSearch(options, self._kinds, nuisances, error), [loop]
        if not is_done and (not fits or _may_do_better(fits, options)):
            logger.info("Fitting the estimated frequency response")
            try:
                response = estimate_response(self.data.records, intersample=self._intersample)
                rivals.append(state_space.from_result(state_space.fit_response(response)))
            except RealizeError as failure:
                if not fits and loop is None:
                    raise
                text = f"No model was sought through the frequency response. {failure}"
                self.notes.append(Note("no_response_estimate", text))
        best = self._choose_kind(fits, [each for each in rivals if each is not None])
        if best is None:
            finals = list(map(self._final_process_model, self._searches, fits))
            fitted = assemble_process_model(finals, stable=options.stable)
        else:
            fitted = state_space.finish(best, self.data)
        return replace(fitted, notes=list(dict.fromkeys(self.notes)), rows=self.rows)

    def _process_models_and_loop(self) -> tuple[list[ProcessFit], StateSpaceFit | None, bool]:
        """Stages 1 and 2: a model of each output or none, a loop, and whether to stop searching."""
        options, searches = self.options, self._searches
        is_siso = len(self._nuisances) == len(self.data.input_varies) == 1
        tries_loop = is_siso and bool(options.loop_bounds(has_dead_time=True))
        simple, loop = self._simple_model_and_loop() if tries_loop else (None, None)
        is_done = simple is not None and loop is not None and self._is_conclusive(loop, simple)
        if not searches:
            return [], loop, is_done
        fits, reason = [], None
        if simple is not None and is_done:
            fits = [simple]
            reason = "It leads where the search was cut short, since a loop explains the record."
        else:
            for search, nuisance in zip(searches, self._nuisances, strict=True):
                fit = search.run(nuisance) if simple is None else search.improve(simple)
                fits.append(_echoes_or_modes(search, fit, nuisance))
        if options.order is not None:
            if tries_loop and not is_done and _is_plain_process(fits[0], options):
                if loop is not None:
                    fault = "Its loop would only make up for the states that order denies."
                    self._kinds.reject(loop.candidate, fault)
                loop, is_done = None, True
            fits = _with_total_order(searches, fits, options.order)
        for search, winner in zip(searches, map(process_candidate, fits), strict=True):
            logger.info("%s: %s", search.choice.group, winner)
            self.rows += search.choice.rows(winner, reason)
        return fits, loop, is_done

    def _simple_model_and_loop(self) -> tuple[ProcessFit, StateSpaceFit | None]:
        """A small process model, and a loop behind its dead time unless it explains the record."""
        options, has_rival = RecordOptions(stable=self.options.stable), bool(self._searches)
        search = self._searches[0] if has_rival else ProcessSearch(options, Choice("", options))
        simple = replace(search, most_parameters=POLICY.simple_parameters).run(self._nuisances[0])
        logger.info("Simple process model: %s", process_candidate(simple))
        paths = simple.paths
        only_lags = simple.order < 2 or not (paths[0].zeros or paths[0].poles.imag.any())
        if has_rival and only_lags and len(paths) < 2 and not residual_depends_on_inputs(simple):
            return simple, None
        error = simple.error if has_rival else np.inf
        loops = StateSpaceSearch(self.options, self._kinds, [simple.nuisance], error)
        loop = loops.from_recycle_scan(min((path.delay for path in paths), default=0.0))
        logger.info("Recycle loop: %s", loop.candidate if loop else "none")
        return simple, loop

    def _is_conclusive(self, loop: StateSpaceFit, simple: ProcessFit) -> bool:
        """Whether the loop fits so well that a search for larger models would be in vain."""
        if self.options.tol is not None:
            return loop.error <= self.options.tol
        far_better, better = POLICY.conclusive_loop_error
        if loop.error < far_better * simple.error:
            return True
        pairs = zip(loop.data.segments, loop.data.spans, strict=True)
        segments = tuple(replace(each, y=loop.residuals[0][span, None]) for each, span in pairs)
        data = replace(loop.data, segments=segments)
        residual = ProcessFit(replace(loop.nuisances[0], data=data, noise=loop.noise[0]), [])
        return loop.error < better * simple.error and not residual_depends_on_inputs(residual)

    def _choose_kind(
        self, fits: list[ProcessFit], rivals: list[StateSpaceFit]
    ) -> StateSpaceFit | None:
        """The state-space model with the lowest score, or None if the process models have it."""
        entries: list[StateSpaceFit | None] = [None, *rivals] if fits else [*rivals]
        if not entries:
            raise FitError(
                "The model of this structure overflows on the record. Try structure='auto'."
            )
        candidates = [each.candidate if each else process_candidate(*fits) for each in entries]
        for candidate in candidates:
            self._kinds.add(candidate)
        k = int(np.argmin([score(candidate, self.options) for candidate in candidates]))
        reason = None
        if len(entries) == 1 and not self._kinds.rejected:
            reason = (
                "No state-space model promised to do better."
                if fits
                else "No process model can have this structure or these delays."
            )
        self.rows += self._kinds.rows(candidates[k], reason)
        logger.info("Chosen: %s", candidates[k])
        return entries[k]

    def _final_process_model(self, search: ProcessSearch, fit: ProcessFit) -> ProcessFit:
        """Refine on all samples, choose the weighting, and drop insignificant dead times."""
        name = signal_names(self.data.records[0])[1][fit.nuisance.output]
        choice = Choice(f"Final refinement of {name}", search.options)
        nuisance = replace(fit.nuisance, data=self.data)
        fit = ProcessFit(nuisance.for_dead_times(path.delay for path in fit.paths), fit.paths)
        for _ in range(len(fit.paths) + 1):
            fit = search.converge(fit, POLICY.final_refinement)
            if self.options.weight is None:
                plain = ProcessFit(replace(fit.nuisance, noise=None), fit.paths)
                plain = plain.refine(POLICY.unweighted_refinement, stable=self.options.stable)
                is_disturbed = plain.error > POLICY.disturbed_error
                loss = POLICY.disturbed_weighting_loss if is_disturbed else POLICY.weighting_loss
                if fit.error > loss * plain.error:
                    reason = f"Weighting by the noise raises its error by over {loss - 1:.0%}."
                    choice.reject(process_candidate(fit), reason)
                    fit = plain
            if (simpler := search.drop_insignificant_delay(fit)) is None:
                break
            reason = f"A dead time is under {POLICY.dead_time_sigmas:g} standard errors."
            choice.reject(process_candidate(fit), reason)
            fit = simpler
        winner = process_candidate(fit)
        logger.info("%s: %s", choice.group, winner)
        if choice.rejected:
            self.rows += choice.rows(winner, "It replaces the models below.")
        return fit


def _process_searches(options: RecordOptions, data: PreparedRecords) -> list[ProcessSearch]:
    """One for each output, or none if process models cannot meet the options."""
    if options.structure not in _PROCESS_STRUCTURES:
        return []
    names, inputs = signal_names(data.records[0])[1], len(data.input_varies)
    bounds, entries = [delay.bounds for delay in options.delays or ()], len(names) * inputs
    required: Sequence[tuple[Slot, ...] | None]
    if not bounds:
        required = [None] * len(names)
    elif entries == 1 and (options.structure != "dead_time" or len(bounds) == 1):
        required = [tuple((0, each) for each in bounds)]
    elif len(bounds) in (1, entries):
        required = [
            tuple((int(j), bounds[(i * inputs + j) % len(bounds)]) for j in data.usable_inputs)
            for i in range(len(names))
        ]
    else:
        return []
    # The order is that of all outputs together, so `_with_total_order` imposes it afterwards.
    free, may_grow = replace(options, order=None), options.order is None
    return [
        ProcessSearch(free, Choice(f"Process models of {name}", options), slots, may_grow)
        for name, slots in zip(names, required, strict=True)
    ]


def _echoes_or_modes(search: ProcessSearch, best: ProcessFit, nuisance: Nuisance) -> ProcessFit:
    """`best`, or a rational model if its ringing echoes only stand in for a structure's modes."""
    rings = any((p.poles.imag > -POLICY.ringing_ratio * p.poles.real).any() for p in best.paths)
    is_open = search.options.structure == "auto" and search.delay_is_optional
    if not (rings and echo_count(best.paths) and is_open):
        return best
    rational = replace(search, options=replace(search.options, structure="rational")).run(nuisance)
    # Nonlinear distortion leaves a residual in which a faint path always finds something.
    margin = POLICY.ringing_echo_margin * nuisance.count * autocorrelation(best.noise)
    lead = search.score(rational) - search.score(best)
    if 0 < lead < margin:
        reason = f"Its echoes ring, and gain less than {margin:.0f} over a model without delays."
        search.choice.reject(process_candidate(best), reason)
    return rational if lead < margin else best


def _is_plain_process(fit: ProcessFit, options: RecordOptions) -> bool:
    """Whether one path with real poles explains the record, and no delays were asked for."""
    is_one_path = len(fit.paths) == 1 and not fit.paths[0].poles.imag.any()
    return is_one_path and not options.delays and not residual_depends_on_inputs(fit)


def _with_total_order(
    searches: Sequence[ProcessSearch], fits: Sequence[ProcessFit], order: int
) -> list[ProcessFit]:
    """Add or remove states, each time in the output where that costs least."""

    @cache
    def offer(k: int, fit: ProcessFit, step: int) -> tuple[float, int, ProcessFit]:
        search = searches[k]
        new = replace(search, options=replace(search.options, order=fit.order + step)).improve(fit)
        is_nearer = (new.order - fit.order) * step > 0
        return search.score(new) - search.score(fit) if is_nearer else np.inf, k, new

    fits = list(fits)
    for _ in range(POLICY.order_steps * len(fits) + order):
        if not (missing := order - sum(fit.order for fit in fits)):
            break
        step = missing if len(fits) == 1 else int(np.sign(missing))
        cost, k, new = min(offer(k, fit, step) for k, fit in enumerate(fits))
        if not np.isfinite(cost):
            break
        fits[k] = new
    return fits


def _may_do_better(fits: Sequence[ProcessFit], options: RecordOptions) -> bool:
    """Whether a state-space model could win: by sharing states, or by explaining more."""
    paths, echoes = [p for fit in fits for p in fit.paths], sum(echo_count(f.paths) for f in fits)
    if options.order is not None and len(fits) * len(fits[0].data.input_varies) > 1:
        return True
    if options.structure in FAMILIES[1:] and len(paths) - echoes <= 1:
        return False
    if options.delays and options.structure == "auto":
        return True
    oscillations = sum(np.count_nonzero(path.poles.imag > 0) for path in paths)
    is_large = any(path.parameter_count > POLICY.simple_parameters for path in paths)
    return bool(
        echoes or oscillations > 1 or is_large or any(map(residual_depends_on_inputs, fits))
    )


def _smooth_or_held(smooth: FittedModel, held: FittedModel, options: RecordOptions) -> FittedModel:
    choice = Choice("Band-limited against held inputs", options)
    is_smaller = held.candidate.parameter_count < smooth.candidate.parameter_count
    if is_smaller and (held.errors <= POLICY.hold_loss * smooth.errors + POLICY.precision).all():
        choice.reject(smooth.candidate, "With band-limited inputs it needs more parameters.")
        reason = "With held inputs it needs fewer parameters for about the same error."
        text = (
            "The input is smooth, but it is taken as held between samples, which needs a smaller "
            "model. With intersample='band_limited', the hold's half sample counts as a lag of the "
            "plant."
        )
        others = (note for note in held.notes if note.code != "intersample")
        winner = replace(held, notes=[Note("intersample", text), *others])
    else:
        fault = "has a larger error" if is_smaller else "is no smaller"
        choice.reject(held.candidate, f"With held inputs it {fault}.")
        winner, reason = smooth, "It takes the inputs as band-limited, as their samples suggest."
    return replace(winner, rows=[*winner.rows, *choice.rows(winner.candidate, reason)])


def _may_show_a_hold(fitted: FittedModel) -> bool:
    """Whether inputs taken as band-limited pass a delay of half a sample, or a lag under one."""
    if any("held" in hows for hows in fitted.data.intersample):
        return False
    dt, (samples, sigmas) = fitted.data.records[0].dt, POLICY.hold_slack
    times = [time for each in fitted.processes for time in (*each.time_constants, *each.leads)]
    return any(abs(time) < dt for time in times) or any(
        abs(delay.value - dt / 2) < min(samples * dt + sigmas * delay.std, dt / 2)
        for delay in fitted.delays
        if delay.kind == "path" and delay.std
    )
