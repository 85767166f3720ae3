"""What the equations say without any root: regularity, index, type, and equivalent forms.

Read `_equations` (the sparse equations and their blocks), `_shift` and `_classify`. `_forms` and
`_history` build on those. `_phases` finds rational relations between delays, for all folders.
"""
