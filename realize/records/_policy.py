"""What steers a fit to time records: the user's options, the thresholds and the penalties.

All numbers are set by hand. χ² is the unit of −2 log likelihood, N the number of samples, T the
length of the longest segment, and dt the shortest step. Errors are relative to the output's spread.
"""

from dataclasses import dataclass
from enum import Enum
from typing import TypeAlias

import numpy as np

from realize._estimation.options import FitOptions

Bounds: TypeAlias = tuple[float, float]

FREE: Bounds = (0.0, np.inf)
NO_DELAY: Bounds = (0.0, 0.0)


@dataclass(frozen=True)
class RecordOptions(FitOptions):
    """`weight` is "uncertainty", "absolute", or None to let the final refinement choose."""

    weight: str | None = None

    def report_progress(self, structure: str, parameter_count: int, error: float) -> None:
        if self.progress is not None:
            self.progress(structure, parameter_count, error)

    def loop_bounds(self, *, has_dead_time: bool) -> list[tuple[Bounds, Bounds]]:
        """The bounds of the dead time and the recycle delay, for each allowed kind of one loop."""
        given = None if self.delays is None else [delay.bounds for delay in self.delays]
        kinds = []
        if self.structure in ("auto", "loop") and (given is None or len(given) == 1):
            kinds.append((NO_DELAY, given[0] if given else FREE))
        wanted = self.structure == "dead_time_loop" or (self.structure == "auto" and has_dead_time)
        if wanted and (given is None or len(given) == 2):
            kinds.append((given[0], given[1]) if given else (FREE, FREE))
        return kinds


@dataclass(frozen=True)
class Effort:
    """A refinement takes at most `iterations` steps, and ends once one gains under `gain` in χ²."""

    iterations: int
    gain: float


@dataclass(frozen=True)
class RecordPolicy:
    """The thresholds, in the order in which a fit meets them."""

    # Long records.
    search_samples: int = 4000  # Of each record. Only the final refinement sees all.
    excerpt_above: float = 1.5  # A record is searched whole up to this multiple of those.
    active_share: float = 0.5  # The excerpt's input varies by this share of its most, at least.
    shortest_block: int = 4  # Samples are averaged in blocks of so many, or not at all.
    block_shrinkage: float = 1.5  # A block that is too long is divided by this.
    averaging_loss: float = 3e-4  # Averaging may remove this share of the variance, and noise.
    noise_margin: float = 1.5  # The factor by which an estimated noise variance may be too low.
    fewest_blocks: int = 8  # A piece between gaps with fewer blocks is left out.

    # What a record shows.
    jump_share: float = 0.1  # A step over this share of the input's range is one whole change.
    few_changes: int = 30  # With fewer changes of an input, a model can bend to each of them.
    flat_samples: int = 5  # It takes so many before the first change to call an output flat,
    flat_sigmas: float = 3.0  # and a slope within so many standard errors,
    flat_change: float = 3e-3  # beyond a change by this share of the output's range.
    # A signal is quantised if its levels number over the first and under a share of the samples.
    quantised_levels: tuple[int, float] = (3, 0.7)
    quantum_tolerance: float = 0.2  # Relative, on the spacing of the levels,
    quantum_share: float = 0.3  # of which this share must be one quantum apart.

    # The likelihood.
    precision: float = 1e-4  # The noise floor: smaller errors are not worth a larger model.
    precision_per_tol: float = 0.1  # The floor is at most this share of `tol`.
    exact_margin: float = 3.0  # A fit within this multiple of the floor leaves nothing to find.
    full_autocorrelation: float = 0.25  # ρ is 1 once its past predicts this share of a residual.
    quantised_autocorrelation: float = 0.5  # The least ρ of an output with runs of equal readings.
    samples_per_run: float = 3.0  # A run of equal readings counts as at most so many samples.
    rounding_margin: float = 8.0  # An error variance over quantum² / this is more than rounding,
    rounding_samples: float = 40.0  # and counts as so many independent samples.
    skip_margin: float = 0.25  # In samples: left out beyond the dead time, for an unknown past.
    most_skipped: float = 0.75  # The share of a segment that may be left out.
    skipped_variance: float = 3.0  # A sample left out counts with this multiple of the noise.

    # The criterion. No real plant is exactly linear, so significance alone would add states.
    basic_parameters: int = 4  # Of an entry: a gain, two poles and a dead time cost log N each.
    extra_share: float = 0.015  # A further one must also remove this share of the variance.
    missed_tol_share: float = 2e-3  # That share for all parameters, while `tol` is missed.
    met_tol_weight: float = 0.4  # In parameters: error / tol, among the models that meet `tol`.
    least_chi2_gain: float = 0.5  # What a process model must gain to replace the leader.
    rival_chi2: float = 6  # A loser this close has odds of 1 in 20, and may dispute a delay.

    # What some rows of `Penalty` count.
    slow_pole: float = 1.5  # Times 1/T: a slower pole looks like an integrator,
    slow_zero: float = 10.0  # unless a zero slower than this hides it.
    slow_oscillations: tuple[float, float] = (4 * np.pi, 2 * np.pi)  # Radians within T.
    unused_input_error: float = 0.1  # Above this, the noise model may stand in for a slow input.

    # The scan for a dead time. A triple is a geometric grid: first / T, last / dt, count.
    scan_lags: tuple[float, float, int] = (2, 1, 9)  # Rates of the first-order lags.
    scan_oscillators: tuple[float, float, int] = (10, 2, 10)  # Frequencies of the oscillators.
    scan_damping: float = 0.3  # Of those oscillators.
    scan_reach: float = 0.75  # The longest dead time, as a share of the record.
    scan_tilt: float = 0.05  # The share of its gain that a dead time of T loses, to break ties.
    scan_picks: int = 3  # So many proposals go on to be fitted.
    scan_separation: tuple[float, float] = (2, 0.2)  # Of two of a kind: samples, plus a share.
    scan_significance: float = 25.0  # In χ²: the best gain of a scan is more than chance.

    # The limits of a path.
    most_path_states: int = 16
    most_paths: int = 3  # From one input to one output.
    shortest_echo: float = 2.0  # In samples. A shorter lag only stands in for a zero.
    samples_per_parameter: int = 3  # At least.
    fastest_rate: float = 10.0  # Times 1/dt.
    slowest_decay: float = 1e-3  # Times 1/T, of a stable model.
    fastest_growth: float = 12.0  # Times 1/T, of an unstable one.
    unseen_damping: float = 0.7  # The least damping of a pair that has under half a cycle in T.
    dead_time_step: tuple[float, float] = (2, 0.02)  # In one iteration: the larger of dt and T.

    # Where the neighbours of a path start.
    removable_poles: tuple[int, ...] = (0, -2, -1)  # The slowest and the two fastest.
    drift_like_pole: float = 3.0  # Times 1/T: a drift is tried in place of a slower pole.
    first_pole: float = 10.0  # Times 1/T: stands in for the poles of a path that has none.
    inverse_response_delay: tuple[float, float] = (2, 0.3)  # Over so many samples, keep this share.
    lag_from_dead_time: float = 0.4  # A new lag takes this share of the dead time, or of dt,
    lag_from_fastest: float = 0.3  # or is this share of the shortest time constant.
    fast_pole: float = 3.0  # A new pole with a zero is so many times as fast as the fastest.
    new_dead_time: float = 0.5  # In samples.
    resonances: int = 2  # So many peaks of the residual's spectrum are tried as poles.
    resonance_smoothing: int = 5  # In bins.
    resonance_prominence: float = 5.0  # Times the median power.
    resonance_width: float = 3.0  # The width of a peak over the decay rate of its pole.
    joint_start_poles: tuple[float, float] = (5, 30)  # Times 1/T, when all inputs start together.

    # The local search over process models.
    rounds: int = 16  # Groups of neighbours that are tried, at most, for each group there is.
    screening: Effort = Effort(5, 1.0)  # For every neighbour.
    finalists: int = 2  # So many are refined in full,
    finalist_margin: tuple[float, float] = (20, 0.02)  # if within this χ², plus this times N.
    finalist_refinement: Effort = Effort(20, 0.1)
    joint_start_refinement: Effort = Effort(30, 0.1)
    reweightings: int = 4  # Of the noise model, at most,
    reweighting_gain: float = 10.0  # while each gains this multiple of the refinement's `gain`.

    # The scan for a recycle delay.
    recycle_lags: tuple[float, float, int] = (4, 4, 14)  # A grid of rates, like `scan_lags`.
    recycle_picks: int = 3  # So many proposals go on to be fitted,
    recycle_separation: float = 0.15  # whose delays differ by this share.
    largest_feedback: float = 0.97  # The loop gain of a proposal, so that it is stable.
    least_dead_time: float = 1e-3  # Of a proposal with a dead time, over its recycle delay.

    # The search over state-space models. The rival is the best process model.
    response_floor: float = 2e-3  # The least relative uncertainty of the estimated response.
    most_states: int = 24  # A larger model is not refined, and is dropped if it has a rival.
    memory_margin: float = 1.1  # The past input is estimated over this multiple of the delays.
    start_refinement: Effort = Effort(2, 1.0)  # Before assumptions on the past are compared,
    start_refinement_states: int = 4  # for a new model with at most so many states.
    known_start_error: tuple[float, float] = (2, 0.05)  # See `StateSpaceSearch._best_start`.
    drift_error: float = 0.95  # A drift must cut the error to this share.
    hopeless_error: tuple[float, float] = (4, 0.05)  # Times the rival's error, and absolute.
    loop_finalists: int = 2  # So many proposals of a loop, or of a further state, are refined.
    loop_screening: Effort = Effort(8, 1.0)
    hopeless_loop_error: float = 1.5  # Times the rival's error, after that screening.
    state_space_refinement: Effort = Effort(15, 0.5)
    state_space_reweightings: int = 3  # Of the noise model, at most,
    state_space_reweighting_gain: tuple[float, float] = (5, 0.02)  # for this χ² and this times N.
    parameter_step: float = 0.2  # The relative change of a delay or parameter in one iteration.
    stable_steps: tuple[float, ...] = (1.0, 0.8, 0.5, 0.2)  # Shares tried of an unstable step.
    most_loop_states: int = 6  # A loop grows no further,
    growth_error: float = 2.0  # nor with an error over this multiple of the rival's.
    copied_states: int = 3  # A new state starts as a copy of one of the first so many,
    copy_speeds: tuple[float, ...] = (0.55, 1.5, 2.7)  # and so many times as fast.
    growth_refinement: Effort = Effort(20, 1.0)
    good_loop_error: float = 3e-3  # Under this error, a loop grows on only while each new state
    good_loop_gain: float = 0.6  # cuts the error to this share.

    # The stages.
    simple_parameters: int = 6  # Of the process model that is fitted before any loop.
    # A loop ends the search if it cuts that model's error to the first share, or to the second
    # and leaves a residual that does not depend on the input.
    conclusive_loop_error: tuple[float, float] = (0.1, 0.9)
    ringing_ratio: float = 5.0  # A pole rings if its frequency is this multiple of its decay.
    ringing_echo_margin: float = 0.2  # Times ρN: the χ² that ringing echoes must gain over modes.
    order_steps: int = 4  # Steps towards `order`: so many for each output, plus `order`.
    final_refinement: Effort = Effort(20, 1e-3)
    final_state_space_refinement: Effort = Effort(2, 0.5)
    unweighted_refinement: Effort = Effort(30, 1e-3)
    weighting_loss: float = 1.05  # The factor by which noise weighting may raise the error,
    disturbed_weighting_loss: float = 1.3  # or this, since a disturbance biases the plain fit,
    disturbed_error: float = 0.05  # above this error.
    dead_time_sigmas: float = 3.0  # A dead time that was not asked for needs so many.
    hold_slack: tuple[float, float] = (0.1, 2)  # Samples plus standard errors: near half a sample.
    hold_loss: float = 1.05  # The factor by which a hold may raise the error of a smaller model.

    # Glitches.
    glitch_window: int = 21  # Samples, of the running median.
    glitch_sigmas: float = 8.0  # A glitch lies so far from that median in the residual,
    glitch_output_share: float = 0.25  # and this share as far in the output itself.
    glitch_floor: float = 3e-3  # The least standard deviation, over the range of the output
    glitch_range: tuple[float, float] = (0.02, 0.98)  # between these quantiles.
    most_glitches: float = 0.05  # A larger share of the samples is the plant's own behaviour.
    glitch_rounds: int = 4  # Of fitting and replacing, at most,
    glitch_change: float = 3.0  # until no sample changes by this multiple of the rms error.

    # Notes.
    poor_error: float = 0.5  # Above this, the fit has not converged.
    slight_error: float = 0.02  # Under this, an autocorrelated residual is not worth a note.
    at_bound: float = 1e-3  # In standard errors.


POLICY = RecordPolicy()


class Penalty(Enum):
    """The complexity penalties: the term of `_selection.score`, the amount, and what is counted."""

    # In parameters.
    BASIC_PARAMETER = "basic", 1.0, "basic parameters"
    INITIAL_STATE = "basic", 1.0, "initial states"
    PAST_INPUT = "basic", 0.5, "unknown past inputs"  # For each dimension of the estimated past.
    PATH = "basic", 1.0, "paths"  # Each is the best of many that were tried.
    INTEGRATOR = "basic", 0.9, "integrators"  # One saves a parameter, but is rarer than a lag.
    DELAY_LENGTH = "basic", 2.0, "long dead times"  # Makes each decade as likely as the next.
    STATE_SPACE_DELAY = "basic", 0.5, "delays"
    EXTRA_PARAMETER = "extra", 1.0, "extra parameters"
    ECHO = "extra", 4.0, "echoes"  # For a further path from the same input.
    LOOP = "extra", 3.0, "loops"
    DRIFT = "nuisance", 2.0, "a drift"  # For each record.
    REST = "nuisance", 0.5, "a start at rest"  # So that a steady start wins a tie.
    # In χ², times the residual autocorrelation ρ. Disturbances and nonlinearity leave a slow error,
    # which these features can absorb at the cost of a wrong gain.
    SPURIOUS_DRIFT = "χ²", 40.0, "a drift"
    TRANSIENT = "χ²", 120.0, "an initial transient"  # In an output that begins flat.
    SLOW_POLE = "χ²", 40.0, "slow poles"  # But for one integrator.
    SLOW_OSCILLATION = "χ²", 30.0, "slow oscillations"  # For each of `slow_oscillations` missed.
    # Likewise, but only on inputs with `few_changes`.
    DETAIL = "χ²", 15.0, "zeros and further poles"  # Each zero, and each pole beyond two.
    LATE_RESPONSE = "χ²", 150.0, "long dead times"  # Times delay / T: it may pair wrong changes.
    SPARSE_DRIFT = "χ²", 30.0, "a drift"  # Unless the plant integrates.
    OSCILLATION = "χ²", 30.0, "oscillations"  # For each pair of poles with a damping under 0.71.
    SPARSE_ECHO = "χ²", 45.0, "echoes"
    UNUSED_INPUT = "χ²", 60.0, "an unused input"  # Times log(error / `unused_input_error`), if > 0.

    def __init__(self, term: str, amount: float, label: str) -> None:
        self.term, self.amount, self.label = term, amount, label


# How often a model incurs each penalty. The counts of those in χ² include the factor ρ.
Features: TypeAlias = list[tuple[Penalty, float]]
