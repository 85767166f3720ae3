"""The numbers that steer the estimator."""

from dataclasses import dataclass

from realize._estimation.gauss_newton import DampingRule

_DAMPING = DampingRule(
    after_success=((0.6, 0.1), (0.2, 1), (0, 4)), after_failures=(10,) * 23, floor=1e-13
)


@dataclass(frozen=True)
class EstimationPolicy:
    """Gains are in log likelihood, and steps in units of `Coordinates.unit_steps`.

    Singular values are those of a Jacobian whose columns have norm 1.
    """

    # Scaling of the parameters.
    logarithmic_range: float = 40.0  # A parameter stays within so many powers of e of its guess.
    difference_step: float = 1e-5  # Of the central differences.
    rescaling: float = 1e3  # The factor by which a scale too small to resolve grows, up to this.
    resolved_change: float = 1e4  # A difference step must change the errors by so many roundings.
    probe: float = 0.01  # The relative change that tells whether a criterion reads a parameter.
    least_noise: float = 1e-8  # As a share of the signal. It gives exact data an optimum too.
    most_first_noise: float = 1e6  # Likewise: where a noise level starts if the guess diverges.
    most_growth: float = 18.0  # In powers of e over a record. Output error refuses a faster mode.

    # Fisher scoring.
    iterations: int = 200
    damping: DampingRule = _DAMPING
    longest_step: float = 2.0
    least_gain: float = 1e-5  # The search has converged if a full step would gain less.
    stall_share: float = 1e-3  # It stalls if a step fails that predicts this share of that gain.
    stalled_gain: float = 0.05  # It then still counts as converged if a full step would gain less,
    stalled_step: float = 1e-7  # or would change no coordinate by more than this.
    flat: float = 1e-7  # A singular value below this belongs to an undetermined direction.
    negligible_effect: float = 1e-3  # A parameter stops shrinking at this norm of its column.
    line_search_misfit: float = 0.5  # A gain ratio further than this from 1 starts a line search,
    longest_extrapolation: float = 10.0  # which stretches the step by at most this factor.
    restart_gain: float = 1.0  # A later start replaces an earlier one only if it gains more.

    # Standard errors.
    noisy_slope: float = 0.1  # A column that a tripled step changes by this share is rounding.
    prediction_share: float = 0.7  # With more of its column there, a parameter shapes predictions.
    test_level: float = 1e-4  # How often a right model fails each test of its residuals.
    test_lags: int = 10  # Of the Ljung-Box test, which needs four times as many samples.
    least_tested_power: float = 1e-2  # Errors this far below the noise variance are not tested.
    sandwich_ratio: float = 1.25  # White's standard error counts from this ratio to the classical.
    flat_dependence: float = 1e-4  # A function is undetermined if this share of it is along `flat`.

    # Naming what is undetermined.
    valley_step: float = 0.2  # The relative move along a flat direction that tests its shape,
    valley_change: float = 1e-3  # and how much the normalized errors may change on the way.

    # Notes.
    at_bound: float = 0.01  # The distance from a bound, in standard errors.
    poor_parameter: float = 0.5  # Standard error over value.
    poor_noise_level: float = 0.4  # Likewise.
    strong_correlation: float = 0.999
    diverged_error: float = 10.0  # From this relative error on, a simulation has diverged.

    # A simulated predictor.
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

    # Starting values.
    draws_per_parameter: int = 25
    draw_range: float = 5.0  # Draws lie within so many powers of e of the user's guesses.
    descents: int = 4  # From the best draws, besides the one from the user's guesses.
    descent_evaluations: int = 40
    least_pull: float = 1e-5  # The weight of the distance from the guesses, which settles ties.
    misfit_pull: float = 0.1  # That weight in the last descent, over the remaining misfit.
    match_points: int = 100  # Frequencies at which responses are compared.


POLICY = EstimationPolicy()
