"""The numbers that steer estimation by simulation. `EstimationPolicy` has those of the search."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SimulationPolicy:
    """Gains are in log likelihood."""

    # The predictor.
    output_error_rtol: float = 1e-8  # The default tolerance of the integrator.
    mean_rtol: float = 1e-6  # Likewise for a mean, whose Monte Carlo error is far larger.
    # The search on a mean ends when a step would gain less. That leaves a seventh of a standard
    # error at most, about what other draws would change.
    mean_least_gain: float = 0.01
    probe_realizations: int = 2  # For the runs that find unused parameters and the signals' sizes.
    early_parts: int = 20  # The peak in the first of so many parts scales an initial value.

    # The restart from a growing record.
    record_shares: tuple[float, ...] = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)  # Fitted in turn.
    samples_per_parameter: int = 2  # A share with fewer measured values is skipped.
    share_iterations: int = 15  # The limit on the iterations for each share.

    # The restarts from scans of one parameter.
    scans: int = 3  # The most rounds. They end early once one finds nothing better.
    scan_factor: float = 2.0  # A positive parameter is divided and multiplied by up to this.
    scan_points: int = 23  # Odd, so that the present value is in the middle.
    scan_realizations: int = 4
    scan_least_gain: float = 1.0  # A point must gain more to become a start.

    # Standard errors of a mean.
    excess_error: float = 1.5  # Errors this many times those of the realizations get a note.
    chance_step: float = 1e-3  # Of the differences that test whether the mean reads a parameter.
    chance_ratio: float = 2.5  # It does not if its squared slope is within this ratio of chance.


SIMULATION_POLICY = SimulationPolicy()
