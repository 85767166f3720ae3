"""Every number that steers the search, grouped by stage.

A cost is a squared relative error, and a size is a number of parameters. A score is counted in
parameters too. Frequencies are shares of the top of the band. A delay "in radians" is the phase
that it adds at the data's typical frequency. The limits that a grid sets on delays are in
`realize._estimation.delay_grid`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class RankingPolicy:
    """The criterion of `_ranking`."""

    default_tol: float = 0.009  # Without tol, a model grows until its error is noise or this.
    least_gain: float = 0.02  # Under it, each parameter must remove this share of the cost.
    # A delay is the best of many tried, and a claim about the physics, so it counts for more.
    delay_surcharge: float = 2.0
    surcharged_delays: int = 8  # Further delays are echoes that share the work of poles.
    least_log_observations: float = 4.0  # With little data, log N is taken to be this.
    missed_tol: float = 1e7  # Added to the score of a model that misses tol.
    tie_break: float = 0.5  # Of a model that just meets tol, the score of its error.
    causal_share: float = 0.4  # A model that leaves under this share of coloured noise refutes it.
    poor_cost: float = 0.25  # A leader with a higher cost does not bound the size of others.
    noise_sigmas: float = 3  # That bound allows for so many standard errors of the noise.
    default_size: int = 4000  # Without tol, no model is larger than this,
    default_entry_size: int = 250  # or than this for each entry, whichever is more.
    entry_size: int = 1200  # In any case, no model is larger than this for each entry,
    size_per_observation: float = 0.5  # nor than this for each real observation.
    listed_rivals: int = 3  # The table lists so many losers of each structure.


@dataclass(frozen=True)
class NoisePolicy:
    """What counts as noise, and the error on samples that a fit did not see."""

    rounding: float = 1e-10  # Relative errors below this count as equal.
    exact_cost: float = 1e-18  # A model with a lower cost is exact.
    line_height: float = 6  # A line of the residual's spectrum this far over the floor is signal.
    stretches: int = 8  # The floor is no higher than the quietest of so many parts of the spectrum,
    stretch_sigmas: float = 3  # raised by so many standard errors.
    tapers: float = 10  # The window of that spectrum rises over one of so many parts of the band.
    absorbed: float = 1.5  # A parameter that a search picked absorbs so many observations' noise,
    most_absorbed: float = 0.95  # but all of them no more than this share of the noise,
    most_absorbed_roughness: float = 0.9  # nor than this share of the residual's roughness.
    slack: float = 1.1  # A residual is noise if its cost is within this factor of the noise's,
    slack_sigmas: float = 5  # plus so many standard errors.
    white_lags: int = 12  # The portmanteau test sums so many lags,
    white_sigmas: float = 4  # and passes within so many standard deviations.
    run_length: int = 15  # Spikes are told from noise by the medians of so many samples,
    spike_margin: float = 1.5  # if they raise the power to this multiple of what those bear out.
    least_colour: float = 0.3  # Coloured noise has at least this correlation between neighbours.
    longest_colour: float = 0.05  # It dies out within this share of the samples,
    colour_lags: int = 30  # and within so many.
    most_kurtosis: float = 1.5  # Its fourth moment is at most this multiple of a Gaussian's,
    most_absorbed_colour: float = 0.4  # and the fit absorbs at most this share of it.
    overparametrized: float = 0.1  # From this size per observation, errors between samples count,
    between_sigmas: float = 2  # with a margin of so many standard deviations.
    regions: int = 5  # The level of the noise is averaged over one of so many parts of the band,
    neighbours: int = 9  # or, from leave-one-out residuals, over so many samples.
    least_freedom: float = 0.01  # Bounds 1 − leverage from below.
    gap_steps: float = 4  # A step this many times its neighbours is a gap, and is not judged.
    unreliable: float = 2  # The ratio of leave-one-out to expected cost that discredits a model.


@dataclass(frozen=True)
class WeightPolicy:
    """The weights that `_reweighting._weights` estimates."""

    exponents: tuple[float, ...] = (0, 0.5, 1)  # Of the signal's power in the noise's variance.
    floors: int = 16  # So many floors are tried,
    least_floor: float = 1e-16  # down to this share of an entry's peak power.
    least_samples: int = 20  # Fewer say too little about their noise.
    overlap: float = 1.94  # Σ ρₖ² of second differences: so many count as one independent sample.
    least_score: float = 2  # New weights must lower the BIC by this.
    even_spread: float = 2.5  # Errors of one size have a lower ratio of mean to geometric mean.
    rounds: int = 2  # The search is repeated with new weights up to so many times.


@dataclass(frozen=True)
class EvidencePolicy:
    """When `_trust` calls a delay established, and which alternatives it offers."""

    stand_in: int = 4  # A rival may be so much larger, which is two states in place of a delay.
    lobe: float = 3.14  # In radians. Delays that differ by less are the same delay.
    sigmas: float = 3  # So many standard errors must be less than the delay,
    path_precision: float = 1.0  # and for one of several paths less than so many radians.
    most_combined: int = 4  # Up to so many delays, a rival may have it as a sum or a difference.
    occam_window: float = 20  # Rivals at these odds or better widen it (Madigan and Raftery, 1994).
    witness_size: int = 60  # Up to this size, a rational rival is fitted whatever was asked for.
    alternative_cost: float = 0.04  # No alternative has a higher cost.
    near_hull: float = 1.2  # A loop may have this multiple of the cost of the best trade-off.
    much_smaller: float = 0.5  # A much smaller model has at most this share of the size.


@dataclass(frozen=True)
class SearchPolicy:
    """The stages of `_search`, and the thinning of the samples."""

    least_samples: int = 700  # Thinning keeps at least so many.
    spline_error: float = 0.2  # A spline must restore the others to this share of the target error,
    spline_growth: float = 1.3  # or to this multiple of its error from every second sample.
    too_rough: float = 0.5  # If even that error is this large, nothing is thinned.
    stride_shrink: float = 1.5  # A stride that fails is divided by this.
    finalists: int = 3  # So many candidates are polished on all samples,
    finalist_margin: float = 10  # if their score is within this of the best.
    tie: float = 1.5  # The data cannot tell models apart whose scores differ by less.
    stabilized: int = 3  # So many unstable candidates are refitted, and more if none succeeds.
    stabilized_cost: float = 0.25  # One larger than a stable one must have this share of its cost.
    stable_finalists: int = 2  # So many stable candidates are then polished.


@dataclass(frozen=True)
class Descent:
    """Limits of a Gauss-Newton descent. It ends when a step gains under `ftol` of the cost."""

    iterations: int
    ftol: float


@dataclass(frozen=True)
class DescentPolicy:
    """How far parameters are refined, for each purpose."""

    screening: Descent = Descent(6, 1e-2)  # Starts of matrix models.
    full: Descent = Descent(25, 1e-4)  # The best of those starts.
    removal: Descent = Descent(10, 1e-2)  # Without a delay, to see what it is worth.
    polish: Descent = Descent(60, 1e-7)  # Finalists among LFTs and matrix models.
    cheap_paths: Descent = Descent(12, 2e-3)  # A path model, in each round,
    costly_paths: Descent = Descent(2, 2e-3)  # and one whose regressors hold
    costly_work: int = 100_000  # at least so many values.
    pruned_paths: Descent = Descent(1, 1.0)  # At the end of a round that dropped terms.
    exchanged_paths: Descent = Descent(6, 1e-3)  # Before the dropped share is grown back.
    polish_paths: Descent = Descent(30, 1e-4)  # Finalists among path models,
    polish_large_paths: Descent = Descent(4, 1e-4)  # and those
    large_paths: int = 200  # of at least this size.
    penalized: Descent = Descent(6, 1e-2)  # At each stiffness of the penalty on unstable roots.
    within_stable: Descent = Descent(8, 1e-2)  # Afterwards, among stable models only.
    delay_step: float = 1  # The largest step of a delay in radians,
    path_delay_step: float = 2  # and that of a path's delay.
    centre_step: float = 2  # The largest step of a resonance, in units of its width.


@dataclass(frozen=True)
class FamilyPolicy:
    """Which families `_families` tries, and when it stops one."""

    dense_entries: int = 16  # Beyond so many entries, LFTs are fitted only if loops are asked for.
    scout_size: int = 12  # A path model of this size for each entry proposes a dead time.
    same_delays: float = 0.02  # Needless states may move the delays by this share.
    larger_size: int = 6  # A given order is compared with a model up to so many times the size.
    path_overshoot: float = 1.2  # Paths may grow to this multiple of the size bound before pruning,
    path_overshoot_per_entry: int = 4  # plus this for each entry.
    rational_grace: int = 40  # From this size on, a rational model stops growing
    rational_ratio: float = 6  # at this multiple of the cost of equal paths,
    late_rational_ratio: float = 2  # or at this one,
    late_size: int = 300  # once it is this large
    late_share: float = 0.3  # and has this share of the final size of the paths.
    restart_orders: tuple[float, float, int] = (0.7, 1.05, 8)  # Shares of its poles, as linspace.
    spare_poles: int = 2  # A restart from vector fitting gets so many more.


@dataclass(frozen=True)
class LftProposalPolicy:
    """The score tests of `_lft._proposals`."""

    step: float = 0.6  # Of a scan of delays, in radians at the top of the frequencies that matter.
    most_delays: int = 1 << 13  # In one scan.
    tested_delays: int = 160  # So many get the projected score,
    shortest_delays: int = 24  # among them so many of the shortest.
    peaks: int = 3  # So many peaks of that score become starts,
    channels: int = 2  # and so many delays get a new channel.
    least_gain: float = 0.1  # A new feedthrough or dead time must remove this share of the cost.
    centres: int = 40  # New resonances lie at so many quantiles of the frequencies,
    dampings: tuple[float, ...] = (0.03, 0.12, 0.4)  # with each of these dampings.
    rates: int = 8  # So many real poles are tried,
    fastest_rate: float = 1.5  # up to this one.
    # A term counts no more if the Jacobian can absorb all but this share of its energy.
    ridge: float = 1e-4
    delay_ridge: float = 0.03
    least_eigenvalue: float = 1e-10  # Weaker directions of JᵀJ are not projected out,
    least_term: float = 1e-6  # and weaker combinations of terms are not tested.
    all_pass: float = 1.0  # In radians. So much of a dead time is offered to a new state.
    levy_orders: tuple[int, ...] = (1, 2, 3)  # Of the starts from the equation error.
    levy_offsets: tuple[float, ...] = (-0.7, 0, 0.7)  # In radians. Their dead times around a hint.
    trend_parts: int = 6  # For first arrivals, the gain is evened out over such a part of the band.
    first_peak: float = 0.0625  # An arrival has this share of the power of the strongest.
    least_dead_time: float = 1.0  # In radians. Shorter ones, or differences, start no branch.
    onset_lead: float = 0.5  # In radians. A dead time starts this much before its arrival.


@dataclass(frozen=True)
class LftReductionPolicy:
    """What `_lft._reductions` tries to remove."""

    short_delay: float = 1.25  # In radians. A shorter delay may stand for none, or for a lag,
    shortest_lag: float = 0.01  # unless it is shorter than this.
    same_delay: float = 0.75  # In radians. Delays that are closer may be one.
    fast_pole: float = 1.5  # A faster pole may stand for a constant.
    tested_blocks: int = 3  # So many blocks are refitted without,
    wald_limit: float = 3  # if their Wald statistic is under this multiple of the BIC's penalty.
    wald_ridge: float = 1e-9  # Of the diagonal of JᵀJ, which redundant links make singular.
    wald_prior: float = 1e-6  # The inverse variance of a prior on each entry.


@dataclass(frozen=True)
class LftPolicy:
    """The search of `_lft._search`. Work is in billions of multiplications."""

    most_order: int = 16
    most_neutral: int = 6  # More channels among themselves only serve as a tapped delay line.
    spare_order: int = 2  # If the order is given, the search passes through so many more states.
    # No model has more parameters than the first share of the observations, or if it is small,
    size_per_observation: tuple[float, float] = (0.25, 0.7)  # than the second.
    small_size: int = 24
    least_loop_gain: float = 0.01  # A delay with less feedback, hidden by noise, is a path.
    rival_promise: float = 0.4  # An adequate fit this close to the best is kept as its rival.
    size_weight: float = 0.06  # In a fit's promise, a parameter weighs this / √entries of log cost.
    unstable_promise: float = 0.7  # Instability weighs this, unless the fit is down to the noise.
    faded_delay: float = 1e-3  # A root does not feel a delay whose factor e^(−sτ) is under this.
    improvement: float = 0.97  # A fit replaces one of its size if it multiplies the cost by this.
    greed: float = 0.25  # A branch's share of the work is proportional to exp(−greed · promise),
    most_lag: float = 7  # with a promise that is at most this far behind the best,
    head_start: float = 2.0  # and counts from this much work.
    patience: float = 30.0  # The search ends this much work after
    persistence: float = 1.5  # this multiple of the work that led to its last progress,
    progress: float = 0.1  # which is a fall of the best promise by this.
    poor_cost: float = 0.25  # Progress counts only under this cost.
    most_work: float = 200.0
    least_score: float = 0.1  # An adequate fit is better than another by at least this score.
    step_overhead: float = 6e6  # The interpreter's time for one step, as multiplications.
    proposal_steps: float = 60  # The score tests on a fit take as long as so many steps.
    descent: Descent = Descent(20, 1e-2)  # For each new model,
    brief: Descent = Descent(5, 1e-2)  # and for one that has lost a delay to be moved.
    final_iterations: int = 30  # A fit is refined to the noise in so many more steps,
    close: float = 1.3  # if it has at most this multiple of the leader's cost,
    good_cost: float = 0.01  # and that is under this.
    entry_step: float = 2  # The largest step of a matrix entry, over its size.
    delay_step: float = 0.5  # The largest step of a delay, in radians.
    long_dead_time: float = 0.5  # In radians. A shorter one makes no branch of its own.
    small_fits: int = 3  # So many of the smallest fair fits are simplified at the end.
    staircase_size: int = 40  # Up to this size, the best is tried with a higher relative degree.
    relink_shift: float = 0.7  # In radians. The last restarts shift each delay by this.
    dead_time_shift: float = 1.0  # In radians. A dead time also restarts this much earlier.


@dataclass(frozen=True)
class PathProposalPolicy:
    """The delays and sections that `_paths._proposals` offers."""

    negligible_echo: float = 0.01  # Of the target cost. Later echoes than that are not sought.
    delays_per_period: int = 2  # The scan has so many delays in 2π / bandwidth,
    most_delays: int = 1 << 15  # and no more than this in all.
    same_delay: float = 0.05  # Of 2π / bandwidth. Entries share proposals that are closer.
    real_pole_ratio: float = 2.5  # Between neighbouring real poles of the bank,
    real_pole_margin: float = 2  # which reach past the band by this factor.
    most_bands: int = 128  # The bank's narrowest resonances divide the band into so many parts.
    scanned_bands: int = 16  # Only those down to this division are used to scan for delays,
    resonance_discount: float = 1.5  # where their gain is divided by this, for two coefficients.
    least_terms: int = 40  # An entry is offered so many terms,
    terms_per_parameter: int = 2  # plus so many for its part of the parameters to be added,
    most_terms: int = 160  # up to this,
    least_residual: float = 0.02  # and none if it has under this share of an average residual.
    least_peaks: int = 2  # An entry is offered so many new delays,
    terms_per_peak: int = 16  # and one more for so many terms.
    unresolved_gain: float = 0.25  # A delay that may be an alias must remove this of an entry.
    interpolated_poles: int = 80  # A start from vector fitting has at most so many poles.
    relocations: int = 8  # Its passes, and half as many after poles were added.


@dataclass(frozen=True)
class PathPolicy:
    """The growth, pruning and local search of path models."""

    pole_range: tuple[float, float] = (1e-12, 1e2)
    least_width: float = 0.3  # Of a resonance in an overparametrized model, in steps of the grid.
    # A coefficient as large as the response's peak costs these shares of the model error and of
    # the whole cost. That keeps out huge terms that cancel in the band and blow up outside it.
    ridge_per_error: float = 1e-3
    ridge_per_cost: float = 1e-6
    first_ridge: float = 1e-12  # Before there is a residual.

    growth: float = 0.2  # A round adds this share of the size,
    late_growth: float = 0.35  # or this one
    late_size: int = 100  # from this size on,
    least_growth: int = 2  # and at least this for each entry.
    overshoot: float = 1.5  # It ends on gaining this multiple of what the goal still lacks,
    weak_rate: float = 0.1  # or, half done, at a term with this share of the best gain.
    # Sharp features between sparse samples look like noise until they are fitted, so a round
    # accepts terms that gain this share of the penalty. Pruning then applies it in full.
    provisional_penalty: float = 0.15
    new_pole_charge: float = 0.5  # A new pole counts for less, since it will be refined and shared,
    new_delay_charge: float = 1.5  # and a new delay for more, since it slows down a simulation.
    kept_rate: float = 0.6  # A round drops terms with under this share of the last one's gain,
    kept_gain: float = 0.05  # unless they remove this share of the cost for each parameter.
    tied_width_ratio: float = 2  # Sections may be tied if their widths are within this factor
    tied_centre_gap: float = 0.5  # and their centres within this many widths,
    tied_delay_gap: float = 1  # and delays if they are within so many radians.
    rounds: int = 200  # Growth ends after so many rounds,
    patience: int = 3  # or so many in a row that fail to lower the score
    progress: float = 0.999  # and to multiply the cost by this.
    trusted_size: int = 300  # From this size on, a failed round counts twice.
    pruning_passes: int = 12  # Pruning ends after so many passes,
    least_saving: float = 0.01  # or one that saves less than this share of the size.

    spare_delays: int = 2  # If their number is given, so many more are placed and then merged.
    hopeless_size: float = 2  # A model this many times the size bound gets no local search.
    rearranged_size: int = 100  # Delays are merged and shifted up to this size
    rearranged_delays: int = 10  # and this number of delays,
    rearrangements: int = 20  # so many times at most.
    merged_delays: int = 4  # The merges that are tried, of the closest delays.
    merged_periods: float = 2  # They meet at the earlier one, if within so many shortest periods.
    shifted_delays: int = 4  # Up to so many delays, each is also shifted
    shift_divisors: tuple[float, ...] = (-1, -3, 3)  # by π radians over each of these.
    repair_rounds: int = 2  # Rounds of growth after a merge or a shift,
    rearranged_cost: float = 0.98  # which must shrink the model or multiply its cost by this.
    # A model that meets tol drops each of these shares of its size in turn, and grows back,
    exchanged_shares: tuple[float, ...] = (0.4, 0.3, 0.2, 0.3, 0.2, 0.1)
    exchanged_sizes: tuple[int, int] = (60, 300)  # if its size is between these
    exchanged_margin: float = 1.1  # and under this multiple of the size bound.

    stalled_size: int = 100  # A winner that stalled short of its goal, above this size
    stalled_limit: float = 0.95  # and under this share of the size limit, is pruned again.
    stalled_error: float = 1.03  # Its expected error may then rise by this factor,
    stalled_optimism: float = 1.15  # with the expected cost taken as at most this times the cost.


@dataclass(frozen=True)
class MatrixProposalPolicy:
    """The values of delays and other parameters that `_matrices._proposals` scans."""

    steps_per_half_turn: int = 8  # Of a delay's phase at the typical frequency,
    delay_points: tuple[int, int] = (20, 3000)  # with a number of points between these.
    even_points: int = 40  # For another parameter between bounds,
    logarithmic_points: int = 60  # or if the bounds
    logarithmic_ratio: float = 1e3  # differ by more than this factor.
    unbounded: tuple[float, float, int] = (0.03, 30, 19)  # Around each likely size, as geomspace.
    sweeps: int = 2  # Over the parameters, if there are several.
    minima: int = 4  # So many become starts.
    least_pivot: float = 1e-3  # The first term is the pivot if it has this share of the largest.


@dataclass(frozen=True)
class MatrixPolicy:
    """The search over the size of matrix models, which is their number of rows."""

    most_rows: int = 24
    size_per_observation: float = 0.7  # No model has more parameters.
    seeded_rows: int = 2  # Up to here, every proposed value of the parameters is a start.
    anchor_radius: float = 1  # In radians. Delays from an LFT stay this close until the polish.
    interpolation_samples: int = 60  # A Loewner start chooses its points among about so many.
    mode_passes: int = 3  # Of the linear fit of one mode,
    mode_windows: float = 10  # which also runs on one of so many parts of the band.
    first_mode_factors: tuple[float, ...] = (0.5, 2)  # New modes: the first one, scaled by these,
    last_mode_factors: tuple[float, ...] = (0.7, 1.4)  # and the last one by these.
    splits: int = 4  # So many of the strongest modes are split in two,
    split_ratio: float = 1.1  # each this factor from the old one.
    starts: int = 3  # So many starts are refined,
    smaller_starts: int = 6  # and so many on the way down to smaller models.
    coupled_cost: float = 0.8  # If coupling multiplies the cost by this, the modes are found anew,
    decoupled_gain: float = 0.05  # and kept if they lower the BIC per observation by this.
    patience: int = 3  # The search ends after so many sizes that do not lead,
    noise_patience: int = 2  # or so many if only noise is left,
    stalled: float = 0.6  # or that together fail to multiply the cost by this.
    losing_rows: int = 3  # From here on, it also ends if two sizes in a row lose to a rival.


@dataclass(frozen=True)
class ConstraintPolicy:
    """The options `stable`, `dc` and `robust`."""

    margin: float = 1e-4  # Of the least step of the grid: how far left of the axis roots are put.
    stiffenings: int = 7  # The penalty on unstable roots is raised so many times,
    stiffening: float = 30  # each time by this factor.
    shifts: int = 6  # Then all roots are shifted, in so many attempts,
    shift_growth: float = 10  # each with this multiple of the margin.

    dc_weight: float = 30.0  # The value at 0 Hz weighs this many times all samples of its entry.
    dc_steps: int = 12  # Of the method of multipliers,
    dc_polishes: int = 2  # of which the first so many move the poles of a path model.
    dc_error: float = 1e-10  # The relative error that counts as exact.
    slow_pole: float = 10  # A pole that is added for dc lies this factor under the band.

    # Complex Gaussian noise exceeds this multiple of its median size once in 30 million samples.
    glitch_size: float = 5.0
    glitch_window: int = 41  # The samples of that median.
    glitch_neighbours: int = 4  # Before a fit, so many on each side predict a sample,
    glitch_passes: int = 12  # in up to so many passes.
    glitch_fits: int = 3  # The search runs up to so many times.


@dataclass(frozen=True)
class NotePolicy:
    """When a result gets a note."""

    notable_cost: float = 1.2  # A cost is notably higher than another by this factor,
    notable_size: float = 1.5  # and a size by this one.
    much_lower_cost: float = 0.25  # A higher order gains much if it multiplies the cost by this.
    lone_leverage: float = (
        0.98  # A model that follows this share of one sample's error is reported.
    )
    near_limit: float = 0.8  # Of the size limit.
    unexplained: float = 0.5  # With this error, a fit has not converged even if the rest is noise.
    negligible_cost: float = 1e-14  # A smaller residual gets no note.
    not_noise: float = 1.5  # A residual with this multiple of the noise's cost is reported.
    between_samples: float = 2  # So is this multiple of the cost between the samples,
    leave_one_out: float = 9  # as leave-one-out has it if that is this many times higher.
    main_share: float = 0.1  # Notes on delays are for paths with this share of the response,
    most_delays: int = 4  # and for so many at most.
    uncertain_delay: float = 0.25  # A standard error of this share of the delay is reported.
    lead_share: float = 0.1  # A lead is sought in entries with this share of the energy,
    lead_samples: int = 400  # on about so many samples,
    lead_effort: float = 0.2  # with this share of the usual work,
    lead_padding: float = 4  # delayed by so many radians more than twice the mean lead.
    least_lead: float = 0.3  # In radians at the top of the band. Less may be a zero beyond it.
    lead_sigmas: float = 5.0  # It must also be so many standard errors,
    lead_cost: float = 1.1  # in a model that is no larger, with this multiple of the cost,
    clear_lead_cost: float = 0.1  # or in any with this multiple.


RANKING = RankingPolicy()
NOISE = NoisePolicy()
WEIGHTS = WeightPolicy()
EVIDENCE = EvidencePolicy()
SEARCH = SearchPolicy()
DESCENT = DescentPolicy()
FAMILY = FamilyPolicy()
LFT_PROPOSALS = LftProposalPolicy()
LFT_REDUCTIONS = LftReductionPolicy()
LFT = LftPolicy()
PATH_PROPOSALS = PathProposalPolicy()
PATHS = PathPolicy()
MATRIX_PROPOSALS = MatrixProposalPolicy()
MATRICES = MatrixPolicy()
CONSTRAINTS = ConstraintPolicy()
NOTES = NotePolicy()
