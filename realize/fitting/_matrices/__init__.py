"""Models C (Σ hₖ(s, p) Aₖ)⁻¹ B + D of any structure, refined in their matrix entries.

`_search` adds one mode at a time, from the values of p in `_proposals`. `_solution` is the model.
"""
