"""A low-order entry in the terms of process control."""

from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize._core.text import engineering, with_error
from realize.records._path import Path


@dataclass(frozen=True)
class Process:
    """gain · Π(1 + lead·s) e^(−dead_time·s) / (Π(1 + T·s) · oscillator · integrator), in seconds.

    Attributes
    ----------
    entry : str
        Such as "u1→y1"; `output` and `input` are its zero-based indices.
    gain : float
        Output units for each input unit; and for each second too, if `integrating`.
    time_constants, leads : tuple of float
        Of the real poles and zeros, the longest first. A negative lead is an inverse response.
    natural_frequency, damping : float or None
        ω in rad/s and ζ of an oscillator 1 + 2ζ s/ω + (s/ω)².
    dead_time, dead_time_std : float
    """

    entry: str
    output: int
    input: int
    gain: float
    time_constants: tuple[float, ...]
    leads: tuple[float, ...]
    natural_frequency: float | None
    damping: float | None
    integrating: bool
    dead_time: float
    dead_time_std: float

    def describe(self, unit: str = "") -> str:
        """One line, with `unit` after the gain."""
        gain = f"{self.gain:.4g} {unit}".strip()
        parts = [f"integrating, gain {gain} per s" if self.integrating else f"gain {gain}"]
        for noun, times in (("time constant", self.time_constants), ("lead", self.leads)):
            if times:
                listed = " and ".join(engineering(time, "s") + self._long(time) for time in times)
                parts.append(f"{noun}{'s' * (len(times) > 1)} {listed}")
        if self.natural_frequency is not None:
            parts.append(f"natural frequency {self.natural_frequency:.4g} rad/s")
            parts.append(f"damping {self.damping:.3g}")
        dead_time = with_error(self.dead_time, self.dead_time_std, "s") + self._long(self.dead_time)
        parts.append(f"dead time {dead_time}" if self.dead_time else "no dead time")
        return ", ".join(parts)

    def _long(self, time: float) -> str:
        """Slow plants are timed in minutes or hours."""
        longest = max(map(abs, (*self.time_constants, self.dead_time)))
        if longest < 600:
            return ""
        return f" ({time / 60:.3g} min)" if longest < 18_000 else f" ({time / 3600:.3g} h)"


def polynomial(path: Path, weights: Array) -> Array:
    """The numerator, highest power first, over the monic denominator of the path."""
    chain, n = path.chain, path.order
    numerators = [np.array([np.prod(np.diag(chain, 1))])]
    for k in range(len(weights) - 1):
        # Row k of the chain, solved for state k + 1.
        above = np.append(numerators[k], 0.0)
        for j in range(max(k - 1, 0), k + 1):
            above = np.polysub(above, chain[k, j] * numerators[j])
        numerators.append(above / chain[k, k + 1])
    padded = [np.pad(each, (n + 1 - len(each), 0)) for each in numerators]
    return (weights @ np.array(padded))[n + 1 - len(weights) :]


def process_of(path: Path, weights: Array, std: float, entry: str, output: int) -> Process | None:
    """None if the path has more than three poles, or zeros that are not real."""
    poles = path.poles
    if len(poles) > 3 or not poles.all():
        return None
    numerator = polynomial(path, weights)
    zeros = np.roots(numerator)
    if zeros.imag.any() or not zeros.all():
        return None
    pair = poles[poles.imag > 0]
    return Process(
        entry=entry,
        output=output,
        input=path.input,
        gain=float(numerator[-1] / np.prod(-poles).real),
        time_constants=_times(poles[poles.imag == 0]),
        leads=_times(zeros),
        natural_frequency=float(abs(pair[0])) if len(pair) else None,
        damping=float(-pair[0].real / abs(pair[0])) if len(pair) else None,
        integrating=path.integrating,
        dead_time=float(path.delay),
        dead_time_std=float(std),
    )


def _times(roots: Array) -> tuple[float, ...]:
    return tuple(sorted((-1 / roots.real).tolist(), key=abs, reverse=True))
