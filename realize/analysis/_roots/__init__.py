"""Characteristic roots and stability.

`_stability` gives the verdict. It splits a model into `_blocks`, and checks that split against the
`_determinant` as given. Each block is a `_characteristic` matrix Δ(s), with its `_difference`
equation and its delay `_loop`. `_spectrum` searches for its roots: `_newton` polishes guesses, and
`_count` says whether any is missing. `_margins` varies one delay, between the `_crossings` of the
imaginary axis.
"""
