"""Models with internal delays, as linear fractional transformations (LFT).

`_model` is the family, and `_solution` fits one of its members. `_proposals` grows a fit by score
tests, `_reductions` simplifies it, and `_search` decides which fit to change next.
"""
