"""Linear models: from the matrices of the equations to a filtered or simulated record.

`_canonical_form` separates states from algebraic variables, and `_sampled` discretizes the result.
`_kalman` and `_simulation` run that system through the compiled loops of `_kernels`.
"""
