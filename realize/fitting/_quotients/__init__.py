"""Quotients of quasi-polynomials: small dead-time, echo and recycle models with no spare term."""
