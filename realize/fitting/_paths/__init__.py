"""Sums of delayed rational paths that share poles: cables, dead times, large rational models.

`_search` grows and prunes a model. Each round of `_growth` selects among the delays and poles that
`_proposals` offers. `_solution` fits a `_layout` by variable projection.
"""
