"""What `compare` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.summary import Row, Summary, labelled
from realize._core.text import percent, plural
from realize.measurements import TimeRecord
from realize.measurements.internal import signal_names
from realize.records._result import STARTS, fit_texts, output_prefixes

_FIGURES = ("fit_percent", "rms", "linf_error", "l2_error", "offset", "white", "independent")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Summary):
    """A model's simulation beside a record. Print it for a summary.

    Attributes
    ----------
    record : TimeRecord
        The samples that were compared.
    simulated, residual : ndarray, shape (samples, outputs)
        With the offsets; and e = y − simulated.
    error : float
        ‖e‖ / ‖y − mean(y)‖, as the root mean square over the outputs.
    fit_percent, rms : ndarray, shape (outputs,)
        100 (1 − ‖e‖ / ‖y − mean(y)‖), and the root mean square of e.
    linf_error, l2_error : ndarray, shape (outputs,)
        The L∞ and the L₂ norm of e over the L₂ norm of the model's input, as integrals over time.
    offset : ndarray, shape (outputs,)
        The constant that was added to the model's output.
    lags : ndarray, shape (2 L + 1,)
        From −L to L, in samples.
    autocorrelation : ndarray, shape (2 L + 1, outputs)
    cross_correlation : ndarray, shape (2 L + 1, outputs, inputs)
        Of e(t) with u(t − lag). Feedback shows at negative lags, and model error at the others.
    cross_bound : ndarray, shape (outputs, inputs)
        A correct model stays within it at all lags from 0 to L, in 99 cases of 100.
    white, independent : ndarray of bool, shape (outputs,)
        Whether e passes for white noise, and whether it stays within `cross_bound`.
    start : str
        The state before the record: "steady", "rest" or "running".
    notes : tuple of str
        What was assumed and left out, each with a `code`.
    """

    record: TimeRecord
    simulated: Array
    residual: Array
    error: float
    fit_percent: Array
    rms: Array
    linf_error: Array
    l2_error: Array
    offset: Array
    lags: Array
    autocorrelation: Array
    cross_correlation: Array
    cross_bound: Array
    white: Array
    independent: Array
    start: str
    notes: tuple[Note, ...]

    def as_json(self) -> dict[str, Any]:
        """The figures as plain values, without the signals and correlations."""
        figures = {name: getattr(self, name).tolist() for name in _FIGURES}
        own = {"samples": len(self.record), "start": self.start, "notes": [*map(str, self.notes)]}
        return {"error": self.error, **figures, **own}

    def _rows(self) -> list[Row]:
        names = output_prefixes(self.record)
        norms = zip(names, self.linf_error, self.l2_error, strict=True)
        return labelled(
            {
                "Fit": fit_texts(self.record, self.fit_percent, self.rms),
                "Norms": [f"{n}L∞ {a:.3g}, L₂ {b:.3g}, over the input's L₂" for n, a, b in norms],
                "Residual": [name + self._residual_text(i) for i, name in enumerate(names)],
                "Start": [STARTS[self.start]],
                "Note": list(self.notes),
            }
        )

    def _residual_text(self, output: int) -> str:
        if self.independent[output]:
            colour = "white" if self.white[output] else "coloured, as by a disturbance,"
            return f"{colour} and independent of the input"
        causal = self.cross_correlation[self.lags >= 0, output]
        lag, column = divmod(
            int(np.argmax(np.abs(causal) / self.cross_bound[output])), causal.shape[1]
        )
        return (
            f"correlates by {causal[lag, column]:.2f} with {signal_names(self.record)[0][column]} "
            f"{plural(lag, 'sample')} earlier, so the model misses some dynamics"
        )

    def __repr__(self) -> str:
        return f"<Comparison: {len(self.record)} samples, error {percent(self.error)}>"
