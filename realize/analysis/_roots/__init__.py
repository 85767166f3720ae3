"""Characteristic roots and stability.

Read `_characteristic` (the matrix Δ(s) of one block), `_count` (the argument principle),
`_spectrum` (the search for roots), `_blocks` (a model's blocks), `_stability` and `_margins`.
"""
