"""A path from an input to an output: poles, zeros and a dead time, simulated exactly.

The input is a piecewise polynomial, which a chain of integrators generates. Path and chain together
are one autonomous linear system, so a matrix exponential carries it from knot to knot.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm

from realize._core.arrays import Array
from realize._core.jit import entry
from realize.records._policy import NO_DELAY, Bounds
from realize.records._preparation import InputSignal, Segment, Start

# The step of a forward difference in arcsinh(rate / `Path.slow_rate`).
RATE_STEP = 1e-6
# Decayed states are set to zero before they become subnormal, which is slow.
_TINY = 1e-150
_NO_INPUT = InputSignal(np.zeros(0, dtype=np.int64), np.zeros((0, 0)), 1.0)


@dataclass(frozen=True, eq=False)
class Path:
    """e^(−delay·s) N(s) / A(s), where N has the degree `zeros` and is left to linear least squares.

    `rates` holds (b, ω) for each factor s² + b s + ω|ω| of A, and then a for a factor s + a, if
    there is one. So poles may merge and part freely, and positive rates mean stability. N is given
    as the weights of the first states of `realization`.
    """

    input: int
    rates: Array
    slow_rate: float  # One over the length of the record.
    zeros: int = 0
    integrating: bool = False
    delay: float = 0.0
    bounds: Bounds = NO_DELAY  # Of the delay.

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

    def with_poles(self, poles: Array | list[complex], **changes: Any) -> "Path":
        """The path with these poles and other fields, its zeros and delay clipped to suit.

        Real poles are paired with their neighbours, so that a refinement can make them complex.
        """
        roots = np.asarray(poles, dtype=complex)
        reals, single = sorted(-roots[roots.imag == 0].real), []
        if len(reals) % 2:
            slowest_apart = len(reals) > 1 and reals[0] * reals[-1] < reals[1] * reals[-2]
            single = [reals.pop(0 if slowest_apart else -1)]
        pairs = [(-2 * root.real, abs(root)) for root in roots[roots.imag > 0]]
        for a, b in zip(reals[::2], reals[1::2], strict=True):
            pairs.append((a + b, np.sign(a * b) * np.sqrt(abs(a * b))))
        rates = np.array([*np.ravel(sorted(pairs, key=lambda pair: -pair[1])), *single])
        path = replace(self, rates=rates, **changes)
        delay = float(np.clip(path.delay, *path.bounds))
        return replace(path, zeros=min(max(path.zeros, 0), path.order), delay=delay)

    def rate_perturbations(self) -> Iterator["Path"]:
        """The path with each rate in turn raised by `RATE_STEP`."""
        for step in np.diag(RATE_STEP * np.hypot(self.rates, self.slow_rate)):
            yield replace(self, rates=self.rates + step)

    @cached_property
    def realization(self) -> Array:
        """[A, B] of the factors in series, each with a gain near 1.

        The states are numbered from the output back, so that state k has a numerator of degree
        k, and the input, as state number `order`, that of A's own degree.
        """
        n, rates = self.order, self.rates.tolist()
        AB = np.zeros((n, n + 1))
        for k in range(0, len(rates) - 1, 2):
            b, omega = rates[k : k + 2]
            gain = abs(omega) + self.slow_rate
            AB[k, k + 1] = gain
            AB[k + 1, k : k + 3] = -omega * abs(omega) / gain, -b, gain
        if len(rates) % 2:
            k = len(rates) - 1
            AB[k, k : k + 2] = -rates[k], abs(rates[k]) + self.slow_rate
        if self.integrating:
            AB[-1, -1] = self.slow_rate
        return AB

    def state_matrix(self, leak: float) -> Array:
        """A, in which an integrator decays at the rate `leak`."""
        A = self.realization[:, :-1].copy()
        if self.integrating:
            A[-1, -1] = -leak
        return A

    def static_gain(self, weights: Array) -> float:
        """From the input to the output; or from the integrator's state, if the path has one."""
        AB, n = self.realization, len(self.rates)
        states = np.linalg.lstsq(AB[:n, :n], -AB[:n, n], rcond=1e-15)[0]
        return float(weights[:n] @ states + weights[n])

    def gradient(self, weights: Array, leak: float, s: Array) -> Array:
        """Of the transfer function, by the arcsinh of each rate, the delay and each weight."""

        def states(path: Path) -> Array:
            pencil = s[:, None, None] * np.eye(path.order) - path.state_matrix(leak)
            x = np.linalg.solve(pencil, path.realization[None, :, -1:])[:, :, 0]
            return np.vstack([x.T, np.ones(len(s))])[: len(weights)] * np.exp(-s * path.delay)

        own = states(self)
        by_rates = [weights @ (states(p) - own) / RATE_STEP for p in self.rate_perturbations()]
        return np.vstack([*by_rates, -s * (weights @ own), own])

    def numerator_polynomial(self, weights: Array) -> Array:
        """N(s) for these `weights`, highest power first, over the monic A(s)."""
        AB, n = self.realization, self.order
        numerators = [np.array([np.prod(np.diag(AB, 1))])]
        for k in range(len(weights) - 1):
            # Row k of the realization, solved for state k + 1.
            above = np.append(numerators[k], 0.0)
            for j in range(max(k - 1, 0), k + 1):
                above = np.polysub(above, AB[k, j] * numerators[j])
            numerators.append(above / AB[k, k + 1])
        padded = [np.pad(each, (n + 1 - len(each), 0)) for each in numerators]
        return (weights @ np.array(padded))[n + 1 - len(weights) :]

    def forced_response(
        self, segment: Segment, start: Start, weights: Array, *, by_delay: bool = False
    ) -> Array:
        """The output for each row of `weights`, or with `by_delay` its derivative by the delay."""
        signal, n = segment.input(self.input, start), self.order
        size = n + signal.degree + 1
        system = np.eye(size, k=1) / signal.step
        system[:n] = 0
        system[:n, : n + 1] = self.realization
        readout = np.zeros((len(weights), size))
        readout[:, : weights.shape[1]] = weights
        if by_delay:
            readout = -readout @ system
        shift = int(np.ceil(self.delay / segment.tick - 1e-9))
        if (fraction := shift * segment.tick - self.delay) > 0:
            readout = readout @ expm(system * fraction)
        return _simulate(system, np.zeros(size), signal, segment, shift, readout)

    def free_response(self, segment: Segment, weights: Array) -> Array:
        """Combinations of a basis of what an initial state adds, apart from a constant."""
        n = len(self.rates)
        if not n:
            return np.zeros((len(weights), len(segment.at)))
        return _simulate(self.realization[:n, :n].T, np.eye(n)[0], _NO_INPUT, segment, 0, weights)


def _simulate(
    system: Array, first: Array, signal: InputSignal, segment: Segment, shift: int, readout: Array
) -> Array:
    """``readout @ z`` at `shift` ticks before each sample, for ż = system z and z(0) = `first`."""
    powers = np.empty((5 * segment.ticks_per_step // 4, *system.shape))
    powers[0] = expm(system * segment.tick)
    out = np.zeros((len(readout), len(segment.at)))
    pieces, rows = np.ascontiguousarray(signal.pieces), np.ascontiguousarray(readout)
    work = np.array([first, first])
    _propagate(powers, work, signal.knots, pieces, segment.at - shift, rows, out)
    return out


@entry
def _propagate(
    powers: Array, work: Array, knots: Array, pieces: Array, at: Array, readout: Array, out: Array
) -> None:
    """Solve z' = Z z from ``work[0]`` at tick 0, and put ``readout @ z`` at `at` into `out`.

    ``powers[0]`` is e^(Z·tick), and the rest is room for its powers. At each of `knots`, the last
    entries of z, which generate the input, are replaced by a row of `pieces`.
    """
    size, z, new = work.shape[1], work[0], work[1]
    for n in range(1, len(powers)):
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += powers[n - 1, i, k] * powers[0, k, j]
                powers[n, i, j] = total if abs(total) > _TINY else 0.0
    now, knot, states = 0, 0, size - pieces.shape[1]
    for sample in range(len(at)):
        if at[sample] < 0:
            continue
        while True:
            if knot < len(knots) and knots[knot] <= now:
                for i in range(states, size):
                    z[i] = pieces[knot, i - states]
                knot += 1
                continue
            goal = min(at[sample], knots[knot]) if knot < len(knots) else at[sample]
            ticks = min(goal - now, len(powers))
            if ticks <= 0:
                break
            for i in range(size):
                total = 0.0
                for k in range(size):
                    total += powers[ticks - 1, i, k] * z[k]
                new[i] = 0.0 if abs(total) < _TINY else total
            z, new, now = new, z, now + ticks
        for row in range(len(readout)):
            total = 0.0
            for k in range(size):
                total += readout[row, k] * z[k]
            out[row, sample] = total
