"""From a selected model to a result: the constraints, the verdicts and the notes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note, as_notes
from realize._core.text import engineering, listing, percent, plural
from realize.analysis.internal import verdicts_on_fit
from realize.errors import FitError
from realize.fitting._candidate import Candidate
from realize.fitting._dc import refit_to_dc
from realize.fitting._loewner import loewner_stages
from realize.fitting._notes._caveats import caveats, low_order_note
from realize.fitting._passive import with_passivity
from realize.fitting._paths._threads import entry_threads
from realize.fitting._policy import EVIDENCE
from realize.fitting._problem import ResponseProblem, as_rows, scaled_problem
from realize.fitting._ranking import Goal, with_later_step
from realize.fitting._result import FitResult, ResponseStd, described_delays
from realize.fitting._search import Selection
from realize.fitting._trust._alternatives import Alternative
from realize.measurements import FrequencyResponse
from realize.models.internal import with_ports


@dataclass(frozen=True, eq=False)
class Request:
    """What every result of one fit must meet. It pickles, so that alternatives can wait."""

    data: FrequencyResponse
    goal: Goal
    weight: str | Array
    weight_name: str
    passive: bool
    dc: Array | None

    def result(self, selection: Selection, remarks: list[Note]) -> tuple[FitResult, str | None]:
        """The result for the winner, and a warning if passivity could not be had."""
        data, goal, dc, problem = self.data, self.goal, self.dc, selection.winner.problem
        winner, model, table = selection.winner, selection.winner.model(), selection.table
        steps = []
        if dc is not None:
            steps.append(f"refitted to dc, from {percent(winner.error)}")
            winner, model, more = refit_to_dc(winner, dc, goal)
            remarks = remarks + more

        fitted = with_ports(model, data.ports)
        network = with_passivity(
            fitted, winner.parameter_count, data, problem, goal, required=self.passive
        )
        if (model := network.model) is not fitted:
            before = percent(problem.error_of(fitted(1j * data.omega)))
            steps.append(f"made passive, from {plural(fitted.order, 'state')} and {before}")
            if dc is not None:
                moved = np.abs(model(0.0)[0] - dc).max()
                text = f"Passivity moved the value at 0 Hz away from dc, by up to {moved:.2g}."
                remarks = [*remarks, Note("dc_moved", text)]

        found = described_delays(winner, selection.rivals, data.ports, goal.delays)
        # Measured on the model as handed out, so that a flaw in its realization cannot hide.
        error = problem.error_of(response := model(1j * data.omega))
        missed = network.shortfall(winner, goal, error) if table else _smaller_note(error)
        missed = missed or low_order_note(selection)
        notes = [*filter(None, [missed]), *network.notes, *remarks]
        notes += caveats(selection, goal, found)
        classification, verdict, unknown = verdicts_on_fit(model, problem.omega_unit)
        if table:
            chosen = replace(
                table[0],
                structure=goal.structure_name(winner),
                order=model.order,
                parameter_count=network.parameter_count,
                delays=tuple(sorted(delay.value for delay, _ in found)),
                error=error,
            )
            table = replace(table, rows=(chosen, *table.rows[1:]))
            for step in steps:
                table = with_later_step(table, step)
        result = FitResult(
            model=model,
            error=error,
            parameter_count=network.parameter_count,
            converged=missed is None,
            delays=tuple(delay for delay, _ in found),
            parameters=winner.parameters(),
            structure=goal.structure_name(winner),
            weight=self.weight_name,
            noise=min(float(np.sqrt(winner.noise.cost)), error),
            classification=classification,
            stability=verdict,
            passivity=network.verdict,
            notes=as_notes([*notes, *unknown]),
            candidates=table,
            stages=loewner_stages(selection.winner, model, verdict),
            data=data,
            _response_std=ResponseStd(data, self.weight, winner.constructor()),
            _worst_entry=self._worst_entry(problem, response),
        )
        return result, network.failure

    def _worst_entry(self, problem: ResponseProblem, response: Array) -> tuple[str, float] | None:
        if problem.entries == 1:
            return None
        misfits = problem.weights * as_rows(response) / problem.gain - problem.target
        sizes = np.linalg.norm(problem.target, axis=1)
        errors = np.linalg.norm(misfits, axis=1) / np.where(sizes > 0, sizes, np.inf)
        name = self.data.ports.entry_name(*divmod(int(errors.argmax()), problem.shape[1]))
        return name, float(errors.max())

    # The alternatives.

    def results(self, alternatives: list[Alternative]) -> tuple[FitResult, ...]:
        """A result for each alternative that can be given the value at 0 Hz."""
        request, results = replace(self, goal=self.goal.of_any_order()), []
        with entry_threads():
            for each in alternatives:
                try:
                    selection = Selection(self._polished(each), each.rivals)
                    results.append(request.result(selection, [])[0])
                except FitError:
                    continue
        return tuple(results)

    def notable_texts(self, selection: Selection, result: FitResult) -> tuple[str, ...]:
        """A sentence on the best notable alternative whose delays are all established.

        If those of `result` are too, the alternative must be much smaller, and `result` must have
        misfit. A second sentence names the next larger one, if that has as many delays.
        """
        is_clear = all(delay.established for delay in result.delays)
        if is_clear and result.delays and selection.winner.leaves_only_noise:
            return ()
        most = result.parameter_count * (EVIDENCE.much_smaller if is_clear else 1)
        notable = (each for each in selection.alternatives if each.is_notable and each.size <= most)
        fits = {self._polished(each): each.rivals for each in notable}
        # The knee of the trade-off is where the error falls no faster than the size grows.
        for fit in sorted(fits, key=lambda fit: fit.error * fit.parameter_count):
            found = described_delays(fit, fits[fit], self.data.ports, None)
            if all(delay.established for delay, _ in found):
                larger = [each for each in fits if each.parameter_count > fit.parameter_count][:1]
                alike = (each for each in larger if len(each.delay_values) == len(found))
                return tuple(map(self._offer, [fit, *alike]))
        return ()

    def _offer(self, fit: Candidate) -> str:
        name, size = self.goal.structure_name(fit), plural(fit.parameter_count, "parameter")
        seconds = np.sort(fit.delay_values) / fit.problem.omega_unit
        times = listing([engineering(time, "s", 3) for time in seconds], 3)
        options = [f'structure="{name}"'] * (self.goal.structure == "auto")
        options += [f"tol={_rounded_up(fit.expected_cost**0.5):.2g}"]
        options += ['method="loewner"'] * (self.goal.method == "loewner")
        options += ['weight="estimated"'] * (self.weight_name == "estimated")
        return (
            f"A {name} model with {size} has an error of {percent(fit.error)}, with {times}. "
            f"It is among the alternatives, or fit with {', '.join(options)}."
        )

    def _polished(self, alternative: Alternative) -> Candidate:
        start = alternative.constructor(problem := scaled_problem(self.data, self.weight))
        polished = start.polish(problem)
        return polished if not self.goal.stable or polished.counts_as_stable else start


def _smaller_note(error: float) -> Note:
    text = f"This model is an alternative, which accepts an error of {percent(error)} to be small."
    return Note("alternative", f"{text} The result that it came from is more accurate.")


def _rounded_up(value: float) -> float:
    """To two digits, with a little room for a search that ends near the same model."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(1.02 * value / unit) * unit
