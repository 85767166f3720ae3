"""A low-order entry in the terms of process control."""

from dataclasses import dataclass

from realize._core.text import engineering, listing, with_error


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
                listed = listing(
                    engineering(time, "s") + self._in_larger_unit(time) for time in times
                )
                parts.append(f"{noun}s {listed}" if times[1:] else f"{noun} {listed}")
        if self.natural_frequency is not None:
            parts.append(f"natural frequency {self.natural_frequency:.4g} rad/s")
            parts.append(f"damping {self.damping:.3g}")
        dead_time = with_error(self.dead_time, self.dead_time_std, "s")
        dead_time += self._in_larger_unit(self.dead_time)
        parts.append(f"dead time {dead_time}" if self.dead_time else "no dead time")
        return ", ".join(parts)

    def _in_larger_unit(self, time: float) -> str:
        """The time in minutes or hours and in brackets, if the plant is that slow."""
        longest = max(map(abs, (*self.time_constants, self.dead_time)))
        if longest < 600:
            return ""
        return f" ({time / 60:.3g} min)" if longest < 18_000 else f" ({time / 3600:.3g} h)"
