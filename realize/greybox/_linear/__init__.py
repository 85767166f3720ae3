"""Linear models: from the matrices of the equations to a filtered or simulated record.

`_canonical_form` separates states from algebraic variables, and `_sampled` discretizes the result.
It is simulated there and filtered in `_kalman`, by the compiled loops of `_kernels`.
"""
