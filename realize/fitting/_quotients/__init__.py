"""Quotients of quasi-polynomials: small dead-time, echo and recycle models with no spare term.

`_search` raises the order of one kind of quotient, with delays from `_proposals` and coefficients
from `_starts`. `_entries` runs it for each kind, and `_combination` joins the entries of a matrix.
"""
