"""Linear models: their `_canonical_form`, `_sampled` exactly, and the `_kalman` filter on that."""
