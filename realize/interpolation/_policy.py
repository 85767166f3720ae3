"""The thresholds of interpolation. Data is scaled so that the largest sample is 1."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InterpolationPolicy:
    """Every number that decides which interpolant is returned."""

    # Checking a realization.
    # The promise: no condition is missed by more.
    accuracy: float = 1e-9
    # The search ends once each sample is met to this share of its own size,
    target: float = 1e-10
    # where a smaller sample counts as being of this size.
    smallest_sample: float = 1e-3
    # So many samples are checked first, to reject a poor realization cheaply.
    screened_samples: int = 24
    # Relative singular values to truncate at, in turn, until a result passes the check.
    truncations: tuple[float, ...] = (1e-9, 1e-11, 1e-12, 1e-13, 1e-14, 1e-15)
    # Singular values of A[0] below this share of the largest entry may be set to zero.
    deflation: float = 1e-11

    # Building the matrices.
    # A relative size that is only rounding.
    rounding: float = 1e-14
    # Two points whose unit vectors h(s) are this close are one point to the structure.
    same_point: float = 1e-11
    # A Haar system is singular if its equilibrated inverse has a larger entry.
    max_haar_condition: float = 1e14
    # The factor of accuracy that may be lost to keep the Haar systems decoupled.
    max_decoupling_loss: float = 1e5

    # Interpolating all samples.
    # Checking a model of size n at its n or more points costs n⁴.
    max_size: int = 512
    # Subsets that give these sizes are tried first, since they suffice if the data is redundant.
    trial_sizes: tuple[int, ...] = (32, 64, 128, 256, 512)
    # After a miss, the conditions are regrouped so many times, for models up to this size.
    shuffles: int = 6
    max_shuffled_size: int = 128
    # Auxiliary values differ from those of the guiding model by at most this share.
    max_jitter: float = 0.3

    # Choosing samples greedily.
    # A relative error that leaves only rounding to fit.
    error_floor: float = 1e-12
    # Errors within this share of each other tie, so that no choice depends on the units.
    tie: float = 1e-6
    # Without `order`, the search ends at this size, or this many states after its last gain.
    max_greedy_size: int = 200
    patience: int = 40
    # A step tries as many sets of points as take about so many operations, within these limits.
    operations: float = 3e7
    min_trials: int = 2
    max_trials: int = 40

    # Finding the least size.
    # Sizes are tried up to this one, and up to so many above the least that the samples allow.
    max_minimal_size: int = 10
    minimal_excess: int = 2
    # The search uses this many samples, or one for each entry of the matrices if that is more.
    minimal_samples: int = 100
    # Rounds of the linear fit of the forms.
    reweightings: int = 4
    # Combinations of coefficients that the samples show less than this share are not matched.
    coefficient_cut: float = 1e-12
    # Newton's method looks for zeros of the forms from so many starts, with so many steps each.
    zero_starts: int = 400
    zero_iterations: int = 25
    # A zero leaves at most this residual. Two that differ by less than the cut are the same.
    zero_residual: float = 1e-4
    zero_cut: float = 1e-6
    # Trials of each method for one size, their steps, and the relative gain at which they end.
    zero_trials: int = 2
    matching_trials: int = 8
    matching_iterations: int = 300
    polishing_iterations: int = 30
    minimal_ftol: float = 1e-4

    # Estimating parameters.
    # The cost has a minimum in about every turn of phase at the highest frequency.
    points_per_turn: int = 12
    # Limits on the points of the whole grid.
    min_scan_points: int = 100
    max_scan_points: int = 4096
    # So many of the lowest minima on the grid are refined.
    refined_minima: int = 5


POLICY = InterpolationPolicy()
