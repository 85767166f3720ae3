"""The notes on a fit. `_caveats` has them all, and `_causality` fits the models that one needs."""
