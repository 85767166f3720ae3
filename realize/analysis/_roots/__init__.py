"""Characteristic roots and stability.

`_stability` splits a model into blocks, and checks that split against the `_determinant` as given.
Each block is a `_characteristic` matrix Δ(s) with a delay `_loop`. `_spectrum` searches for its
roots, and `_count` says whether any is missing. `_margins` varies one delay.
"""
