"""The response along the frequency axis.

Read `_transfer` (its evaluation), `_sweep` (where to sample it) and `_norms`.
"""
