"""The thresholds of the simulator. They are named tuples because numba can read those."""

from typing import NamedTuple

from realize.linalg.ranks import EPSILON


class StepTolerances(NamedTuple):
    """Of the compiled loop over time steps."""

    # The step grows by safety · error^(−1/10), with the error in units of its tolerance.
    safety: float = 0.85
    max_growth: float = 4.0
    # The relative rounding error of a signal, and the relative distance at which two times agree.
    rounding: float = 32 * EPSILON
    # Steps are not shortened for the sake of rounding to meet an rtol below this.
    min_rounding_rtol: float = 1e-13
    # A sum is zero below this share of its terms, which come from rank decisions.
    zero_sum: float = 1e-10
    # A mode passes on at most this multiple of its own rounding error,
    max_inherited_rounding: float = 30.0
    # unless its terms are this much larger than itself.
    severe_cancellation: float = 1e5
    # A step h across a jump J of derivative j errs by about J (jump_span · h)ʲ / j!.
    jump_span: float = 1 / 8
    # Iterations in a step that is longer than a delay, and their residual as a share of rtol.
    max_sweeps: int = 40
    sweep_residual: float = 1e-3
    # A run fails at a value this large,
    overflow: float = 1e280
    # after so many steps in a row that miss rtol but cannot be shorter,
    max_forced_steps: int = 1000
    # or if rounding limits the step so much that the span would take so many.
    max_rounding_steps: float = 1e6


class RunTolerances(NamedTuple):
    """Of a whole simulation."""

    min_rtol: float = 1e-14
    max_rtol: float = 0.1
    # A max_step that would take more steps than this is refused.
    max_steps: float = 1e8
    # Derivatives of a given function are refused if their relative error is larger.
    max_derivative_error: float = 1e-3
    # Bounds on the share of its terms by which a sum may jump and still count as continuous.
    min_jump: float = 1e-7
    max_jump: float = 1e-2
    # Convolution is used if an input changes at least so often; below that, stepping is as quick.
    min_convolved_changes: int = 32
    # The share of rtol allowed to the response to one pulse, since many such errors add up.
    pulse_rtol: float = 1e-3
    # A pulse response that grows by more is not convolved: the FFT's rounding would hide its start.
    max_pulse_growth: float = 100.0


class ApproximationTolerances(NamedTuple):
    """Of the piecewise polynomials that stand for a given function."""

    # The share of rtol that is allowed to them.
    rtol: float = 0.01
    # The function is checked at so many points, besides the output times.
    probes: int = 1000
    # It is refused as too rough beyond so many unresolved pieces, or polynomials in all.
    max_pieces: int = 200_000
    max_polynomials: float = 5e6
    # Pieces narrower than this share of the widest only enclose a kink, and give no derivative.
    sliver: float = 1e-4


STEP = StepTolerances()
RUN = RunTolerances()
APPROXIMATION = ApproximationTolerances()
