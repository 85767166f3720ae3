"""The route of Unger's thesis: structured Loewner realization, and delays by outer least squares.

`_samples` smooths the response and picks points on it. `_realization` interpolates them for many
values of the delay at once. `_search` scans the delays and polishes the best realizations, and
`_stages` tells what each step did. The thresholds are in `_policy`. Numbers of sections and
equations are those of the thesis.
"""

from realize.fitting._loewner._search import loewner_fits, loewner_starts, loewner_witnesses
from realize.fitting._loewner._stages import loewner_stages, stability_stage

__all__ = [
    "loewner_fits",
    "loewner_stages",
    "loewner_starts",
    "loewner_witnesses",
    "stability_stage",
]
