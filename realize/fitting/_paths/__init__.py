"""Sums of delayed rational paths that share poles: cables, dead times, large rational models.

`_search` grows and prunes a model. In each round of `_growth`, `_proposals` offers delays and poles
and `_stepwise` selects among them. `_solution` fits a `_layout` by variable projection.
"""
