"""What the equations say without any root: regularity, index, type, and equivalent forms.

Read `_equations` (the sparse equations and their blocks) and `_regularity`; `_forms` and `_history`
build on those. `_phases` relates the delays and searches over their phases, for all folders.
"""
