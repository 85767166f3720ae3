"""The bootstrap particle filter. Each particle is a simulation, and so obeys the constraints."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from realize._core.arrays import Array, frozen
from realize._estimation.intersample import Intersample
from realize.errors import AnalysisError, InputError, RealizeWarning
from realize.greybox._model._arguments import Named
from realize.greybox._model._experiment import Initial, as_record, experiment_of
from realize.greybox._model._model import as_model
from realize.greybox._model._noise import covariance_factor, sensor_factor
from realize.greybox._model._trajectory import Filtered
from realize.greybox._nonlinear._integrator._ensemble import Ensemble
from realize.greybox._nonlinear._simulation import (
    CompiledModel,
    PreparedExperiment,
    checked_count,
    checked_seed,
)

# With fewer particles than this that count, a mean and a spread say little.
_FEWEST = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParticleFiltered(Filtered):
    """A `Filtered` whose values are weighted means over particles.

    Attributes
    ----------
    log_likelihood : float
        The logarithm of an unbiased estimate of the outputs' probability density.
    effective : ndarray, shape (samples,)
        How many particles count after each sample: 1 / Σ weight².
    """

    log_likelihood: float
    effective: Array


def particle_filter(
    model: Any,
    record: Any,
    *,
    initial: Initial,
    particles: int = 1000,
    seed: int = 0,
    missing: Any = None,
    intersample: Intersample = "held",
    rtol: float = 1e-5,
    noise_step: float | None = None,
) -> ParticleFiltered:
    """Estimate the variables and disturbances of a nonlinear model from a record.

    Parameters
    ----------
    model : Model, or the result of `estimate`
        Every sensor must have noise.
    record, missing, intersample
        As for `kalman_filter`.
    initial : {"rest", "steady"} or dict
        The dict gives each state a value, a pair (value, std) or a distribution from
        `scipy.stats`. `analyse` names a set of states.
    particles, seed : int
    rtol, noise_step
        As for `simulate`.

    Returns
    -------
    ParticleFiltered

    Warns
    -----
    RealizeWarning
        If the particles degenerate, or some cannot be simulated.

    Examples
    --------
    >>> from realize.greybox import Model, simulate
    >>> well = Model(lambda x, dx, w: dx.a == x.a - x.a**3 + w.v, variables="a", disturbances="v",
    ...              noise=0.3)
    >>> run = simulate(well, np.arange(50) * 0.1)
    >>> found = particle_filter(well, run.record, initial={"a": (0, 1)})
    >>> bool(np.std(found["a"] - run["a"]) < 0.3)
    True
    """
    model, record = as_model(model), as_record(record)
    count, seed = checked_count(particles, "particles"), checked_seed(seed)
    experiment = experiment_of(model, record, intersample, missing)
    plan = PreparedExperiment(
        CompiledModel(model, rtol), experiment, initial, disturbed=True, noise_step=noise_step
    )
    _require_prior(plan, initial)
    cloud = _Cloud(plan, count)
    lanes, rng = (
        Ensemble(plan.launch([{}], count, seed, drop_failures=True), drop_failures=True),
        np.random.default_rng([seed, 2]),
    )
    for sample in range(1, len(experiment.t)):
        for signals in lanes.advance(sample):
            cloud.weigh(signals, lanes.alive)
        if cloud.effective[-1] < count / 2:
            lanes.resample(cloud.resampled(rng))
    names, values, y, left_out = plan.signals(np.array(cloud.means))
    for note in (notes := cloud.notes()):
        warnings.warn(note, RealizeWarning, stacklevel=2)
    return ParticleFiltered(
        t=record.t,
        names=names,
        values=frozen(values),
        y=frozen(y),
        record=record,
        left_out=left_out,
        innovations=frozen(cloud.innovations),
        gain=frozen(cloud.gain),
        notes=notes,
        log_likelihood=cloud.log_likelihood,
        effective=frozen(np.array(cloud.effective)),
        _readout=np.eye(len(names)),
        _factors=covariance_factor(np.array(cloud.covariances)),
    )


def _require_prior(plan: PreparedExperiment, initial: Initial) -> None:
    unknown = [plan.simulator.reduced.names[k] for k in plan.initialization.start.unknown]
    if unknown and (isinstance(initial, Mapping) or initial == "unknown"):
        raise InputError(
            f"Particles need a start for every state, and {', '.join(unknown)} have none. Give "
            f"each a value or a spread, as in initial={{{unknown[0]!r}: (0.0, 1.0)}}."
        )


class _Cloud:
    """The particles' weights, and what they have said at each sample so far."""

    def __init__(self, plan: PreparedExperiment, count: int) -> None:
        self.plan, model = plan, plan.simulator.model
        factor = sensor_factor(model, Named(model.values, "parameters"))
        self.noise, self.rows = factor @ factor.T, list(plan.columns.values())
        try:
            np.linalg.cholesky(self.noise)
        except np.linalg.LinAlgError:
            raise AnalysisError(
                "No particle can match an exact measurement. Give every sensor some noise, as in "
                "noise=0.01."
            ) from None
        self.weights, self.log_likelihood, self.lost = np.full(count, 1 / count), 0.0, 0
        self.means: list[Array] = []
        self.covariances: list[Array] = []
        self.effective: list[float] = []
        self.innovations = np.full(plan.experiment.y.shape, np.nan)
        self.gain = np.zeros((len(self.rows), len(model.outputs)))
        self.distinct: list[Array] = []

    def weigh(self, signals: Array, alive: Array) -> None:
        experiment, sample = self.plan.experiment, len(self.means)
        alive = alive & np.isfinite(signals).all(axis=0)
        self.lost += int(np.count_nonzero(self.weights[~alive]))
        signals, weights = np.where(alive, signals, 0.0), self.weights * alive
        if not weights.any():
            raise AnalysisError(
                f"No particle that fits the record is left at t = {experiment.t[sample]:g}. Use "
                "more particles, or check the model's range."
            )
        seen = experiment.seen[sample]
        misses = (experiment.y[sample, :, None] - signals[self.plan.simulator.outputs])[seen]
        noise = self.noise[np.ix_(seen, seen)]
        self._predict(signals[self.rows], misses, noise, weights / weights.sum())
        root = np.linalg.cholesky(noise)
        with np.errstate(divide="ignore"):
            logs = np.log(weights) - np.sum((np.linalg.inv(root) @ misses) ** 2, axis=0) / 2
        weights = np.exp(logs - logs.max())
        constant = np.log(np.sqrt(2 * np.pi) * np.diag(root)).sum()
        self.log_likelihood += float(logs.max() + np.log(weights.sum()) - constant)
        self.weights = weights / weights.sum()
        self.means.append(signals @ self.weights)
        gaps = (signals - self.means[-1][:, None])[self.rows]
        self.covariances.append(gaps * self.weights @ gaps.T)
        self.effective.append(1 / (self.weights @ self.weights))
        if sample in (0, len(experiment.t) - 1):
            self.distinct.append(
                np.array([len(np.unique(row[alive])) for row in signals[self.rows]])
            )

    def _predict(self, values: Array, misses: Array, noise: Array, weights: Array) -> None:
        """The innovations and the gain that a Kalman filter would have with these moments."""
        sample, mean = len(self.means), misses @ weights
        seen, gaps = self.plan.experiment.seen[sample], mean[:, None] - misses
        self.gain[:] = 0
        if seen.any():
            root = np.linalg.cholesky(gaps * weights @ gaps.T + noise)
            self.innovations[sample, seen] = np.linalg.solve(root, mean)
            self.gain[:, seen] = linalg.cho_solve((root, True), gaps * weights @ values.T).T

    def resampled(self, rng: np.random.Generator) -> Array:
        """The parents of new, equal particles, by systematic resampling."""
        count, sums = len(self.weights), np.cumsum(self.weights)
        self.weights = np.full(count, 1 / count)
        return np.searchsorted(sums, (1 - rng.random() + np.arange(count)) / count * sums[-1])

    def notes(self) -> tuple[str, ...]:
        notes, t, effective = [], self.plan.experiment.t, np.array(self.effective)
        if (few := effective < _FEWEST).any():
            notes.append(
                f"The particles degenerate at {few.sum()} sample(s), first at t = "
                f"{t[few.argmax()]:g}: as few as {effective.min():.1f} count, so the estimates and "
                "the likelihood are unreliable. Use more particles, or raise the noise or the "
                "disturbances; look for an outlier, and check the prior."
            )
        collapsed = (self.distinct[0] >= _FEWEST) & (self.distinct[-1] < _FEWEST)
        if names := np.array(list(self.plan.columns))[collapsed].tolist():
            notes.append(
                f"The particles degenerate to a few values of {', '.join(names)}, so those "
                "standard deviations are too small. Let a disturbance act there, or use more."
            )
        if self.lost:
            notes.append(
                f"{self.lost} particle(s) left the range of the equations, and were dropped. If "
                "that is many, narrow the prior or guard the model's roots and logarithms."
            )
        return tuple(notes)
