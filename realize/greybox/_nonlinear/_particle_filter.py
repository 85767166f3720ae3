"""The bootstrap particle filter. Each particle is a simulation, and so obeys the constraints."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from realize._core.arrays import Array, frozen
from realize._core.checks import whole
from realize._core.notes import Note
from realize._core.text import listing, plural
from realize.errors import AnalysisError, InputError, RealizeWarning
from realize.greybox._model._experiment import (
    Initial,
    IntersampleChoice,
    RecordLike,
    as_record,
    experiment_of,
)
from realize.greybox._model._model import GreyBox, as_model, parameters_of
from realize.greybox._model._noise import covariance_factor, sensor_factor
from realize.greybox._model._trajectory import Filtered
from realize.greybox._nonlinear._integrator._ensemble import Ensemble
from realize.greybox._nonlinear._simulation import CompiledModel, PreparedExperiment

# With fewer effective particles than this, a mean and a spread say little.
_MIN_EFFECTIVE = 10
# They are resampled when the effective share of them falls below this.
_RESAMPLE_BELOW = 0.5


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
    model: GreyBox,
    record: RecordLike,
    *,
    initial: Initial,
    particles: int = 1000,
    seed: int = 0,
    missing: ArrayLike | None = None,
    intersample: IntersampleChoice = "held",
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
    count, seed = whole(particles, "particles", 2), whole(seed, "seed", 0)
    experiment = experiment_of(model, record, intersample, missing)
    plan = PreparedExperiment(
        CompiledModel(model, rtol), experiment, initial, disturbed=True, noise_step=noise_step
    )
    unknown = [plan.reduced.names[k] for k in plan.start.unknown]
    if unknown and (isinstance(initial, Mapping) or initial == "unknown"):
        raise InputError(
            f"Particles need a start for every state, but have none for {listing(unknown)}. Give "
            f"each a value or a spread, as in initial={{{unknown[0]!r}: (0.0, 1.0)}}."
        )
    weighted = _ParticleWeights(plan, count)
    ensemble = Ensemble(plan.ensemble_setup([{}], count, seed, drop_failures=True))
    rng = np.random.default_rng([seed, 2])
    for sample in range(1, len(experiment.t)):
        for signals in ensemble.advance(sample):
            weighted.update(signals, ensemble.alive)
        if weighted.effective[-1] < _RESAMPLE_BELOW * count:
            ensemble.resample(weighted.resample(rng))
    names, values, y, left_out = plan.signals(np.array(weighted.means))
    for note in (notes := tuple(weighted.notes())):
        warnings.warn(note, RealizeWarning, stacklevel=2)
    return ParticleFiltered(
        t=record.t,
        names=names,
        values=frozen(values),
        y=frozen(y),
        record=record,
        left_out=left_out,
        innovations=frozen(weighted.innovations),
        gain=frozen(weighted.gain),
        notes=notes,
        log_likelihood=weighted.log_likelihood,
        effective=frozen(np.array(weighted.effective)),
        _readout=np.eye(len(names)),
        _factors=covariance_factor(np.array(weighted.covariances)),
    )


class _ParticleWeights:
    """The particles' weights, and their weighted moments at each sample so far.

    `distinct` counts the different values of each signal, at the first sample and at the last.
    """

    def __init__(self, plan: PreparedExperiment, count: int) -> None:
        self.plan, model = plan, plan.reduced.model
        factor = sensor_factor(model, parameters_of(model))
        self.noise, self.rows = factor @ factor.T, list(plan.columns.values())
        try:
            np.linalg.cholesky(self.noise)
        except np.linalg.LinAlgError:
            raise AnalysisError(
                "No particle can match an exact measurement. Give every sensor some noise, as in "
                "noise=0.01."
            ) from None
        self.weights, self.log_likelihood, self.dropped = np.full(count, 1 / count), 0.0, 0
        self.means: list[Array] = []
        self.covariances: list[Array] = []
        self.effective: list[float] = []
        self.innovations = np.full(plan.experiment.y.shape, np.nan)
        self.gain = np.zeros((len(self.rows), len(model.outputs)))
        self.distinct: list[Array] = []

    def update(self, signals: Array, alive: Array) -> None:
        """Multiply the weights by the likelihood of the next sample, and record the moments."""
        experiment, sample = self.plan.experiment, len(self.means)
        alive = alive & np.isfinite(signals).all(axis=0)
        self.dropped += int(np.count_nonzero(self.weights[~alive]))
        signals, weights = np.where(alive, signals, 0.0), self.weights * alive
        if not weights.any():
            raise AnalysisError(
                f"No particle that fits the record is left at t = {experiment.t[sample]:g}. Use "
                "more particles, or check the model's range."
            )
        seen = experiment.seen[sample]
        errors = (experiment.y[sample, :, None] - signals[self.plan.outputs])[seen]
        noise = self.noise[np.ix_(seen, seen)]
        self.gain[:] = 0
        if seen.any():
            # The innovations and the gain that a Kalman filter has with these moments.
            prior = weights / weights.sum()
            mean = errors @ prior
            deviations = mean[:, None] - errors
            root = np.linalg.cholesky(deviations * prior @ deviations.T + noise)
            self.innovations[sample, seen] = np.linalg.solve(root, mean)
            cross = deviations * prior @ signals[self.rows].T
            self.gain[:, seen] = linalg.cho_solve((root, True), cross).T
        root = np.linalg.cholesky(noise)
        with np.errstate(divide="ignore"):
            logs = np.log(weights) - np.sum((np.linalg.inv(root) @ errors) ** 2, axis=0) / 2
        weights = np.exp(logs - logs.max())
        constant = np.log(np.sqrt(2 * np.pi) * np.diag(root)).sum()
        self.log_likelihood += float(logs.max() + np.log(weights.sum()) - constant)
        self.weights = weights / weights.sum()
        self.means.append(signals @ self.weights)
        deviations = (signals - self.means[-1][:, None])[self.rows]
        self.covariances.append(deviations * self.weights @ deviations.T)
        self.effective.append(1 / (self.weights @ self.weights))
        if sample in (0, len(experiment.t) - 1):
            counts = [len(np.unique(row[alive])) for row in signals[self.rows]]
            self.distinct.append(np.array(counts))

    def resample(self, rng: np.random.Generator) -> Array:
        """Systematic resampling: make the weights equal, and return each new particle's parent."""
        count, sums = len(self.weights), np.cumsum(self.weights)
        self.weights = np.full(count, 1 / count)
        return np.searchsorted(sums, (1 - rng.random() + np.arange(count)) / count * sums[-1])

    def notes(self) -> Iterator[Note]:
        t, effective = self.plan.experiment.t, np.array(self.effective)
        if (few := effective < _MIN_EFFECTIVE).any():
            yield Note(
                "degenerate_particles",
                f"The particles degenerate at {plural(few.sum(), 'sample')}, first at t = "
                f"{t[few.argmax()]:g}. Their effective number falls to {effective.min():.1f}, so "
                "the estimates and the likelihood are unreliable. Use more particles, or raise the "
                "noise or the disturbances; look for an outlier, and check the prior.",
            )
        collapsed = (self.distinct[0] >= _MIN_EFFECTIVE) & (self.distinct[-1] < _MIN_EFFECTIVE)
        if names := np.array(list(self.plan.columns))[collapsed].tolist():
            yield Note(
                "collapsed_particles",
                f"The particles degenerate to a few values of {listing(names)}, so those standard "
                "deviations are too small. Let a disturbance act there, or use more particles.",
            )
        if self.dropped:
            yield Note(
                "dropped_particles",
                f"The filter dropped {plural(self.dropped, 'particle')} that left the range of the "
                "equations. If that is many, narrow the prior or guard the roots and logarithms.",
            )
