"""The weighted least-squares problem, in units where the band and the response reach 1."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from realize._core.arrays import Array
from realize._estimation.weights import sample_weights
from realize.errors import InputError
from realize.fitting._policy import NOISE, SEARCH
from realize.measurements import FrequencyResponse

Bounds = tuple[float, float]
UNBOUNDED = (0.0, np.inf)

# A running product of this many phase factors is still accurate to 1e-12.
_MOST_TURNS = 10_000


@dataclass(frozen=True, eq=False)
class ResponseProblem:
    """Minimise ‖weights · model − target‖², where ‖target‖ = 1.

    Entries of the response are rows, in row-major order. `omega` is in units of `omega_unit`
    rad/s, delays are in units of its inverse, and `values` in units of `gain`.
    """

    omega: Array
    values: Array
    weights: Array
    shape: tuple[int, int]
    omega_unit: float
    gain: float
    stated_variance: Array | None = None  # Of `values`.

    @cached_property
    def s(self) -> Array:
        return 1j * self.omega

    @cached_property
    def target(self) -> Array:
        return self.weights * self.values

    @cached_property
    def energy(self) -> Array:
        """The share of each frequency in the target."""
        return (np.abs(self.target) ** 2).sum(axis=0)

    @cached_property
    def typical_omega(self) -> float:
        """The root mean square frequency, weighted by `energy`."""
        return float(max(np.sqrt(self.energy @ self.omega**2), self.omega[self.omega > 0][0]))

    @cached_property
    def envelope_omega(self) -> float:
        """The rate at which a delay matters if free gains make up for the phase of the carrier."""
        spread = np.sqrt(self.energy @ (self.omega - self.energy @ self.omega) ** 2)
        return float(min(self.typical_omega, max(2 * spread, np.ptp(self.omega) / 4)))

    @property
    def entries(self) -> int:
        return len(self.values)

    @cached_property
    def observations(self) -> int:
        """Number of real values that count."""
        return 2 * int(np.count_nonzero(self.weights))

    @cached_property
    def midpoints(self) -> tuple[Array, Array]:
        """Frequencies half a step from the samples, except in gaps of the sweep, and weights."""
        omega, distinct = np.unique(self.omega, return_index=True)
        omega = np.pad(omega, 1, mode="reflect", reflect_type="odd")
        steps = np.diff(omega)
        weights = np.pad(self.weights[:, distinct], [(0, 0), (1, 1)], mode="edge")
        middles, around = omega[:-1] + steps / 2, np.pad(steps, 1, mode="edge")
        is_gap = steps > NOISE.gap_steps * np.maximum(around[:-2], around[2:])
        kept = (middles > 0) & ~is_gap
        return middles[kept], np.minimum(weights[:, 1:], weights[:, :-1])[:, kept]

    def error_of(self, response: Array) -> float:
        """The relative error of a response in the user's units, shaped like the data."""
        return float(np.linalg.norm(self.weights * as_rows(response) / self.gain - self.target))

    def as_matrices(self, rows: Array) -> Array:
        """One row for each entry as one matrix for each frequency: the inverse of `as_rows`."""
        return rows.T.reshape(-1, *self.shape)

    def shifts(self, delays: Array) -> Array:
        """A row of ones, then e^(−s·delay) for each delay."""
        rows = np.ones((len(delays) + 1, len(self.omega)), dtype=complex)
        steps, step_of = self._steps
        if 4 * len(steps) < len(self.omega) <= _MOST_TURNS:
            # A sweep has few distinct steps, and a product costs a tenth of an exponential.
            np.exp(-1j * delays[:, None] * steps).take(step_of, axis=1).cumprod(1, out=rows[1:])
        else:
            np.exp(-delays[:, None] * self.s, out=rows[1:])
        return rows

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        return np.unique(np.diff(self.omega, prepend=0.0), return_inverse=True)

    def part(
        self, entries: Array | slice = slice(None), samples: Array | slice = slice(None)
    ) -> "ResponseProblem":
        """The problem on some entries, taken as one column, or on some samples."""
        values = np.ascontiguousarray(self.values[entries][:, samples])
        weights = np.ascontiguousarray(self.weights[entries][:, samples])
        variance = self.stated_variance
        return replace(
            self,
            omega=self.omega[samples],
            values=values,
            weights=weights / (np.linalg.norm(weights * values) or 1.0),
            shape=self.shape if len(values) == self.entries else (len(values), 1),
            stated_variance=None if variance is None else variance[entries][:, samples],
        )

    def with_weights(self, weights: Array) -> "ResponseProblem":
        """The problem with these weights, up to a factor."""
        weights = weights / weights.max()
        return replace(self, weights=weights / np.linalg.norm(weights * self.values))

    def entry(self, number: int) -> "ResponseProblem":
        return self.part(np.array([number]))

    def ranked_entries(self) -> list[int]:
        """The numbers of the entries that are not zero, the strongest first."""
        sizes = np.linalg.norm(self.target, axis=1)
        return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)].tolist()

    def with_probes(self, omega: Array, weight: float) -> "ResponseProblem":
        """With samples of zero value and this weight appended, at the frequencies `omega`."""
        probes = np.zeros((self.entries, len(omega)))
        return replace(
            self,
            omega=np.concatenate([self.omega, omega]),
            values=np.hstack([self.values, probes]),
            weights=np.hstack([self.weights, probes + weight]),
            stated_variance=None,
        )

    def thinned(self, negligible: float) -> "ResponseProblem":
        """Every k-th sample, with k as large as still lets a spline restore the others.

        The spline may add the error `negligible`, or a little to the error that noise gives it.
        """
        distinct = np.flatnonzero(np.diff(self.omega, prepend=-1.0) > 0)
        stride = len(distinct) // SEARCH.least_samples
        if stride < 2:
            return self
        finest = self._spline_error(_strided(distinct, 2))
        while stride >= 2 and finest < SEARCH.too_rough:
            samples = _strided(distinct, stride)
            from_noise = SEARCH.spline_growth * finest if stride > 2 else 0.0
            if self._spline_error(samples) <= max(from_noise, negligible):
                return self.part(samples=samples)
            stride = int(stride / SEARCH.stride_shrink)
        return self

    def _spline_error(self, samples: Array) -> float:
        others = np.setdiff1d(np.arange(len(self.omega)), samples)
        squares = 0.0
        for values, weights in zip(self.values, self.weights, strict=True):
            restored = CubicSpline(self.omega[samples], values[samples])(self.omega[others])
            squares += np.linalg.norm(weights[others] * (restored - values[others])) ** 2
        return float(np.sqrt(squares * len(self.omega) / len(others)))


def _strided(samples: Array, stride: int) -> Array:
    # The ends of a band are kept whole: slow poles show only in the first few samples.
    return np.unique(np.concatenate([samples[:stride], samples[::stride], samples[-1:]]))


def scaled_problem(data: FrequencyResponse, weight: str | ArrayLike | None) -> ResponseProblem:
    """The problem of fitting `data` with this weight. Raises `InputError` if there is none."""
    distinct = len(np.unique(data.omega))
    if distinct < 3:
        raise InputError(
            f"The data has {'one sample' if len(data) == 1 else f'{distinct} distinct frequencies'}"
            ", too few to fit a model. Measure at 3 frequencies at least, and better at 100."
        )
    gain = float(np.abs(data.values).max())
    if gain == 0:
        raise InputError("The response is zero at every frequency. Check the measurement.")
    weights = as_rows(sample_weights(data, weight))
    values = as_rows(data.values) / gain
    if not (weights * values).any():
        raise InputError("weight is zero wherever the response is not. Give some samples a weight.")
    weights, std = weights / weights.max(), data.uncertainty
    return ResponseProblem(
        omega=data.omega / data.omega[-1],
        values=values,
        weights=weights / np.linalg.norm(weights * values),
        shape=(data.outputs, data.inputs),
        omega_unit=float(data.omega[-1]),
        gain=gain,
        stated_variance=None if std is None else (as_rows(std) / gain) ** 2,
    )


def as_rows(array: Array) -> Array:
    """One matrix for each frequency as one row for each entry."""
    return np.ascontiguousarray(array.reshape(len(array), np.prod(array.shape[1:], dtype=int)).T)
