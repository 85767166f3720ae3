"""From time records to frequency responses, and the design of experiments for them.

`_estimate` picks a method for each record: `_lstfe` for multisines, or else `_broadband`.
`_sampling` prepares the records, and `_merge` joins the estimates. `_multisine` designs signals.
"""

from realize.spectra._estimate import estimate_response
from realize.spectra._multisine import Multisine, multisine

__all__ = ["Multisine", "estimate_response", "multisine"]
