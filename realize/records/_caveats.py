"""What the user should know before trusting a fit to records, each as a sentence with a remedy."""

from collections.abc import Iterator

import numpy as np

from realize._core.text import engineering, percent
from realize._estimation.intersample import is_even
from realize.measurements.internal import signal_names
from realize.records._doubt import FEW_MOVES
from realize.records._glitches import excess
from realize.records._outcome import LEAK, Outcome
from realize.records._request import Request
from realize.spectra.internal import find_lines

_SLIGHT, _POOR = 0.02, 0.5


def shortfall(outcome: Outcome, request: Request, error: float, noise: float) -> str | None:
    """Why the fit did not converge, or None if it did."""
    if request.tol is not None and error > request.tol:
        return (
            f"The error {percent(error)} misses tol = {percent(request.tol)}; the noise is about "
            f"{percent(noise)}. Raise tol, or leave out order and structure."
        )
    if request.tol is None and request.order is None and error > _POOR:
        return (
            f"The model leaves {percent(error)} of the output's variation unexplained. Check which "
            "columns are inputs and outputs; else the noise is strong or the plant is nonlinear."
        )
    return None


def caveats(outcome: Outcome, request: Request) -> Iterator[str]:
    """Everything but the `shortfall`."""
    study, model = outcome.frames[0].study, outcome.model
    inputs, outputs = signal_names(study.records[0])
    if not study.moving.any():
        yield (
            "The input is constant, so it is taken to have stepped from 0 at the first sample. "
            "If it did not, include samples from before the step."
        )
    if idle := [inputs[j] for j in range(len(inputs)) if j not in study.usable]:
        yield f"The effect of {', '.join(idle)} is unknown and set to zero: move it in some record."
    if request.order is not None and model.order != request.order:
        yield f"No model with {request.order} states suits the data. This one has {model.order}."
    if outcome.rate.any() and request.stable:
        yield (
            "The plant integrates. To be stable, the model leaks with a time constant of "
            f"{engineering(study.duration / LEAK, 's', 2)}. Fit with stable=False for an "
            "exact integrator."
        )
    for process in outcome.processes:
        if max(process.time_constants, default=0) > study.duration:
            yield (
                f"A time constant of {process.entry} is longer than the record, so it and the gain "
                "are poorly known. Record for longer; if the plant is unstable, fit with "
                "stable=False."
            )
    bounds = {bound for p in request.delays or () if not p.fixed for bound in p.bounds}
    for delay in outcome.delays:
        value = engineering(delay.value, "s")
        if delay.std and any(abs(delay.value - bound) < 1e-3 * delay.std for bound in bounds):
            yield f"The delay {value} is at one of its bounds. Widen them, or fix it there."
        elif delay.std > delay.value / 4:
            yield (
                f"The delay {value} trades off against lags: its standard error is "
                f"{engineering(delay.std, 's', 2)}. Use a faster input, or fix the order."
            )
    for name, frame, residual in zip(outputs, outcome.frames, outcome.residuals, strict=True):
        wanders = (
            frame.wandering(frame.colours_of(residual)) == 1 and frame.error(residual) > _SLIGHT
        )
        if wanders and study.moves.max() < FEW_MOVES:
            yield (
                f"The error of {name} wanders, as from a disturbance or a nonlinearity. With so "
                "few moves of the input that can bend the model: compare it with another record."
            )
        y = study.y[frame.output, frame.kept]
        off = excess(residual[frame.kept], y, study.quantum[frame.output])
        if count := np.count_nonzero(off):
            yield (
                f"{count} sample(s) of {name} lie far off the model. If they are faults, fit with "
                "robust=True (--robust)."
            )
    if (lines := _steady_lines(outcome)) and 2 * lines * len(
        outputs
    ) <= outcome.parameter_count + 1:
        yield (
            f"The input holds only {lines} sine(s) and the record lacks their onset, so other "
            "models fit as well, and delays are known only up to whole periods. Use more lines."
        )


def _steady_lines(outcome: Outcome) -> int:
    """The number of sines in the input, if their steady response is all that the record shows."""
    records = outcome.frames[0].study.records
    if len(records) > 1 or any(frame.start in ("steady", "rest") for frame in outcome.frames):
        return 0
    lines = find_lines(records[0].u, records[0].dt) if is_even(records[0].t) else None
    return 0 if lines is None else len(lines)
