"""The given signals: inputs and histories as users pass them, and as piecewise polynomials."""
