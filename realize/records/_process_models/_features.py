"""A process model as the criterion sees it: its deviance, and how often it incurs each penalty."""

from collections.abc import Sequence

import numpy as np

from realize.records._policy import POLICY
from realize.records._process_models._output_error import ProcessFit
from realize.records._process_models._path import Path
from realize.records._selection import Candidate, Features, Penalty


def process_candidate(*fits: ProcessFit) -> Candidate:
    """The candidate made of these outputs."""
    delays = tuple(float(path.delay) for fit in fits for path in fit.paths if path.bounds[1] > 0)
    has_echoes = any(echo_count(fit.paths) for fit in fits)
    return Candidate(
        family="Process model",
        structure="rational" if not delays else "paths" if has_echoes else "dead_time",
        order=sum(fit.order for fit in fits),
        parameter_count=sum(fit.parameter_count for fit in fits),
        delays=delays,
        error=float(np.sqrt(sum(fit.error**2 for fit in fits) / len(fits))),
        samples=len(fits[0].nuisance.kept),
        deviance=sum(fit.nuisance.deviance(fit.noise) for fit in fits),
        features=[each for fit in fits for each in _features(fit)],
    )


def echo_count(paths: Sequence[Path]) -> int:
    """The number of paths beyond the first from each input."""
    return len(paths) - len({path.input for path in paths})


def _features(fit: ProcessFit) -> Features:
    paths, nuisance = fit.paths, fit.nuisance
    # A path has a gain and a dead time besides its poles and zeros.
    extra = sum(max(len(p.rates) + p.zeros + 2 - POLICY.basic_parameters, 0) for p in paths)
    lengths = sum(np.log1p(path.delay / fit.data.dt) for path in paths if path.has_free_delay)
    features: Features = [
        (Penalty.BASIC_PARAMETER, fit.parameter_count - extra),
        (Penalty.EXTRA_PARAMETER, extra),
        (Penalty.INITIAL_STATE, len(nuisance.unknown_states) * sum(len(p.rates) for p in paths)),
        (Penalty.PATH, len(paths)),
        (Penalty.INTEGRATOR, sum(path.integrating for path in paths)),
        (Penalty.DELAY_LENGTH, lengths / np.log(len(nuisance.kept))),
        (Penalty.ECHO, echo_count(paths)),
        *nuisance.features(fit.noise),
    ]
    if paths and (rho := nuisance.penalty_factor(fit.noise)):
        features += [(penalty, rho * count) for penalty, count in _disturbance_like_features(fit)]
    return features


def _disturbance_like_features(fit: ProcessFit) -> Features:
    """The features that more often mimic a slow disturbance than describe the plant."""
    data, paths = fit.data, fit.paths
    slow_poles, integrates = _slow_poles(fit)
    angles = [data.duration * omega for path in paths for omega in _oscillations(path)]
    sparse = [path for path in paths if data.has_few_changes[path.input]]
    unused = set(data.usable_inputs) - {path.input for path in paths}
    lacks_input = any(data.has_few_changes[column] for column in unused)
    return [
        (Penalty.SLOW_POLE, slow_poles),
        (Penalty.SLOW_OSCILLATION, sum(a < b for a in angles for b in POLICY.slow_oscillations)),
        (Penalty.DETAIL, sum(path.zeros + max(path.order - 2, 0) for path in sparse)),
        (Penalty.LATE_RESPONSE, sum(path.delay for path in sparse) / data.duration),
        (Penalty.SPARSE_DRIFT, fit.nuisance.drifting and bool(sparse) and not integrates),
        (Penalty.OSCILLATION, sum(len(_oscillations(path)) for path in sparse)),
        (Penalty.SPARSE_ECHO, echo_count(sparse)),
        (Penalty.UNUSED_INPUT, lacks_input * np.log(max(fit.error / POLICY.unused_input_error, 1))),
    ]


def _oscillations(path: Path) -> list[float]:
    """The frequencies of the pairs of poles that turn faster than they decay."""
    return [pole.imag for pole in path.poles.tolist() if pole.imag > -pole.real]


def _slow_poles(fit: ProcessFit) -> tuple[int, bool]:
    """The number of slow poles that are no plain integrator, and whether the plant integrates."""
    data, paths = fit.data, fit.paths
    slow = [
        int(np.sum(np.abs(path.poles) * data.duration < POLICY.slow_pole)) + path.integrating
        for path in paths
    ]
    if not any(slow):
        return 0, False
    integrates = slow[max(range(len(paths)), key=fit.share)] > 0
    # From rest, an integrator turns the mere level of the input into a drift.
    integrates &= fit.nuisance.start != "rest" or not data.input_varies.any()
    count = 0
    for k in np.flatnonzero(slow).tolist():
        zeros = np.roots(paths[k].numerator_polynomial(fit.numerator(k)))
        is_hidden = (np.abs(zeros) * data.duration < POLICY.slow_zero).any()
        count += slow[k] - (integrates and not is_hidden)
    return count, integrates
