"""What the equations say without any root: regularity, index, type, and equivalent forms.

Read `_equations` (the sparse equations and their blocks), `_shift` and `_classify`. `_forms`,
`_regularize` and `_history` build on those. `_phases` holds the rational relations between delays
and the search over their phases, for all folders.
"""
