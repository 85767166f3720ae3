"""One way from an input to an output: poles, zeros and a dead time, simulated exactly."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from realize._core.arrays import Array
from realize.records._drive import Drive
from realize.records._kernels import march
from realize.records._study import Segment

NO_DELAY = (0.0, 0.0)
_NO_DRIVE = Drive(np.zeros(0, dtype=np.int64), np.zeros((0, 0)), 1.0)


@dataclass(frozen=True, eq=False)
class Path:
    """e^(−delay·s) N(s) / A(s), where N has the degree `zeros` and is left to linear least squares.

    `rates` holds (b, ω) for each factor s² + b s + ω|ω| of A, and then a for a factor s + a, if
    there is one. So poles may merge and part freely, and positive rates mean stability. `slow` is
    a rate at which little happens within the record. `bounds` are those of the delay.
    """

    input: int
    rates: Array
    slow: float
    zeros: int = 0
    integrating: bool = False
    delay: float = 0.0
    bounds: tuple[float, float] = NO_DELAY

    @property
    def order(self) -> int:
        return len(self.rates) + self.integrating

    @property
    def has_free_delay(self) -> bool:
        return self.bounds[0] < self.bounds[1]

    @property
    def parameter_count(self) -> int:
        return len(self.rates) + self.zeros + 1 + self.has_free_delay

    @cached_property
    def poles(self) -> Array:
        """Without that of the integrator."""
        pairs = self.rates[: len(self.rates) // 2 * 2].reshape(-1, 2)
        roots = [np.roots([1, b, omega * abs(omega)]) for b, omega in pairs]
        return np.concatenate([*roots, -self.rates[2 * len(pairs) :]]).astype(complex)

    def with_poles(self, poles: Array | list[complex], **changes: object) -> "Path":
        """Real poles are paired with their neighbours, since those may want to become complex."""
        roots = np.asarray(poles, dtype=complex)
        reals, single = sorted(-roots[roots.imag == 0].real), []
        if len(reals) % 2:
            slowest_apart = len(reals) > 1 and reals[0] * reals[-1] < reals[1] * reals[-2]
            single = [reals.pop(0 if slowest_apart else -1)]
        pairs = [(-2 * root.real, abs(root)) for root in roots[roots.imag > 0]]
        for a, b in zip(reals[::2], reals[1::2], strict=True):
            pairs.append((a + b, np.sign(a * b) * np.sqrt(abs(a * b))))
        rates = np.array([*np.ravel(sorted(pairs, key=lambda pair: -pair[1])), *single])
        path = replace(self, rates=rates, **changes)  # type: ignore[arg-type]
        delay = float(np.clip(path.delay, *path.bounds))
        return replace(path, zeros=min(max(path.zeros, 0), path.order), delay=delay)

    @cached_property
    def chain(self) -> Array:
        """[A, B] of the factors in series, each with a gain near 1.

        The states are numbered from the output back, so that state k has a numerator of degree
        k, and the input, as state number `order`, that of A's own degree.
        """
        n, rates = self.order, self.rates.tolist()
        chain = np.zeros((n, n + 1))
        for k in range(0, len(rates) - 1, 2):
            b, omega = rates[k : k + 2]
            gain = abs(omega) + self.slow
            chain[k, k + 1] = gain
            chain[k + 1, k : k + 3] = -omega * abs(omega) / gain, -b, gain
        if len(rates) % 2:
            k = len(rates) - 1
            chain[k, k : k + 2] = -rates[k], abs(rates[k]) + self.slow
        if self.integrating:
            chain[-1, -1] = self.slow
        return chain

    def forced(
        self, segment: Segment, start: str, weights: Array, *, by_delay: bool = False
    ) -> Array:
        """Combinations of the first states, one for each row of `weights`, at the sample times."""
        drive, n = segment.drive(self.input, start), self.order
        size = n + drive.degree + 1
        system = np.eye(size, k=1) / drive.step
        system[:n] = 0
        system[:n, : n + 1] = self.chain
        readout = np.zeros((len(weights), size))
        readout[:, : weights.shape[1]] = weights
        if by_delay:
            readout = -readout @ system
        shift = int(np.ceil(self.delay / segment.tick - 1e-9))
        if (fraction := shift * segment.tick - self.delay) > 0:
            readout = readout @ expm(system * fraction)
        return _marched(system, np.zeros(size), drive, segment, shift, readout)

    def free(self, segment: Segment, weights: Array) -> Array:
        """Like `forced`, for a basis of what an initial state adds, apart from a constant."""
        n = len(self.rates)
        if not n:
            return np.zeros((len(weights), len(segment.at)))
        return _marched(self.chain[:n, :n].T, np.eye(n)[0], _NO_DRIVE, segment, 0, weights)


def _marched(
    system: Array, first: Array, drive: Drive, segment: Segment, shift: int, readout: Array
) -> Array:
    powers = np.empty((segment.ticks + segment.ticks // 4, *system.shape))
    powers[0] = expm(system * segment.tick)
    out = np.zeros((len(readout), len(segment.at)))
    pieces, rows = np.ascontiguousarray(drive.pieces), np.ascontiguousarray(readout)
    march(powers, np.array([first, first]), drive.knots, pieces, segment.at - shift, rows, out)
    return out
