"""Parameter estimation: criteria, Fisher scoring, standard errors and the result.

A criterion of `_criteria` maps parameter values to prediction errors. `_problem` puts it in
scaled `_coordinates`, and `_fisher_scoring` minimizes it. `_uncertainty` and
`_indeterminacy` judge the minimum, and `_statistics` turns that into the fields of `_result`.
"""
