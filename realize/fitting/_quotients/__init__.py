"""Quotients of quasi-polynomials: small dead-time, echo and recycle models with no spare term.

`_search` raises the order of each kind of quotient for one entry, from the delays and coefficients
of `_proposals`. `_solution` is the fitted model, and `_combination` joins the entries of a matrix.
"""
