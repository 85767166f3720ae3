"""The numbers that steer the enforcement of passivity. An error is a relative one, as in `fit`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PassivityPolicy:
    # The goal. The expected error is the fit's error and the data's violation, in quadrature.
    least_error: float = 1e-7  # Smaller errors are taken to be this, so that margins stay positive.
    enough_factor: float = 1.15  # Without a reachable tol, this times the expected error will do.
    costly_factor: float = 1.5  # An error that rises by more than this factor is reported,
    warning_error: float = 1e-3  # and is a warning too if it ends above tol, or else above this.
    worthwhile_ratio: float = 0.93  # A change of form must multiply the error by at most this.

    # Cutting planes. Cuts lie a margin inside the passive set, so that finitely many suffice.
    max_rounds: int = 150
    margin_share: float = 0.05  # The margin starts at this share of the error,
    max_margin_error: float = 0.1  # which is taken to be at most this.
    doubling_rounds: float = 15  # It doubles in so many rounds,
    far_doubling_rounds: float = 3  # or in so many far from the band, where it costs little,
    max_margin: float = 0.05  # up to this.
    far_factor: float = 1.5  # Far means above this many times the top of the band.
    least_size_share: float = 0.1  # An immittance's margin scales with |data|, or this × median.
    ridge_share: float = 0.05  # A change with a peak gain of 1 costs this share of the error.
    idle_rounds: int = 3  # A cut is dropped after being inactive for so many rounds.

    # Related delays.
    max_related_delays: int = 24  # Among more delays, some sum of them is close to anything.
    max_multiple: int = 12  # A delay may become at most this multiple of another.
    move_error_share: float = 0.5  # Moving one delay may change the response by this × the error,
    max_move_phase: float = 0.3  # and its phase by this many radians at the top of the band.

    # Added poles. Each stage scales their distances by its own factor, to try other poles.
    stage_spreads: tuple[float, ...] = (1.0, 0.5, 2.0, 0.7, 1.4)
    first_stage_ratio: float = 0.995  # A second stage follows if the error fell to this share,
    later_stage_ratio: float = 0.98  # and a further one if it fell to this.
    max_zones: int = 2  # A stage adds poles in at most so many frequency zones,
    zone_share: float = 0.2  # each with at least this share of the cost of the worst zone.
    paths_per_port: int = 4  # The poles go into at most so many paths for each port,
    path_share: float = 0.15  # each with at least this share of the dominant path's contribution.


POLICY = PassivityPolicy()
