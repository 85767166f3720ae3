"""A Radau IIA integrator for ensembles of simulations that share their time steps.

`_radau` turns a reduced model into `_bytecode`, which the compiled `_time_stepping` runs.
`_ensemble` lays out the mesh, holds the state between calls, and draws the `_disturbances`.
"""
