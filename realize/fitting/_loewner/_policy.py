"""The thresholds of the Loewner route. Nearly all of them trade time against thoroughness."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """The work that goes into the realizations of one size."""

    # One set of points for each of these offsets, in shares of the distance between two points.
    offsets: tuple[float, ...]
    rounds: int  # Of Gauss-Newton steps. Between two, each delay tries its neighbours' matrices.
    sweeps: int  # Several parameters are scanned in turn, so many times.
    minima: int  # So many of the lowest minima of the cost become starts.
    most_values: int  # A longer scan narrows to so many values around the best of the last size.


@dataclass(frozen=True)
class LoewnerPolicy:
    """In the order in which a fit meets them."""

    # Smoothing. A quartic follows a resonance over a wider window than a parabola does.
    degree: int = 4
    windows: tuple[int, ...] = (7, 9, 13, 19, 27, 39, 57)  # In samples.
    # The smoother removes a ripple of which a window holds so many periods. If it predicts the
    # samples best all the same, they have no such ripple, and longer delays need no scan.
    removed_periods: float = 2.0

    # The realizations.
    most_size: int = 20  # The dense polish takes n⁴ operations for each sample,
    most_unknowns: int = 100  # and the free matrices their number cubed, for each scanned value.
    most_entries: int = 16  # Both also grow with the entries of the response.
    size_per_observation: float = 0.7  # No model has more parameters.
    test_points: int = 48  # At least; more if there are more unknowns than this for each entry.
    steps: int = 3  # Of Gauss-Newton, in a round.
    damping: tuple[float, float, float] = (1e-2, 0.2, 8)  # At first; after a gain; after a loss.

    # The scan. A dip of the cost is about a radian wide, at the median of the test frequencies.
    delay_step: float = 0.3  # In those radians.
    delay_count: tuple[int, int] = (200, 2000)  # The least and the most values of a delay.
    thorough: Effort = Effort(offsets=(0.3, 0.7), rounds=3, sweeps=2, minima=3, most_values=200)

    # The starts for method="auto", which may take a few tenths of a second.
    quick: Effort = Effort(offsets=(0.5,), rounds=2, sweeps=1, minima=2, most_values=120)
    quick_sizes: tuple[int, ...] = (2, 4)
    quick_error: float = 0.1  # A realization with a larger error is not worth a polish.
    quick_entries: int = 4  # A larger response gets none,
    quick_samples: int = 2000  # and neither does one that cannot be thinned to so many samples.

    # The polish. A feedthrough is tried if it multiplies the cost of a start by this or less.
    feedthrough_cost: float = 0.8
    close_cost: float = 2.0  # A fit within this factor of the leader's cost may spare a state.

    # The walk along the profile likelihood of each delay, to both sides.
    walkers: int = 2  # So many of the best fits take it, if they are close.
    walk_step: float = 0.1  # In radians.
    walk_steps: int = 10
    highest_ridge: float = 3.0  # It ends at this multiple of the cost.

    # A winner of at most so many parameters that leaves only noise needs no further witnesses.
    undisputed_size: int = 10

    # The check by simulation.
    sines: int = 5  # At frequencies of the data.
    instants: int = 200  # Compared over one period of the slowest.
    decay: float = 9.0  # Time constants of the slowest root, which leave 1e-4 of a transient.
    most_radians: float = 2e4  # Of the fastest sine: about a second of work.


POLICY = LoewnerPolicy()
