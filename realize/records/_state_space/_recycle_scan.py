"""Where a recycle delay is proposed: by regressing the output on its own past.

For ẋ = −a x + b x(t − τ) + c u(t − θ), the output is a lag of its own past plus the same lag of the
input. That is a linear regression for each a, which the dead-time scan solves for all τ at once.
An estimated frequency response would often smooth the ripple of a long loop away.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.signal import find_peaks

from realize.fitting import Delay
from realize.models import DDAE
from realize.records._options import FREE, Bounds
from realize.records._policy import POLICY
from realize.records._preparation._inputs import InputSignal
from realize.records._preparation._nuisance import Nuisance
from realize.records._process_models._dead_time_scan import DeadTimeScan
from realize.records._process_models._output_error import ProcessFit
from realize.records._process_models._path import Path
from realize.records._state_space._model import StateSpaceModel, model_from_ddae


def propose_loops(
    nuisance: Nuisance, dead_time: float, bounds: tuple[Bounds, Bounds]
) -> Iterator[StateSpaceModel]:
    """First-order loops from one input to one output. `bounds` are those of θ and of τ."""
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
