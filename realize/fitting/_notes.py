"""What the user should know before trusting a fit, each as a sentence with a remedy."""

from collections.abc import Iterator

import numpy as np

from realize._core.text import engineering, percent
from realize.fitting._candidate import Candidate, FoundDelay
from realize.fitting._choice import Choice
from realize.fitting._delays import Delay
from realize.fitting._lead import lead_note
from realize.fitting._ranking import Goal
from realize.fitting._strategy import size_limit

# Caveats are about the delays that shape the response, not about each faint echo.
_MAIN_SHARE = 0.1
_MOST_DELAYS = 4


def shortfall(winner: Candidate, goal: Goal, error: float) -> str | None:
    """Why the fit did not converge, or None if it did."""
    noise = percent(winner.noise.cost**0.5)
    if goal.tol is not None:
        if error <= goal.tol:
            return None
        missed = f"The error {percent(error)} misses tol = {percent(goal.tol)}"
        if goal.order is not None:
            return f"{missed} at order {winner.order}. Raise the order or leave it out."
        if winner.leaves_only_noise:
            return f"{missed}: what is left is noise or rounding, about {noise}. Raise tol."
        return f"{missed}. Raise tol, narrow the band, or try another structure."
    if (
        goal.order is not None
        or error**2 <= 1.2 * goal.enough
        or (winner.leaves_only_noise and error < 0.5)
    ):
        return None
    if winner.parameter_count > 0.8 * size_limit(winner.problem, goal):
        return (
            f"The model reached its size limit at an error of {percent(error)}. "
            "Give tol to choose between size and accuracy."
        )
    if winner.leaves_only_noise:
        return (
            f"The model leaves {percent(error)} of the data unexplained, which looks like noise. "
            "If the data is clean, the grid is too coarse for it: measure in finer steps."
        )
    return (
        f"A larger model would not lower the error of {percent(error)} by much, although the noise "
        f"is only about {noise}. Check the calibration and the sign of the phase, or try another "
        "structure."
    )


def caveats(choice: Choice, goal: Goal, delays: list[tuple[Delay, FoundDelay]]) -> Iterator[str]:
    """Everything but the `shortfall`."""
    winner = choice.winner
    if (lead := lead_note(winner)) is not None:
        yield lead
    elif choice.unstable is not None and winner.cost > 1.2 * choice.unstable.cost + 1e-16:
        yield (
            f"An unstable or undamped model with {choice.unstable.parameter_count} parameters fits "
            f"to {percent(choice.unstable.cost**0.5)}; stability raised the error to "
            f"{percent(winner.cost**0.5)}. If the system is not stable, fit with stable=False."
        )
    elif (
        choice.unstable is not None
        and winner.parameter_count > 1.5 * choice.unstable.parameter_count
    ):
        yield (
            f"An unstable or undamped model fits as well with {choice.unstable.parameter_count} "
            "parameters. If the system is not stable, fit with stable=False."
        )
    if goal.order is not None and winner.order != goal.order:
        yield f"No model with {goal.order} states suits this data. This one has {winner.order}."
    if goal.delays is not None and len(delays) < len(goal.delays):
        yield f"The data supports only {len(delays)} of the {len(goal.delays)} delays asked for."
    yield from _residual_caveats(winner)
    main = [pair for pair in delays if pair[0].share is None or pair[0].share > _MAIN_SHARE]
    for delay, found in main[:_MOST_DELAYS]:
        yield from _delay_caveats(delay, found, winner, few=len(delays) <= _MOST_DELAYS)
    if len(delays) <= _MOST_DELAYS:
        yield from _rival_caveat(choice, [found for _, found in delays])


def _residual_caveats(winner: Candidate) -> Iterator[str]:
    between = winner.full_cost
    if winner.wary_cost > max(9 * winner.expected_cost, 1e-12):
        between = winner.wary_cost
    if between > winner.cost + max(winner.cost, 1e-12):
        problem = winner.problem
        worst = problem.midpoints[0][winner.variances_between.argmax()] * problem.omega_unit
        yield (
            f"Between the samples the error may reach {percent(between**0.5)}, most of "
            f"all near {engineering(worst / (2 * np.pi), 'Hz')}. Measure there in finer steps, or "
            "ask for a smaller model."
        )
    if not winner.leaves_only_noise and winner.cost > max(1.5 * winner.noise.cost, 1e-14):
        yield (
            "The residual is not noise: the data has detail that the model leaves out, so the "
            "standard errors are too small. A lower tol takes in more of it."
        )


def _delay_caveats(
    delay: Delay, found: FoundDelay, winner: Candidate, *, few: bool
) -> Iterator[str]:
    (lower, upper), value = found.bounds, engineering(delay.value, "s")
    if lower == upper:
        return
    period = delay.alias_period
    if (
        period is not None
        and upper == np.inf
        and delay.value - lower / winner.problem.omega_unit > period / 2
    ):
        yield (
            f"Aliasing: this grid cannot tell the delay {value} from a lead of "
            f"{engineering(period - delay.value % period, 's')} or a delay of "
            f"{engineering(delay.value + period, 's')}. Measure in finer steps, or bound the delay."
        )
    elif (
        period is not None
        and np.isfinite(upper)
        and (upper - lower) / winner.problem.omega_unit > period
    ):
        yield (
            f"Aliasing: the bounds of the delay {value} hold others, {engineering(period, 's')} "
            "apart, that this grid cannot tell from it. Narrow them or measure in finer steps."
        )
    if few and found.value in (lower, upper):
        yield f"The delay {value} is at one of its bounds. Widen them, or fix it there."
    elif few and delay.std > delay.value / 4:
        yield (
            f"The delay {value} trades off against poles: its standard error is "
            f"{engineering(delay.std, 's', 2)}. Measure to a higher frequency, or fix the order."
        )


def _rival_caveat(choice: Choice, own: list[FoundDelay]) -> Iterator[str]:
    ours = sorted((delay.value, delay.std) for delay in own)
    for rival in choice.rivals:
        theirs = sorted(delay.value for delay in rival.delays())
        pairs = zip(ours, theirs, strict=False)
        if len(ours) != len(theirs) or any(
            abs(a - b) > 3 * std + 1e-6 * a for (a, std), b in pairs
        ):
            unit = rival.problem.omega_unit
            times = ", ".join(engineering(value / unit, "s") for value in theirs[:_MOST_DELAYS])
            yield (
                f"Delays trade off against poles here: a {rival.structure} model of order "
                f"{rival.order} with {f'delays {times}' if theirs else 'no delay'} fits as well. "
                "Give the structure, the order or bounds if you know them."
            )
            return
