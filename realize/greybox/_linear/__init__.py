"""Linear models: from the matrices of the equations to a filtered or simulated record.

`_canonical_form` separates states from algebraic variables, `_well_posedness` tests the noise,
`_augmented` adds the disturbances' filters, and `_sampled` discretizes the result exactly.
`_kalman` and `_simulation` run that system through the compiled loops of `_kernels`.
"""
