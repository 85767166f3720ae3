"""Black-box delay models from frequency responses. The entry for users is `realize.fit`.

Start at `_search`, which lists the stages. `_ranking` says why one model beats another, and
`_policy` holds the thresholds. Each family of models is a folder: `_lft`, `_paths` and `_matrices`.
In each, `_proposals` proposes delays, `_solution` is the fitted model, and `_search` chooses its
size. A new family implements `_candidate.Candidate` and gets a turn in `_families`. `_loewner` is
the route of ``method="loewner"``.

`_noise` measures the noise in a residual, and `_reweighting` repeats the search with weights that
suit it. `_trust` judges the winner by its rivals, and `_finish` adds the result's `_notes`.
"""

from realize.fitting._fit import fit as fit
from realize.fitting._result import Delay, FitResult

__all__ = ["Delay", "FitResult"]
