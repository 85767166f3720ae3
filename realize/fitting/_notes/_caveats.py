"""What the user should know before trusting a fit, each as a sentence with a remedy."""

from collections.abc import Iterator

import numpy as np

from realize._core.notes import Note
from realize._core.text import engineering, percent, plural
from realize._estimation.gauss_newton import Status
from realize.fitting._candidate import Candidate, FoundDelay
from realize.fitting._notes._causality import causality_note
from realize.fitting._policy import EVIDENCE, NOTES
from realize.fitting._ranking import Goal
from realize.fitting._result import Delay
from realize.fitting._search import Selection
from realize.fitting._trust._evidence import Rival


def shortfall(winner: Candidate, goal: Goal, error: float) -> Note | None:
    """Why the fit did not converge, or None if it did."""
    noise = percent(winner.noise.cost**0.5)
    if goal.tol is not None:
        if error <= goal.tol:
            return None
        if goal.order is not None:
            rest = f" at order {winner.order}. Raise the order or leave it out."
        elif winner.leaves_only_noise:
            rest = f": what is left is noise or rounding, about {noise}. Raise tol."
        else:
            rest = ". Raise tol, narrow the band, or try another structure."
        text = f"The error {percent(error)} misses tol = {percent(goal.tol)}{rest}"
        return Note("tol_missed", text)
    is_explained = winner.leaves_only_noise and error < NOTES.unexplained
    if goal.order is not None or is_explained or error**2 <= NOTES.notable_cost * goal.target_cost:
        return None
    if winner.parameter_count > NOTES.near_limit * goal.size_limit(winner.problem):
        return Note(
            "size_limit",
            f"The model reached its size limit at an error of {percent(error)}. "
            "Give tol to choose between size and accuracy.",
        )
    if winner.leaves_only_noise:
        return Note(
            "mostly_noise",
            f"The model leaves {percent(error)} of the data unexplained, which looks like noise. "
            "If the data is clean, the grid is too coarse for it: measure in finer steps.",
        )
    return Note(
        "stalled",
        f"A larger model would not lower the error of {percent(error)} by much, although the noise "
        f"is only about {noise}. Check the calibration and the sign of the phase, or try another "
        "structure.",
    )


def low_order_note(selection: Selection) -> Note | None:
    """A note if the order that was asked for costs much of the accuracy."""
    winner, larger = selection.winner, selection.larger
    if larger is None or larger.cost > NOTES.much_lower_cost * winner.cost:
        return None
    return Note(
        "order_too_low",
        f"A larger order gains much: {plural(larger.order, 'state')} give an error of "
        f"{percent(larger.cost**0.5)}, where {winner.order} give {percent(winner.error)}. "
        "Raise the order or leave it out.",
    )


def caveats(
    selection: Selection, goal: Goal, delays: list[tuple[Delay, FoundDelay]]
) -> Iterator[Note]:
    """Everything but the `shortfall`."""
    winner, has_few_delays = selection.winner, len(delays) <= NOTES.most_delays
    if (acausal := causality_note(selection.unstable or winner)) is not None:
        yield acausal
    elif selection.unstable is not None:
        yield from _stability_notes(winner, selection.unstable)
    if goal.order is not None and winner.order != goal.order:
        text = f"No model with {goal.order} states suits this data. This one has {winner.order}."
        yield Note("order_differs", text)
    if goal.delays is not None and len(delays) < len(goal.delays):
        text = f"The data supports only {len(delays)} of the {len(goal.delays)} delays asked for."
        yield Note("fewer_delays", text)
    yield from _residual_notes(winner, selection.aliased)
    main = [pair for pair in delays if pair[0].share is None or pair[0].share > NOTES.main_share]
    for delay, found in main[: NOTES.most_delays]:
        if found.bounds[0] < found.bounds[1]:
            yield from _aliasing_notes(delay, *np.divide(found.bounds, winner.problem.omega_unit))
            if has_few_delays:
                remedy, at_bound = "Measure to a higher frequency", found.value in found.bounds
                yield from precision_notes(delay, "poles", remedy, at_bound=at_bound)
    if has_few_delays:
        yield from _rival_notes(selection.rivals, winner.problem.omega_unit)


def _stability_notes(winner: Candidate, unstable: Candidate) -> Iterator[Note]:
    count, remedy = unstable.parameter_count, "If the system is not stable, fit with stable=False."
    if winner.cost > NOTES.notable_cost * unstable.cost + 1e-16:
        yield Note(
            "stability_cost",
            f"An unstable or undamped model with {count} parameters fits to "
            f"{percent(unstable.error)}; stability raised the error to {percent(winner.error)}. "
            + remedy,
        )
    elif winner.parameter_count > NOTES.notable_size * count:
        text = f"An unstable or undamped model fits as well with {count} parameters. {remedy}"
        yield Note("stability_cost", text)


def _residual_notes(winner: Candidate, aliased: float) -> Iterator[Note]:
    problem, between = winner.problem, winner.ranking_cost + aliased
    if winner.leave_one_out_cost > max(NOTES.leave_one_out * winner.expected_cost, 1e-12):
        between = winner.leave_one_out_cost
    if between > max(NOTES.between_samples * winner.cost, winner.cost + 1e-12):
        worst = problem.midpoints[0][winner.midpoint_variances.argmax()] * problem.omega_unit
        yield Note(
            "between_samples",
            f"Between the samples the error may reach {percent(between**0.5)}, most of all near "
            f"{engineering(worst / (2 * np.pi), 'Hz')}. Measure there in finer steps, or ask for "
            "a smaller model.",
        )
    if winner.cost <= NOTES.negligible_cost:
        return
    if winner.parameter_count <= EVIDENCE.witness_size and winner.leaves_only_noise:
        yield from _lone_sample_notes(winner)
    if winner.cost > NOTES.not_noise * winner.noise.cost and not winner.leaves_only_noise:
        yield Note(
            "residual_not_noise",
            "The residual is not noise: the data has detail that the model leaves out. The "
            "standard errors of the delays allow for it. A lower tol takes in more of it.",
        )
    elif winner.status is Status.ITERATION_LIMIT and winner.free_delay_count:
        yield Note(
            "iteration_limit",
            "The last refinement ended at its iteration limit, so the delays may be further off "
            "than their standard errors say. Ask for a lower order, or fix the delays you know.",
        )


def _lone_sample_notes(winner: Candidate) -> Iterator[Note]:
    """A note if the model would follow one sample wherever it lay, which hides its error."""
    problem = winner.problem
    # A sample is two real observations, except at 0 Hz.
    shares = winner.leverages().max(axis=0) / np.where(problem.omega > 0, 2, 1)
    if shares.max() > NOTES.lone_leverage and not winner.is_overparametrized:
        hz = engineering(problem.omega[shares.argmax()] * problem.omega_unit / (2 * np.pi), "Hz")
        yield Note(
            "lone_sample",
            f"A part of the model rests on the one sample at {hz}, which no other confirms. "
            "Measure near it in finer steps or, if it is a glitch, fit with robust=True.",
        )


def _aliasing_notes(delay: Delay, lower: float, upper: float) -> Iterator[Note]:
    """For a delay with these bounds, in seconds."""
    if (period := delay.alias_period) is None:
        return
    value = engineering(delay.value, "s")
    if upper == np.inf and delay.value - lower > period / 2:
        yield Note(
            "aliasing",
            f"Aliasing: this grid cannot tell the delay {value} from a lead of "
            f"{engineering(period - delay.value % period, 's')} or a delay of "
            f"{engineering(delay.value + period, 's')}. Measure in finer steps, or bound it.",
        )
    elif period < upper - lower < np.inf:
        yield Note(
            "aliasing",
            f"Aliasing: the bounds of the delay {value} hold others, {engineering(period, 's')} "
            "apart, that this grid cannot tell from it. Narrow them or measure in finer steps.",
        )


def precision_notes(delay: Delay, rivals: str, remedy: str, *, at_bound: bool) -> Iterator[Note]:
    """A note if the delay lies on a bound, or trades off against `rivals` such as "poles"."""
    value = engineering(delay.value, "s")
    if at_bound:
        text = f"The delay {value} is at one of its bounds. Widen them, or fix it there."
        yield Note("at_bound", text)
    elif delay.std > NOTES.uncertain_delay * delay.value:
        yield Note(
            "delay_uncertain",
            f"The delay {value} trades off against {rivals}: its standard error is "
            f"{engineering(delay.std, 's', 2)}. {remedy}, or fix the order.",
        )


def _rival_notes(rivals: list[Rival], omega_unit: float) -> Iterator[Note]:
    """A note on the most likely rival that lacks one of the winner's delays."""
    for rival in [rival for rival in rivals if np.isinf(rival.offsets).any()][:1]:
        seconds = np.sort(rival.own_delays)[: NOTES.most_delays] / omega_unit
        times = ", ".join(engineering(value, "s") for value in seconds)
        yield Note(
            "rival_delays",
            f"Delays trade off against poles here: a {rival.structure} model of order "
            f"{rival.order} with {f'delays {times}' if times else 'no delay'} fits as well. "
            "Give the structure, the order or bounds if you know them.",
        )
