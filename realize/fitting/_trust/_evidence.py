"""Which delays of a model the data establishes, and how well.

A delay is established if removing it costs more than the model's own misfit and the BIC's penalty,
if its confidence interval is narrow, and if every rival has it too. A rival
is any model that fits about as well at about the same size.

To the noise's variance of a delay are added the worst bias that the misfit could cause, and the
spread among the rivals, weighted by their posterior odds (Buckland, Burnham and Augustin, 1997).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from realize._core.arrays import Array
from realize._estimation.selection import bic_penalty
from realize.fitting._candidate import Candidate, FoundDelay, Sketch
from realize.fitting._policy import EVIDENCE, RANKING


@dataclass(frozen=True, eq=False)
class Rival:
    """`odds` are against the model that it rivals, and at most 1.

    `offsets` says how far it has each of that model's `delays` from there: infinitely far if it has
    none within the same lobe.
    """

    structure: str
    order: int
    own_delays: Array
    odds: float
    delays: Array
    offsets: Array

    def offset(self, delay: float) -> float:
        """For the nearest of `delays`, since a polish moves them a little."""
        return float(self.offsets[np.abs(self.delays - delay).argmin()])


def rivals_of(fit: Candidate, others: Iterable[Sketch], order: int | None) -> list[Rival]:
    """Those of `others` that cast doubt on the delays of `fit`, the most likely first.

    If the user gave the `order`, models of another order may dispute a delay, but not its value.
    """
    rivals, lobe = [], EVIDENCE.lobe / fit.problem.typical_omega
    for other in others if len(fit.delay_values) else ():
        larger, costlier = (
            other.parameter_count - fit.parameter_count,
            other.cost - fit.ranking_cost,
        )
        room = EVIDENCE.stand_in - larger
        if room < 0 or costlier > fit.misfit + min(room, EVIDENCE.stand_in + 1) * fit.noise_penalty:
            continue
        offsets = np.abs(fit.delay_values[:, None] - _combinations(other.delay_values))
        offsets = np.min(offsets, axis=1, initial=np.inf, where=offsets < lobe)
        excess = larger * bic_penalty(fit.bic_observations)
        excess += costlier / (fit.noise.variance + fit.misfit)
        odds = np.exp(-max(excess, 0) / 2) * (order in (None, other.order))
        if np.isinf(offsets).any() or (odds * EVIDENCE.occam_window > 1 and offsets.any()):
            figures = other.structure, other.order, other.delay_values
            rivals.append(Rival(*figures, float(odds), fit.delay_values, offsets))
    return sorted(rivals, key=lambda rival: -rival.odds)


def _combinations(delays: Array) -> Array:
    """The delays, with their sums and differences if they are few: equal models differ in those."""
    if len(delays) > EVIDENCE.most_combined:
        return delays
    return np.array(list(product((0, 1, -1), repeat=len(delays))))[1:] @ delays


def is_established(delay: FoundDelay, fit: Candidate, rivals: list[Rival], paths: int) -> bool:
    """`paths` is the number of the model's delays that are not in a loop."""
    is_needed = delay.loss > fit.misfit + (1 + RANKING.delay_surcharge) * fit.noise_penalty
    is_agreed = all(rival.offset(delay.value) < np.inf for rival in rivals)
    limit = delay.value
    if delay.paths is not None and paths > 1:
        # A path that is placed less well than this may as well be a part of another's shape.
        limit = min(limit, EVIDENCE.path_precision / fit.problem.typical_omega)
    is_placed = EVIDENCE.sigmas * standard_error(delay, fit, rivals) < limit
    return bool(is_needed and is_agreed and is_placed)


def standard_error(delay: FoundDelay, fit: Candidate, rivals: list[Rival]) -> float:
    """Zero for a fixed delay."""
    if delay.bounds[0] == delay.bounds[1]:
        return 0.0
    spreads = [
        rival.odds / (1 + rival.odds) * offset**2
        for rival in rivals
        if (offset := rival.offset(delay.value)) < np.inf and rival.odds * EVIDENCE.occam_window > 1
    ]
    return float(np.sqrt(delay.std**2 + fit.misfit * delay.sensitivity + max(spreads, default=0)))
