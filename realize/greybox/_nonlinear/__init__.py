"""Nonlinear, time-varying and second-order models. CasADi is imported on first use.

`_structure` reduces the equations and `_integrator` steps them. `_simulation` joins the two for the
estimator, the particle filter and the test of identifiability.
"""
