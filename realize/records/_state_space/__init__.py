"""State-space models: delays in loops, poles that outputs share, and the user's own structures.

`_search` takes a `_model` from its recycle scan or from a fit to the frequency response.
`_output_error` refines it against the records, simulating by `_laplace`.
"""
