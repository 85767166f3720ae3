"""What each stage of the route did, and the last of them: the check by simulation."""

from collections.abc import Iterator

import numpy as np

from realize._core.arrays import Array, frozen
from realize._core.text import engineering, plural, span
from realize._estimation.stages import Stage
from realize.analysis import Stability
from realize.errors import RealizeError
from realize.fitting._candidate import Candidate
from realize.fitting._loewner._policy import POLICY
from realize.fitting._loewner._samples import SmoothedSamples
from realize.fitting._loewner._search import Origin, TracedStructure
from realize.fitting._matrices._solution import MatrixFit
from realize.fitting._problem import ResponseProblem
from realize.models import as_ddae
from realize.models.internal import Model
from realize.simulation import simulate


def loewner_stages(winner: Candidate, model: Model, verdict: Stability | None) -> tuple[Stage, ...]:
    """The stages that led to `winner`, which became `model`. Empty if another route led there."""
    if not isinstance(winner, MatrixFit) or not isinstance(winner.scaled, TracedStructure):
        return ()
    checks = stability_stage(verdict), _simulation_stage(winner.problem, model, verdict)
    return *_search_stages(winner, winner.scaled.origin), *checks


def stability_stage(verdict: Stability | None) -> Stage:
    """The stage for the verdict on the final model."""
    return Stage("stability", "It was not analysed." if verdict is None else verdict.reason)


def _search_stages(winner: MatrixFit, origin: Origin) -> Iterator[Stage]:
    if origin.window > 1:
        text = f"Local polynomials through {origin.window} samples take out the noise."
        yield Stage("smoothing", text, origin.smoothing_change)
    else:
        yield Stage("smoothing", "None, since averages do not predict the samples better.")

    text = (
        f"The {winner.structure} model of size {origin.size} interpolates {origin.size} samples "
        "and their conjugates."
    )
    yield Stage("realization", text, origin.error)

    for k, (values, costs) in origin.scans.items():
        if winner.scaled.is_delay[k]:
            unit = winner.problem.omega_unit
            delays, start = values / unit, float(origin.p[k]) / unit
            text = (
                f"Of {len(delays)} values {span(delays, 's')}, the minimum at "
                f"{engineering(start, 's')} leads to the best model."
            )
            mismatch = float(np.interp(start, delays, costs)) ** 0.5
            yield Stage("delay", text, mismatch, frozen(delays), frozen(costs))

    text = f"Least squares on all samples refines {plural(winner.parameter_count, 'parameter')}"
    size = winner.matrices.size
    text += "." if size == origin.size else f", after truncation to size {size}."
    if not winner.leaves_only_noise:
        text += " More than noise is left: method='auto' tries further families of models."
    yield Stage("polish", text, winner.error)


def _simulation_stage(problem: ResponseProblem, model: Model, verdict: Stability | None) -> Stage:
    """From rest, do sines at measured frequencies settle to the output that the data predicts?"""
    if verdict is None or not verdict.stable:
        return Stage("simulation", "None, since the model is not known to settle.")
    samples = SmoothedSamples.of(problem)
    omega = samples.problem.omega[samples.spread(POLICY.sines)]
    lines = problem.part(samples=np.searchsorted(problem.omega, omega))
    s, H = lines.s * problem.omega_unit, problem.gain * lines.as_matrices(lines.values)
    amplitudes = np.exp(2j * np.pi * np.random.default_rng(0).random((len(s), model.inputs)))
    settled = as_ddae(model).delays.max() + POLICY.decay / -verdict.abscissa
    most = POLICY.most_radians / s[-1].imag
    t = min(settled, most) + np.linspace(0, min(2 * np.pi / s[0].imag, most), POLICY.instants)

    def sines(time: float) -> Array:
        return (np.exp(s * time) @ amplitudes).real

    try:
        y = simulate(model, np.append(0, t), sines, rtol=1e-6, states=False).y[1:]
    except RealizeError as failure:
        return Stage("simulation", f"It failed. {failure}")
    expected = np.einsum("tf,foi,fi->to", np.exp(np.outer(t, s)), H, amplitudes).real
    text = (
        f"The response to {plural(len(s), 'sine')}, {engineering(t[0], 's', 3)} after they start, "
        "is compared with what the data predicts."
    )
    if most < settled:
        text += " The slowest transient has not died by then."
    return Stage("simulation", text, float(np.linalg.norm(y - expected) / np.linalg.norm(expected)))
