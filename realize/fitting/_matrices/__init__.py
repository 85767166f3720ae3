"""Models C (Σ hₖ(s, p) Aₖ)⁻¹ B + D of any structure, refined in their matrix entries.

`_search` adds one mode at a time, with values of p from `_proposals` and matrices from `_starts`.
"""
