"""The Radau IIA integrator for signal-flow graphs. Importing its modules loads numba.

`_integrator` drives a run from Python, `_tables` lays the graph out in arrays, and `_stepping` is
the compiled loop.
"""
